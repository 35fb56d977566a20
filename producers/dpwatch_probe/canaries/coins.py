"""Key format 1: the secret behind one set of coins, and whether the set has been judged."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.release import Release

KEY_FORMAT = 1
MAX_UNSENT = 100
_MAX_BYTES = 16 * 1024 * 1024


class Key(msgspec.Struct, kw_only=True):
    """`judged` is the one release that these coins count for. `unsent` may also hold those of earlier keys."""

    dpwatch_key: int = KEY_FORMAT
    monitor: str
    secret: str
    design: Design
    output: list[str]
    judged: Release | None = None
    unsent: list[Release] = []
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
        if number == KEY_FORMAT and key.checksum == key._checksum():
            return key
    if number not in (None, KEY_FORMAT):
        raise CanaryError(f"{path}: the key has format {number}, and this release reads {KEY_FORMAT}")
    what = "the key is damaged" if b"dpwatch_key" in text else "this is not a key that dpwatch wrote"
    raise CanaryError(f"{path}: {what}")
