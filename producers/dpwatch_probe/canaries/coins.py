"""Key formats 1 and 2: the secret behind one set of coins, and whether the set has been judged."""

import contextlib
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.release import Release

KEY_FORMAT = 2
MAX_UNSENT = 100
_MAX_BYTES = 16 * 1024 * 1024
_holding = threading.local()  # the locks that this thread has


class Key(msgspec.Struct, kw_only=True):
    """`judged` is the one release that these coins count for. `unsent` may also hold those of earlier keys."""

    dpwatch_key: int = KEY_FORMAT
    monitor: str
    secret: str
    design: Design
    output: list[str]
    judged: Release | None = None
    unsent: list[Release] = []
    stored: str | None = None
    """From format 2: the coins that this key, or one that it replaced, last added to a state."""
    marks: list[int] = []
    """From format 2: those of the last release that had any, of the keys that this one replaced."""
    checksum: str = ""

    def __repr__(self) -> str:
        return f"Key({self.id})"

    @property
    def id(self) -> str:
        """Public: it names the coins, and tells nothing of them."""
        return self._drawn("id", 16).hex()

    def coins(self) -> NDArray[np.bool_]:
        count = self.design.count
        return np.unpackbits(np.frombuffer(self._drawn("coins", count // 8 + 1), np.uint8))[:count].astype(bool)

    def rng(self) -> np.random.Generator:
        """For ties. It is fixed by the key, so that scoring a release again gives the same counts."""
        return np.random.default_rng(int.from_bytes(self._drawn("ties", 16), "big"))

    def save(self, path: Path) -> None:
        """Whole or not at all, readable by its owner alone, and on disk before this returns."""
        self.dpwatch_key = KEY_FORMAT
        self.checksum = self._checksum()
        path, draft = path.resolve(), ""
        try:
            descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
            with open(descriptor, "wb") as file:
                file.write(msgspec.json.encode(self) + b"\n")
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, path)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.unlink(draft)
            raise CanaryError(f"{path}: the key cannot be written: {error.strerror}") from None

    def _drawn(self, purpose: str, size: int) -> bytes:
        return hashlib.shake_256(f"{purpose}:{self.secret}".encode()).digest(size)

    def _checksum(self) -> str:
        """Of what must never change. A field that a later release adds to a message does not disturb it."""
        counts = [[each.ranked, each.sample] for sent in (self.judged, *self.unsent) if sent for each in sent.tallies]
        content = [self.monitor, self.secret, self.design, self.output, counts]
        content += [self.stored, self.marks] * (self.dpwatch_key > 1)
        return hashlib.sha256(msgspec.json.encode(content, order="sorted")).hexdigest()[:16]


class _Header(msgspec.Struct):
    dpwatch_key: int


def load_key(path: Path) -> Key:
    """Raises `CanaryError` for anything but a key as it was saved."""
    try:
        with path.open("rb") as file:
            text = file.read(_MAX_BYTES)
    except FileNotFoundError:
        raise CanaryError(f"{path}: there is no key here; it is written when the canaries are planted") from None
    except OSError as error:
        raise CanaryError(f"{path}: the key cannot be read: {error.strerror}") from None
    number = None
    with contextlib.suppress(ValueError, RecursionError):  # their texts could quote the secret
        data = text.decode("utf-16" if text[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        number = msgspec.json.decode(data, type=_Header).dpwatch_key
        key = msgspec.json.decode(data, type=Key)
        if 1 <= number <= KEY_FORMAT and key.checksum == key._checksum():
            return key
    if number is not None and not 1 <= number <= KEY_FORMAT:
        raise CanaryError(f"{path}: the key has format {number}, and this release reads 1 to {KEY_FORMAT}")
    what = "the key is damaged" if b"dpwatch_key" in text else "this is not a key that dpwatch wrote"
    raise CanaryError(f"{path}: {what}")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other thread or process is using the key at `path`. The system ends a lock with its process."""
    path = path.resolve()
    lock, held = path.parent / f".{path.name}.lock", vars(_holding).setdefault("locks", set())
    if lock in held or (descriptor := _acquired(lock)) is None:
        yield
        return
    held.add(lock)
    try:
        yield
    finally:
        held.remove(lock)
        with contextlib.suppress(OSError):
            lock.unlink()
        os.close(descriptor)


def _acquired(lock: Path) -> int | None:
    """None where the system has no locks, or the folder takes no new file, and so no new key either."""
    while sys.platform != "win32":
        import fcntl

        with contextlib.ExitStack() as stack:
            try:
                descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o600)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            except OSError:
                break
            if os.fstat(descriptor).st_nlink:  # else its last holder has removed it
                stack.pop_all()
                return descriptor
    return None
