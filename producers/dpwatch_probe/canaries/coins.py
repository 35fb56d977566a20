"""Key formats 1 and 2: the secret behind one set of coins, and whether the set has been judged."""

import contextlib
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.release import Release

MAX_UNSENT = 100
_holding = threading.local()  # the locks that this thread has


class Coins(msgspec.Struct, kw_only=True):
    """What any key holds. `judged` is the one release that it counts for. `unsent` may hold those of earlier keys."""

    FORMAT: ClassVar[int]
    FORMAT_FIELD: ClassVar[str]
    MAX_BYTES: ClassVar[int]

    monitor: str
    secret: str
    judged: Release | None = None
    unsent: list[Release] = []
    stored: str | None = None
    """The coins that this key, or one that it replaced, last added to a state."""
    marks: list[int] = []
    """Those of the last release that had any, of the keys that this one replaced."""
    checksum: str = ""

    def __repr__(self) -> str:
        return f"Key({self.id})"

    @property
    def id(self) -> str:
        """Public: it names the coins, and tells nothing of them."""
        return self._drawn("id", 16).hex()

    def rng(self, purpose: str = "ties") -> np.random.Generator:
        """It is fixed by the key, so that scoring a release again gives the same counts."""
        return np.random.default_rng(int.from_bytes(self._drawn(purpose, 16), "big"))

    def spend(self, release: Release) -> Release:
        """Gives the release that counts, which is an earlier one if there was one, and keeps it until it is sent."""
        self.judged = self.judged or release
        self.unsent = [*(each for each in self.unsent if each.coins != self.id), self.judged][-MAX_UNSENT:]
        return self.judged

    def succeed(self, old: "Coins", path: Path) -> None:
        """Take over the evidence that `old`, the key at `path`, must hand on."""
        if old.monitor != self.monitor:
            raise CanaryError(f"{path}: this is the key of monitor {old.monitor[:120]!r}; give each monitor its own")
        self.unsent, self.stored, self.marks = old.unsent, old.stored, (old.judged and old.judged.marks) or old.marks

    def save(self, path: Path) -> None:
        """Whole or not at all, readable by its owner alone, and on disk before this returns."""
        setattr(self, self.FORMAT_FIELD, self.FORMAT)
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
        content = [self.monitor, self.secret, *self._checked(counts)]
        return hashlib.sha256(msgspec.json.encode(content, order="sorted")).hexdigest()[:16]

    def _checked(self, counts: list[Any]) -> list[Any]:
        raise NotImplementedError


class Key(Coins, kw_only=True):
    """Of canaries that are planted in a job's live input. Format 1 had no `stored` and no `marks`."""

    FORMAT, FORMAT_FIELD, MAX_BYTES = 2, "dpwatch_key", 16 * 1024 * 1024

    dpwatch_key: int = 2
    design: Design
    output: list[str]

    def coins(self) -> NDArray[np.bool_]:
        count = self.design.count
        return np.unpackbits(np.frombuffer(self._drawn("coins", count // 8 + 1), np.uint8))[:count].astype(bool)

    def _checked(self, counts: list[Any]) -> list[Any]:
        return [self.design, self.output, counts, *[self.stored, self.marks] * (self.dpwatch_key > 1)]


K = TypeVar("K", bound=Coins)


def load_key(path: Path) -> Key:
    return load_as(Key, path)


def load_as(kind: type[K], path: Path) -> K:
    """Raises `CanaryError` for anything but a key of this kind, as it was saved."""
    try:
        with path.open("rb") as file:
            text = file.read(min(kind.MAX_BYTES, path.stat().st_size or kind.MAX_BYTES))
    except FileNotFoundError:
        raise CanaryError(f"{path}: there is no key here; it is written when the canaries are planted") from None
    except OSError as error:
        raise CanaryError(f"{path}: the key cannot be read: {error.strerror}") from None
    number = None
    with contextlib.suppress(ValueError, RecursionError):  # their texts could quote the secret
        data = text.decode("utf-16" if text[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        header = msgspec.defstruct("Header", [(kind.FORMAT_FIELD, int)])
        number = getattr(msgspec.json.decode(data, type=header), kind.FORMAT_FIELD)
        key = msgspec.json.decode(data, type=kind)
        if 1 <= number <= kind.FORMAT and key.checksum == key._checksum():
            return key
    if number is not None and not 1 <= number <= kind.FORMAT:
        raise CanaryError(f"{path}: the key has format {number}, and this release reads 1 to {kind.FORMAT}")
    if kind.FORMAT_FIELD.encode() in text:
        raise CanaryError(f"{path}: the key is damaged")
    if b'"dpwatch_' in text:
        raise CanaryError(f"{path}: a key is for `canaries.group` or for `canaries.over`, and this is for the other")
    raise CanaryError(f"{path}: this is not a key that dpwatch wrote")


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
