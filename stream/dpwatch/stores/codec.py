"""A monitor's state as bytes, and back."""

import struct
import zlib
from typing import Any

import msgspec
import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.monitoring.state import State
from dpwatch.stores.format import from_1, from_2, records
from dpwatch.stores.format.load import loaded
from dpwatch.stores.format.store import stored

STATE_FORMAT = 3
_MAGIC = b"dpwatch"
_HEADER = struct.Struct(f">{len(_MAGIC)}sBI")


def dump(state: State) -> bytes:
    """A header with the format and a checksum, then MessagePack."""
    body = _ENCODER.encode(stored(state))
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
            return loaded(_DECODER.decode(body))
        plain = msgspec.msgpack.decode(body)
        return loaded(msgspec.convert(from_2.migrated(from_1.migrated(plain) if number == 1 else plain), records.State))
    except (msgspec.MsgspecError, RecursionError, LookupError, TypeError, ValueError) as error:
        raise DpwatchError(f"the state is damaged: {error!r}") from None


def _plain(value: np.generic) -> Any:
    return value.item()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_plain)
_DECODER = msgspec.msgpack.Decoder(records.State)
