"""A table that a job wrote, read as it is: nothing is taken for a title, a total or a decimal comma.

No error here quotes the text.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import Dialect, cut, dialect_of, distinct, lines_of
from dpwatch.files.opening import decoded

JSON_START = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*[-0-9"\[\]{])')
_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_NUMBER = re.compile(
    r" *[-+]?(?:(0|[1-9]\d{0,400})|((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?) *", re.ASCII | re.I
)
_WORDS = {"": None, "true": True, "false": False}


def columns_in(data: bytes, names: Sequence[str] | None = None, dialect: Dialect | None = None) -> dict[str, list[Any]]:
    """JSON Lines as values, or delimited text as text, under its first line unless `names` are given.

    Raises `DpwatchError` unless every row fits.
    """
    text = decoded(data, "surrogateescape")
    if dialect is None and JSON_START.match(text):
        records = json_values(text)
        if not all(isinstance(record, dict) for record in records):
            raise DpwatchError("each line of JSON must be an object")
        keys = dict.fromkeys(key for record in records for key in record)
        return {key: [record.get(key) for record in records] for key in keys}
    rows = [row for row in cut(lines_of(text), dialect or dialect_of(text)) if row.cells]
    if names is None:
        names = rows.pop(0).cells if rows else []
    for row in rows:
        if len(row.cells) != len(names):
            raise DpwatchError(f"line {row.line} has {len(row.cells)} cell(s), and the table {len(names)} column(s)")
    return {name: [row.cells[index] for row in rows] for index, name in enumerate(distinct(names))}


def json_values(text: str) -> list[Any]:
    """The values that follow one another, on a line each or not. Raises `DpwatchError`."""
    decoder, values, position = json.JSONDecoder(), [], 0
    try:
        while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except ValueError as error:
        raise DpwatchError(f"not valid JSON: {str(error)[:200]}") from None
    except RecursionError:
        raise DpwatchError("a value is nested too deeply") from None
    return values


def value_of(cell: str) -> Any:
    """A number as programs write it, a boolean, or None for an empty cell. `NA`, `007` and `1,5` are text."""
    if number := _NUMBER.fullmatch(cell):
        return int(cell) if number[1] else float(cell)
    return _WORDS.get(cell.lower(), cell)
