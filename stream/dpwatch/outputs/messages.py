"""Reads the messages that a monitor takes: a batch, a job's release, and a request to resolve."""

import codecs
import math
import re
from typing import Any, TypeAlias

import msgspec
import numpy as np

from dpwatch.arrays import Indices
from dpwatch.errors import Rejected
from dpwatch.limits import MAX_MESSAGE_BYTES
from dpwatch.names import label
from dpwatch.outputs.release_checks import check_release
from dpwatch_probe.canaries.release import Release
from dpwatch_probe.reading.numeric import float_output
from dpwatch_probe.sending.batch import (
    BYTES_TAG,
    ERROR_TAG,
    FLOAT_TAG,
    FORMAT,
    MAX_DEPTH,
    MAX_OUTPUT_BYTES,
    Batch,
    Output,
    with_call,
)


class Resolve(msgspec.Struct, kw_only=True):
    """Clears a monitor's alarm. It travels with the batches, so every reader applies it at the same point."""

    format: int
    monitor: str
    producer: str
    seq: int
    time: float
    resolve: bool
    by: str | None = None
    reason: str | None = None


def resolve_request(monitor: str, now: float, by: str | None = None, reason: str | None = None) -> bytes:
    """A `Resolve` as a message. Its time tells it from every other."""
    fields = {"format": FORMAT, "monitor": monitor, "producer": f"resolve/{now!r}", "seq": 0, "time": now}
    return msgspec.json.encode(fields | {"resolve": True, "by": by, "reason": reason})


Message: TypeAlias = Batch | Release | Resolve


class _Envelope(msgspec.Struct):
    format: Any = None
    resolve: Any = None
    release: Any = None


_BATCH = msgspec.json.Decoder(Batch, strict=False)
_TAG_VALUES = {
    ERROR_TAG: re.compile(".+", re.S),
    FLOAT_TAG: re.compile("nan|-?inf"),
    BYTES_TAG: re.compile("[0-9a-fA-F]*"),
}
_TEXT_OR_BARE_FLOAT = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|(NaN|-?Infinity)', re.S)
_BARE_FLOATS = {name: msgspec.json.encode(float_output(float(name))) for name in (b"NaN", b"Infinity", b"-Infinity")}
_MAY_BE_A_TAG = re.compile(rb'"\$[efb\\]|\\u0024')
_OUTPUTS_DEPTH = 2  # the batch, and `x` in it


def parse(raw: bytes) -> Message:
    """The message in `raw`. Raises `Rejected`, and nothing else, whatever the bytes."""
    if len(raw) > MAX_MESSAGE_BYTES:
        raise Rejected("oversized", f"the message is over the limit of {MAX_MESSAGE_BYTES:,} bytes")
    try:
        message, raw = _decode_any_floats(raw.removeprefix(codecs.BOM_UTF8))
    except RecursionError:
        raise _too_deep() from None
    except (msgspec.MsgspecError, ValueError) as error:
        raise Rejected("malformed", f"not a format-{FORMAT} batch: {str(error)[:200]}") from None
    if not abs(message.time) < 1e19:
        raise Rejected("malformed", "`time` must be seconds since 1970")
    message.time = in_seconds(message.time)
    if isinstance(message, Release):
        check_release(message)
        return message
    if message.format != FORMAT:
        raise _unknown_format(message.format)
    if not 0 <= message.seq < 2**63:
        raise Rejected("malformed", "`seq` must be from 0 to 2^63 − 1")
    if isinstance(message, Batch):
        _check_outputs(message, raw)
        _join_calls(message)
    return message


def in_seconds(time: float) -> float:
    """A time since 1970 that is past the year 5000 was written in milliseconds, microseconds or nanoseconds."""
    while time > 1e11:
        time /= 1000
    return time


def _decode_any_floats(raw: bytes) -> tuple[Message, bytes]:
    """The message and its JSON, with tags for the bare NaN and Infinity that Python's json module writes."""
    try:
        return _decode(raw), raw
    except msgspec.DecodeError:
        if b"NaN" not in raw and b"Infinity" not in raw:
            raise
    tagged = _TEXT_OR_BARE_FLOAT.sub(lambda found: _BARE_FLOATS.get(found[1], found[0]), raw)
    return _decode(tagged), tagged


