"""What can be read off one output: a part, its type, its length, its number, its identity."""

import json
import math
from typing import Any, TypeAlias

from dpwatch.names import label
from dpwatch_probe.reading.paths import Path as Path
from dpwatch_probe.sending.batch import BYTES_TAG, FLOAT_TAG, Output
from dpwatch_probe.sending.batch import tag_of as tag_of

Key: TypeAlias = int | float | str
"""Equal for outputs that are the same JSON value: 1 and 1.0, but not 1 and true."""

MISSING: Any = ...
"""What is found at an index or key that the output does not have."""

_KEY_TEXT = json.JSONEncoder(sort_keys=True).encode

TYPE_NAMES = {
    int: "number",
    float: "number",
    bool: "boolean",
    str: "text",
    list: "list",
    dict: "table",
    type(None): "null",
    type(MISSING): "missing",
}
TYPES = (*dict.fromkeys(TYPE_NAMES.values()), "bytes", "error", "nan", "inf", "-inf", "unread")


def type_of(value: Output) -> str:
    """One of `TYPES`."""
    tag = tag_of(value)
    if tag is None:
        return TYPE_NAMES[type(value)]
    return str(value[tag]) if tag == FLOAT_TAG else tag[1:]


def length_of(value: Output) -> Output:
    """The entries of a list or table, the characters of a text, or the bytes."""
    tag = tag_of(value)
    if tag == BYTES_TAG:
        return len(value[tag]) // 2
    return len(value) if tag is None and type(value) in (list, dict, str) else MISSING


def number_of(value: Output) -> float:
    """The number that a value is, or spells in quotes; NaN for anything else."""
    if type(value) is float:
        return value
    if tag_of(value) == FLOAT_TAG:
        value = value[FLOAT_TAG]
    try:
        return float(value) if type(value) in (int, str) else math.nan
    except OverflowError:
        return math.inf if value > 0 else -math.inf
    except ValueError:
        return math.nan


def key_of(value: Output) -> Key:
    """A value's identity: itself if it is a number, else its JSON text, kept short."""
    if type(value) in (int, float) and abs(value) < 2**63:
        return value  # type: ignore[no-any-return]
    if value is MISSING:
        return "missing"
    return label(_KEY_TEXT(_whole(value)))


def shape_of(value: Output) -> Output:
    """The value with every number replaced by 0: what is left is keys, nulls, booleans, texts and lengths."""
    if type(value) is list:
        return [shape_of(item) for item in value]
    if type(value) is dict:
        return {key: shape_of(item) for key, item in value.items()}
    return 0 if type(value) in (int, float) else value


def order_of(value: Output) -> Output:
    """A table's keys, in their order."""
    return list(value) if type(value) is dict and tag_of(value) is None else MISSING


def _whole(value: Output) -> Output:
    if type(value) is list:
        return [_whole(item) for item in value]
    if type(value) is dict:
        return {key: _whole(item) for key, item in value.items()}
    return int(value) if type(value) is float and value.is_integer() else value
