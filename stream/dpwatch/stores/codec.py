"""A monitor's state as bytes, and back. The format is the fields of `State` and of all that it holds, by name."""

import struct
import zlib
from typing import Any

import msgspec
import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.evidence.bets import FeatureBets
from dpwatch.monitoring.state import State
from dpwatch.outputs.windows import Outputs
from dpwatch.stores import from_1, from_3
from dpwatch.stores.packed import pack, unpack

STATE_FORMAT = 4
_MAGIC = b"dpwatch"
_HEADER = struct.Struct(f">{len(_MAGIC)}sBI")


def dump(state: State) -> bytes:
    """A header with the format and a checksum, then MessagePack."""
    body = _ENCODER.encode(state)
    return _HEADER.pack(_MAGIC, STATE_FORMAT, zlib.crc32(body)) + body


def load(data: bytes) -> State:
    """The state that `dump` stored, in this release or an earlier one. Raises `DpwatchError` for anything else."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise DpwatchError("this is not dpwatch state")
    _, number, checksum = _HEADER.unpack_from(data)
    body = data[_HEADER.size :]
    if not 1 <= number <= STATE_FORMAT:
        raise DpwatchError(
            f"the state has format {number}, and this release reads up to {STATE_FORMAT}: upgrade dpwatch"
        )
    if zlib.crc32(body) != checksum:
        raise DpwatchError("the state is damaged: its checksum does not match")
    try:
        if number == STATE_FORMAT:
            return _DECODER.decode(body)
        plain = msgspec.msgpack.decode(body)
        return msgspec.convert(
            from_3.migrated(from_1.migrated(plain) if number == 1 else plain), State, dec_hook=_loaded
        )
    except (msgspec.MsgspecError, RecursionError, LookupError, TypeError, ValueError) as error:
        raise DpwatchError(f"the state is damaged: {error!r}") from None


def _stored(value: np.ndarray | np.generic | Outputs | FeatureBets) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return pack(value) if isinstance(value, np.ndarray) else value.item()
    return value.to_json() if isinstance(value, Outputs) else None  # bets are made again from their counts


def _loaded(kind: type, stored: Any) -> Any:
    return Outputs(**msgspec.json.decode(stored)) if kind is Outputs else unpack(stored)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_stored)
_DECODER = msgspec.msgpack.Decoder(State, dec_hook=_loaded)
