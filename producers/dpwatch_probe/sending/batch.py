"""Batch format 1: the messages that probes write and monitors read."""

from typing import Any, TypeAlias

import msgspec

Output: TypeAlias = Any
"""One result of a mechanism: any JSON value, or one of the tags below."""

ERROR_TAG = "$error"
FLOAT_TAG = "$float"
BYTES_TAG = "$bytes"
UNREAD_TAG = "$unread"
SUMMARY_KEY = "$summary"

FORMAT = 1
DEFAULT_PAIR = "default"
MAX_OUTPUT_BYTES = 64 * 1024
MAX_ENTRIES = 2_500_000
"""In a result: a million numbers, with room for the rows and labels that hold them."""
MAX_DEPTH = 32
MESSAGE_BYTES = 900_000
"""What a probe puts in one message: under Kafka's default limit, with room for the key."""


def tag_of(value: Output) -> str | None:
    """The tag that a value is, if it is one."""
    if type(value) is dict and len(value) == 1:
        [(key, text)] = value.items()
        if key in (ERROR_TAG, FLOAT_TAG, BYTES_TAG, UNREAD_TAG) and type(text) is str:
            return str(key)
    return None


class Batch(msgspec.Struct, kw_only=True):
    """Equally many outputs on x and on x′, from one version."""

    format: int
    monitor: str
    version: str
    producer: str
    seq: int
    time: float
    pair: str = DEFAULT_PAIR
    x: list[Output]
    x_prime: list[Output]


def to_messages(batch: Batch) -> list[bytes]:
    """Encode a batch, as several with consecutive `seq` if one message would be too large."""
    whole = msgspec.json.encode(batch)
    if len(whole) <= MESSAGE_BYTES:
        return [whole]
    envelope = len(msgspec.json.encode(msgspec.structs.replace(batch, x=[], x_prime=[])))
    # Equal pieces, so that no piece's size in outputs says anything about what is in it.
    widest = max(len(msgspec.json.encode(both)) for both in zip(batch.x, batch.x_prime, strict=True))
    step = max(1, (MESSAGE_BYTES - envelope) // widest)
    return [
        msgspec.json.encode(
            msgspec.structs.replace(
                batch,
                seq=batch.seq + piece,
                x=batch.x[start : start + step],
                x_prime=batch.x_prime[start : start + step],
            )
        )
        for piece, start in enumerate(range(0, len(batch.x), step))
    ]
