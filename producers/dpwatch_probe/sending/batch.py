"""Batch format 1: the messages that probes write and monitors read."""

from typing import Any, TypeAlias, TypedDict

import msgspec

Output: TypeAlias = Any
"""One result of a mechanism: any JSON value, or one of the tags below."""

ERROR_TAG = "$error"
FLOAT_TAG = "$float"
BYTES_TAG = "$bytes"
UNREAD_TAG = "$unread"
SUMMARY_KEY = "$summary"
PARTS_KEY = "$parts"
"""Beside a summary: each part that has a claim of its own, cut out before it was summarised."""
OUTPUT_KEY, CALL_KEY = "$output", "$call"
"""In memory, an output and its `Call` are one dict with these keys. A message has them apart, for older readers."""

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


def error_name(output: Output) -> str | None:
    """The class of the exception that an output stands for, if it does."""
    return output[ERROR_TAG] if tag_of(output) == ERROR_TAG else None


class Call(TypedDict, total=False):
    """What a caller saw besides the value: the time taken, and where a number had another type than usual."""

    seconds: float
    types: dict[str, str]


def with_call(output: Output, call: Call | None) -> Output:
    """An exception stands alone."""
    return {OUTPUT_KEY: output, CALL_KEY: call} if call and tag_of(output) != ERROR_TAG else output


def apart(output: Output) -> tuple[Output, Call | None]:
    """Undoes `with_call`."""
    if type(output) is dict and len(output) == 2 and OUTPUT_KEY in output and type(output.get(CALL_KEY)) is dict:
        return output[OUTPUT_KEY], output[CALL_KEY]
    return output, None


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
    calls: list[Call | None] | msgspec.UnsetType = msgspec.UNSET
    """Only in a message: an entry for each output of `x`, and then for each of `x_prime`."""


def to_messages(batch: Batch) -> list[bytes]:
    """Encode a batch, as several with consecutive `seq` if one message would be too large."""
    whole = _encoded(batch)
    if len(whole) <= MESSAGE_BYTES:
        return [whole]
    envelope = len(msgspec.json.encode(msgspec.structs.replace(batch, x=[], x_prime=[])))
    # Equal pieces, so that no piece's size in outputs says anything about what is in it.
    widest = max(len(msgspec.json.encode(both)) for both in zip(batch.x, batch.x_prime, strict=True))
    step = max(1, (MESSAGE_BYTES - envelope - len(',"calls":[]')) // (widest + len("null,null,")))
    cuts = [slice(start, start + step) for start in range(0, len(batch.x), step)]
    return [
        _encoded(msgspec.structs.replace(batch, seq=seq, x=batch.x[cut], x_prime=batch.x_prime[cut]))
        for seq, cut in enumerate(cuts, batch.seq)
    ]


def _encoded(batch: Batch) -> bytes:
    encoded = msgspec.json.encode(batch)
    if f'"{CALL_KEY}"'.encode() not in encoded:
        return encoded
    outputs, calls = map(list, zip(*map(apart, batch.x + batch.x_prime), strict=True))
    n = len(batch.x)
    return msgspec.json.encode(msgspec.structs.replace(batch, x=outputs[:n], x_prime=outputs[n:], calls=calls))
