"""What a consumer writes: the state topic's snapshots, checkpoints and handovers, and dead letters. A stored format."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from dpwatch.errors import DpwatchError, Rejected
from dpwatch_probe.sending.batch import MESSAGE_BYTES

RECORDS_FORMAT = 1
_CHECKPOINT_KEY = b"checkpoint"
_PIECE_COUNT = struct.Struct(">I")
_MAX_KEY_BYTES = 65_536


class Record(NamedTuple):
    """The arguments of a producer's `send`, after the topic."""

    value: bytes | None
    key: bytes | None
    headers: list[tuple[str, bytes]] | None = None
    partition: int | None = None


class Checkpoint(msgspec.Struct, kw_only=True):
    """Where a partition's snapshots stand in the input."""

    format: int
    topic: str
    topic_id: str
    partitions: int
    next_offset: int

    def record(self, partition: int) -> Record:
        return Record(msgspec.json.encode(self), _CHECKPOINT_KEY, None, partition)


class Handover(msgspec.Struct, kw_only=True):
    """What a partition's next consumer must know of rollouts."""

    configs: list[str] = []
    """Digests of the configs that it has met. The last is in force."""
    under_way: bool = False
    """Whether a rollout was, so that an unknown monitor may be another config's."""
    unread: dict[str, int] = {}
    """For each monitor that was held back, the offset of its first message that is not dealt with."""

    def records(self, partition: int) -> Iterator[Record]:
        return _in_pieces("handover", "", msgspec.json.encode(self), partition)


class Snapshots:
    """The latest value of each key on one partition of the state topic."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._latest: dict[bytes, bytes] = {}

    def add(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            self._latest.pop(key, None)
        else:
            self._latest[key] = value

    def checkpoint(self) -> Checkpoint | None:
        if _CHECKPOINT_KEY not in self._latest:
            return None
        try:
            checkpoint = msgspec.json.decode(self._latest[_CHECKPOINT_KEY], type=Checkpoint)
        except msgspec.MsgspecError as error:
            raise DpwatchError(f"{self.source}: the checkpoint is damaged: {error}") from None
        if checkpoint.format != RECORDS_FORMAT:
            raise DpwatchError(f"{self.source}: format {checkpoint.format} is unknown to this release; upgrade dpwatch")
        return checkpoint

    def handover(self) -> Handover:
        try:
            return msgspec.json.decode(self._joined("handover", "") or b"{}", type=Handover)
        except msgspec.MsgspecError as error:
            raise DpwatchError(f"{self.source}: the handover is damaged: {error}") from None

    def state(self, monitor: str) -> bytes | None:
        """A piece that is missing fails the state's checksum."""
        return self._joined("state", monitor)

    def _joined(self, kind: str, name: str) -> bytes | None:
        first = self._latest.get(_key(kind, 0, name))
        if first is None or len(first) < _PIECE_COUNT.size:
            return first
        count = min(_PIECE_COUNT.unpack_from(first)[0], len(self._latest))
        return b"".join(self._latest.get(_key(kind, index, name), b"")[_PIECE_COUNT.size :] for index in range(count))


def snapshot_records(monitor: str, state: bytes, partition: int) -> Iterator[Record]:
    return _in_pieces("state", monitor, state, partition)


def dead_letter_records(message: Any, error: Rejected) -> Iterator[Record]:
    """A rejected message, whole, in pieces if it would not fit with its headers."""
    pieces = _pieces(message.value or b"")
    for index, piece in enumerate(pieces, 1):
        headers = {
            "reason": error.reason,
            "detail": str(error)[:1000],
            "source": f"{message.topic}/{message.partition}/{message.offset}",
            "piece": f"{index}/{len(pieces)}",
        }
        key = message.key and bytes(message.key[:_MAX_KEY_BYTES])
        yield Record(piece, key, [(name, text.encode(errors="replace")) for name, text in headers.items()], 0)


def _in_pieces(kind: str, name: str, data: bytes, partition: int) -> Iterator[Record]:
    """Pieces that fit a message, each starting with how many there are: older, higher ones are ignored."""
    pieces = _pieces(data)
    for index, piece in enumerate(pieces):
        yield Record(_PIECE_COUNT.pack(len(pieces)) + piece, _key(kind, index, name), None, partition)


def _key(kind: str, piece: int, name: str) -> bytes:
    return f"{kind}/{piece}/{name}".encode()


def _pieces(data: bytes) -> list[bytes]:
    return [data[start : start + MESSAGE_BYTES] for start in range(0, len(data) or 1, MESSAGE_BYTES)]
