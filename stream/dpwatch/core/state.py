"""A monitor's state, and its stored form."""

import struct
import zlib
from typing import Any

import msgspec
import numpy as np

from dpwatch.core.alarm import Alarm
from dpwatch.core.exhibit import Exhibit
from dpwatch.core.history import History
from dpwatch.core.repeats import Repeats
from dpwatch.core.track import Track
from dpwatch.core.windows import Held, Outputs
from dpwatch.errors import DpwatchError

STATE_FORMAT = 1
_MAGIC = b"dpwatch"
_HEADER = struct.Struct(f">{len(_MAGIC)}sBI")


class State(msgspec.Struct):
    """Everything that a monitor remembers. The fields of this and of every struct in it are the stored format."""

    fingerprint: str
    tracks: dict[str, Track] = {}
    repeats: Repeats = msgspec.field(default_factory=Repeats)
    history: History = msgspec.field(default_factory=History)
    alarm: Alarm | None = None
    exhibit: Exhibit | None = None
    windows: int = 0
    repeated: int = 0
    restarts: int = 0
    """How often the evidence started again, after a resolve or a changed config."""
    windows_at_restart: int = 0
    evidence: float = 0.0
    epsilon_lower: float = 0.0


def dump(state: State) -> bytes:
    """A header with the format and a checksum, then MessagePack."""
    body = _ENCODER.encode(state)
    return _HEADER.pack(_MAGIC, STATE_FORMAT, zlib.crc32(body)) + body


def load(stored: bytes) -> State:
    """The state that `dump` stored. Raises `DpwatchError` for anything else."""
    if len(stored) < _HEADER.size or not stored.startswith(_MAGIC):
        raise DpwatchError("this is not dpwatch state")
    _, number, checksum = _HEADER.unpack_from(stored)
    body = stored[_HEADER.size :]
    if number != STATE_FORMAT:
        raise DpwatchError(
            f"the state has format {number}, and this release reads format {STATE_FORMAT}: upgrade dpwatch"
        )
    if zlib.crc32(body) != checksum:
        raise DpwatchError("the state is damaged: its checksum does not match")
    try:
        return _DECODER.decode(body)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise DpwatchError(f"the state is damaged: {error}") from None


def _encode(value: Any) -> Any:
    if isinstance(value, Held):
        return msgspec.json.encode(value.outputs)
    if isinstance(value, np.generic):
        return value.item()
    return value.shape, value.astype("<f8", copy=False).tobytes()


def _decode(kind: type, stored: Any) -> Any:
    if kind is Held:
        return Held(msgspec.json.decode(stored, type=Outputs))
    shape, data = stored
    return np.frombuffer(data, "<f8").astype(float).reshape(shape)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_encode)
_DECODER = msgspec.msgpack.Decoder(State, dec_hook=_decode)