def _decode(raw: bytes) -> Message:
    try:
        return _BATCH.decode(raw)
    except msgspec.ValidationError:
        envelope = msgspec.json.decode(raw, type=_Envelope)
        if type(envelope.format) is int and envelope.format != FORMAT:
            raise _unknown_format(envelope.format) from None
        if envelope.release is not None:
            return msgspec.json.decode(raw, type=Release)
        if envelope.resolve is True:
            return msgspec.json.decode(raw, type=Resolve, strict=False)
        raise


def _check_outputs(batch: Batch, raw: bytes) -> None:
    if len(batch.x) != len(batch.x_prime):
        raise Rejected("malformed", f"`x` has {len(batch.x)} outputs and `x_prime` {len(batch.x_prime)}")
    # Walking the outputs is slow, so the bytes say first whether it could find anything.
    depth, longest = _extent(batch, raw)
    if depth > MAX_DEPTH or ((b"$" in raw or b"\\" in raw) and _MAY_BE_A_TAG.search(raw)):
        _check_structure(batch.x + batch.x_prime)
    if batch.x and longest > MAX_OUTPUT_BYTES:
        size = max(map(len, map(msgspec.json.encode, batch.x + batch.x_prime)))
        if size > MAX_OUTPUT_BYTES:
            raise Rejected(
                "oversized",
                f"an output of {size:,} bytes is over the limit of {MAX_OUTPUT_BYTES:,}; a probe would send a summary",
            )


def _join_calls(batch: Batch) -> None:
    calls, n, batch.calls = batch.calls, len(batch.x), msgspec.UNSET
    if calls is msgspec.UNSET:
        return
    if len(calls) != 2 * n:
        raise Rejected("malformed", f"`calls` has {len(calls)} entries for {2 * n} outputs")
    if not all(math.isfinite(call.get("seconds", 0)) for call in calls if call):
        raise Rejected("malformed", "`seconds` in `calls` must be a finite number")
    batch.x, batch.x_prime = list(map(with_call, batch.x, calls)), list(map(with_call, batch.x_prime, calls[n:]))


def _extent(batch: Batch, raw: bytes) -> tuple[int, int]:
    """No output is deeper than the first number, or has more bytes than the second."""
    if raw.rfind(b"{") == 0 and raw.find(b"[", raw.find(b"[") + 1) == raw.rfind(b"["):
        return 0, len(raw)
    opens = np.flatnonzero((np.frombuffer(raw, np.uint8) | 0x20) == ord("{"))  # [ becomes {
    inner = len(opens) - 3  # beside the batch and its two sides
    if inner == 2 * len(batch.x) and set(map(type, batch.x + batch.x_prime)) <= {list, dict}:  # one for each output
        return 1, int(np.diff(opens, append=len(raw)).max())
    positions, depths = _brackets(raw)
    return int(depths.max()), int(np.diff(positions[depths <= _OUTPUTS_DEPTH]).max())


def _brackets(raw: bytes) -> tuple[Indices, Indices]:
    """Where the brackets and braces of valid JSON are, and the depth after each."""
    unescaped = raw.replace(b"\\\\", b"  ").replace(b'\\"', b"  ") if b"\\" in raw else raw
    octets = np.frombuffer(unescaped, np.uint8)
    folded = octets | 0x20  # [ and ] become { and }
    positions = np.flatnonzero((folded == ord("{")) | (folded == ord("}")) | (octets == ord('"')))
    marks = folded[positions]
    quotes = marks == ord('"')
    outside = ~(quotes | np.logical_xor.accumulate(quotes))
    return positions[outside], np.where(marks[outside] == ord("{"), 1, -1).cumsum()


def _check_structure(level: list[Output]) -> None:
    for _ in range(MAX_DEPTH + 1):
        nested = [value for value in level if type(value) in (list, dict)]
        if not nested:
            return
        level = []
        for value in nested:
            if type(value) is dict:
                _check_tag(value)
                level += value.values()
            else:
                level += value
    raise _too_deep()


def _check_tag(value: dict[str, Output]) -> None:
    if len(value) == 1:
        [(key, text)] = value.items()
        if key in _TAG_VALUES and not (type(text) is str and _TAG_VALUES[key].fullmatch(text)):
            raise Rejected("malformed", f"the tag {key} cannot hold {label(repr(text))}")


def _too_deep() -> Rejected:
    return Rejected("oversized", f"an output is nested deeper than the limit of {MAX_DEPTH}")


def _unknown_format(number: int) -> Rejected:
    return Rejected("malformed", f"format {label(str(number))} is unknown; this release reads format {FORMAT}")
