"""A value's identity, under which it is counted and stored."""

import json
from typing import TypeAlias

from dpwatch.names import label
from dpwatch_probe.reading.kinds import MISSING as MISSING
from dpwatch_probe.reading.kinds import TYPES as TYPES
from dpwatch_probe.reading.kinds import length_of as length_of
from dpwatch_probe.reading.kinds import number_of as number_of
from dpwatch_probe.reading.paths import Path as Path
from dpwatch_probe.sending.batch import Output
from dpwatch_probe.sending.batch import tag_of as tag_of

Key: TypeAlias = int | float | str
"""Equal for outputs that are the same JSON value: 1 and 1.0, but not 1 and true."""

_KEY_TEXT = json.JSONEncoder(sort_keys=True).encode


def key_of(value: Output) -> Key:
    """A value's identity: itself if it is a number, else its JSON text, kept short."""
    if type(value) in (int, float) and abs(value) < 2**63:
        return value  # type: ignore[no-any-return]
    if value is MISSING:
        return "missing"
    return label(_KEY_TEXT(_whole(value)))


def _whole(value: Output) -> Output:
    if type(value) is list:
        return [_whole(item) for item in value]
    if type(value) is dict:
        return {key: _whole(item) for key, item in value.items()}
    return int(value) if type(value) is float and value.is_integer() else value
