"""What one JSON value is: its kind, its length, and the number that it is or spells."""

import math
from typing import Any

from dpwatch_probe.sending.batch import BYTES_TAG, FLOAT_TAG, Output, tag_of

MISSING: Any = ...
"""What is found at an index or key that the output does not have."""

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
KIND = {name: code for code, name in enumerate(TYPES)}
NUMBER, BOOLEAN, TEXT, LIST, TABLE = (KIND[name] for name in ("number", "boolean", "text", "list", "table"))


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
