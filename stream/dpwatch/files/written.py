"""What any text table says for itself: its values as programs write them, and whether it has a header."""

import itertools
import json
import re
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import SAMPLE_ROWS
from dpwatch.files.spelling import is_number, is_text

JSON_START = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*[-0-9"\[\]{])')
FAILED_CELL = re.compile(r"#[A-Z/0]+[!?]")  # as #DIV/0! is
_YEAR = re.compile(r"(19|20)\d\d")
_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_NUMBER = re.compile(
    r" *[-+]?(?:(0|[1-9]\d{0,400})|((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?) *", re.ASCII | re.I
)
_WORDS = {"": None, "true": True, "false": False}


def is_header(first: list[str], rest: list[list[str]]) -> bool:
    """A header has words or years that do not come again in their columns, or numbers its columns as pandas does."""
    if any(map(FAILED_CELL.fullmatch, first)):
        return False
    if len(first) > 1:
        rest = [cells for cells in rest if cells != first] if numbers_below(first, rest) else rest
    numbering = list(itertools.dropwhile(lambda cell: not cell, first))
    if numbering and numbering == [str(index) for index in range(len(numbering))]:
        whole = all(cell.lstrip("-").isdigit() for cells in rest[:SAMPLE_ROWS] for cell in cells)
        return len(numbering) < len(first) or (first not in rest and (len(first) > 2 or not whole))
    years = [cell for cell in first if _YEAR.fullmatch(cell)]
    if len(set(years)) == len(years) > 1 and rest and not any(map(_YEAR.fullmatch, rest[0][-1:])):
        first = ["year" if cell in years else cell for cell in first]
    if not (all(is_text(cell) for cell in first if cell) or numbers_below(first, rest)) or not any(first):
        return False
    return not any(name and name == cell for cells in rest for name, cell in zip(first, cells, strict=False))


def numbers_below(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a word stands over a number."""
    return any(
        is_text(name) and is_number(cell) for cells in rest[:3] for name, cell in zip(first, cells, strict=False)
    )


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
