"""Lines up two files of outputs, so that nothing but the mechanism tells their rows apart."""

import datetime
import itertools
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.errors import DpwatchError
from dpwatch.files.rows import Rows, read_rows
from dpwatch.files.spelling import is_number
from dpwatch.names import label, spelled_as

_FEWEST_TO_TELL = 20  # rows, before a column that counts them is more than chance
_WIDEST_LISTED = 64  # numbers a row; a wider array stays one, which takes a quarter of the memory
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|\d\d?[./]\d\d?[./]\d{4}|\d\d?[- ][A-Z][a-z]{2}[- ]\d\d|\d\d?:\d\d:\d\d")
_YEARS_2001_TO_2096 = (1e9, 4e9)


class Sides(NamedTuple):
    """The outputs on x and on x′, and what each side is called."""

    names: tuple[str, str]
    rows: tuple[Sequence[Any], Sequence[Any]]

    @property
    def columns(self) -> list[str]:
        """None unless every row is a record."""
        if not all(type(row) is dict for rows in self.rows for row in rows):
            return []
        return list(dict.fromkeys(name for rows in self.rows for row in rows for name in row))

    def column(self, name: str) -> list[list[Any]]:
        return [[row.get(name) for row in rows] for rows in self.rows]

    def without(self, names: Collection[str]) -> "Sides":
        if not names:
            return self
        x, x_prime = ([{key: row[key] for key in row if key not in names} for row in rows] for rows in self.rows)
        return Sides(self.names, (x, x_prime))

    def unwrapped(self) -> "Sides":
        """A table of one column holds plain values."""
        names = self.columns
        if len(names) != 1 or not all(all(rows) for rows in self.rows):
            return self
        x, x_prime = self.column(names[0])
        return Sides(self.names, (x, x_prime))


def read_sides(paths: Sequence[Path], side: str | None, ignore: Sequence[str]) -> tuple[Sides, list[str]]:
    """Two files, or one with a column `side`; and notes on what was left out. Raises `DpwatchError`."""
    files = [_read(path) for path in paths]
    if side is not None:
        sides = _split(paths[0], files[0].values, side)
    else:
        sides = Sides((str(paths[0]), str(paths[1])), (files[0].values, files[1].values))
        sides = sides if all(file.from_json for file in files) else _spelled_alike(sides)
    columns = sides.columns
    ignore = spelled_as(ignore, columns)
    for name in ignore:
        if name not in columns:
            raise DpwatchError(f"--ignore: there is no column '{label(name)}'; there is {_listed(columns)}")
    counters = [name for name in columns if name not in ignore and _counts_rows(sides.column(name))]
    if columns and not set(columns) - {*ignore, *counters}:
        raise DpwatchError("no column is left to judge: each is ignored, or only numbers the rows")
    sides = sides.without({*ignore, *counters})
    if not all(file.from_json for file in files):
        sides = _of_one_type(_under_one_header(sides) if side is None else sides)
    return sides, [f"the column '{label(name)}' only numbers the rows, and was left out" for name in counters]


def bookkeeping(sides: Sides) -> list[str]:
    """Columns that look like a label, an id or a time, unless that is all of them."""
    columns = sides.columns
    found = [name for name in columns if all(map(_is_bookkeeping, sides.column(name)))]
    return found if len(found) < len(columns) else []


def scores_in(sides: Sides) -> tuple[list[Floats], list[str]]:
    """The one column of numbers that is no id or time, by side, with NaN for an empty cell; and notes on the choice."""
    numeric = [name for name in sides.columns if any(map(_is_numeric, itertools.chain(*sides.column(name))))]
    sides = sides.without(set(sides.columns) - set(numeric))
    ids = bookkeeping(sides)
    if len(chosen := [name for name in numeric if name not in ids]) != 1:
        found = f"{_listed(chosen)}; --ignore the others" if chosen else "none"
        raise DpwatchError(f"--one-run needs one column of scores, and those with numbers are {found}")
    name, column = label(chosen[0]), sides.column(chosen[0])
    for value in itertools.chain(*column):
        if value is not None and not _is_numeric(value):
            found = f"has '{label(str(value))}'; leave the cell empty if the canary left no trace"
            raise DpwatchError(f"--one-run: the column '{name}' must hold numbers, and {found}")
    notes = [f"the scores were read from '{name}', since {_listed(ids)} may be an id or a time"] * bool(ids)
    if all(map(_is_bookkeeping, column)):
        notes.append(f"the scores were read from '{name}', which looks like an id or a time")
    return [np.array(side, float) for side in column], notes


def _is_numeric(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def _read(path: Path) -> Rows:
    rows = read_rows(path)
    first = rows.values[0]
    if isinstance(first, dict) and {"monitor", "x", "x_prime"} <= first.keys():
        raise DpwatchError(f"{path}: these are a probe's batches; judge them with `dpwatch replay`")
    if isinstance(rows.values, np.ndarray) and np.size(first) <= _WIDEST_LISTED:
        return Rows((rows.values.ravel() if np.size(first) == 1 else rows.values).tolist())
    headless = isinstance(first, list) and not rows.from_json
    if headless and _counts_rows([[row[0] for row in rows.values]]):
        raise DpwatchError(f"{path}: the first column seems only to number the rows; add a header line")
    return rows


def _split(path: Path, rows: Sequence[Any], side: str) -> Sides:
    [side] = spelled_as([side], rows[0] if isinstance(rows[0], dict) else [])
    if not all(isinstance(row, dict) and side in row for row in rows):
        known = _listed(list(rows[0]) if isinstance(rows[0], dict) else [])
        raise DpwatchError(f"{path}: --side: not every row has a column '{label(side)}'; the first has {known}")
    groups: dict[str, list[Any]] = {}
    for row in rows:
        groups.setdefault(str(row[side]), []).append(row)
    if len(groups) != 2:
        found = _listed(list(groups)) + " (is the first row one of units?)" * (len(groups[str(rows[0][side])]) == 1)
        raise DpwatchError(f"{path}: --side: '{label(side)}' must have two values, and has {found}")
    first, second = sorted(groups)
    return Sides((f"{side} = {first}", f"{side} = {second}"), (groups[first], groups[second])).without([side])


def _counts_rows(column: list[list[Any]]) -> bool:
    """Whole numbers that each occur once and leave no gap, on each side or over both."""
    both = list(itertools.chain(*column))
    if len(both) < _FEWEST_TO_TELL or not all(map(_is_whole, both)):
        return False
    runs = [len(set(values)) == len(values) == max(values) - min(values) + 1 for values in (*column, both)]
    return all(runs[:-1]) or runs[-1]


def _spelled_alike(sides: Sides) -> Sides:
    """The second file's columns under the first one's names, where they differ only as `Count` and `count` do."""
    first, second = (Sides(sides.names, (rows, [])).columns for rows in sides.rows)
    names = dict(zip(second, spelled_as(second, first), strict=True))
    if list(names) == list(names.values()) or len(set(names.values())) < len(names):
        return sides
    return Sides(sides.names, (sides.rows[0], [{names[key]: row[key] for key in row} for row in sides.rows[1]]))


def _is_whole(value: Any) -> bool:
    """pandas and spreadsheets may write a row's number as 7.0."""
    return type(value) is int or (type(value) is float and value.is_integer() and abs(value) < 2**53)


def _under_one_header(sides: Sides) -> Sides:
    """The order of a file's columns, and the name of a lone one, say nothing about the mechanism."""
    headers = [Sides(sides.names, (rows, [])).columns for rows in sides.rows]
    if all(len(header) <= 1 for header in headers):
        if headers[0] == headers[1]:
            return sides
        x, x_prime = (Sides(sides.names, (rows, [])).unwrapped().rows[0] for rows in sides.rows)
        return Sides(sides.names, (x, x_prime))
    if set(headers[0]) != set(headers[1]):
        found = " and ".join(f"{name} has {_listed(header)}" for name, header in zip(sides.names, headers, strict=True))
        raise DpwatchError(f"the files must have the same columns: {found}; --ignore leaves one out")
    x, x_prime = ([{name: row.get(name) for name in headers[0]} for row in rows] for rows in sides.rows)
    return Sides(sides.names, (x, x_prime))


def _of_one_type(sides: Sides) -> Sides:
    """Where some digits are text, as 0110 is, all the numbers in that column are."""
    if not (columns := sides.columns):
        x, x_prime = _as_text_if_some_are(sides.rows)
        return Sides(sides.names, (x, x_prime))
    for name in columns:
        column = sides.column(name)
        if (same := _as_text_if_some_are(column)) is not column:
            for row, value in zip(itertools.chain(*sides.rows), itertools.chain(*same), strict=True):
                row[name] = value
    return sides


def _as_text_if_some_are(column: Sequence[Sequence[Any]]) -> Sequence[Sequence[Any]]:
    texts = {value for values in column for value in values if type(value) is str}
    if not any(text.isdigit() or is_number(text) for text in texts):
        return column
    return [[str(value) if type(value) in (int, float) else value for value in values] for values in column]


def _is_bookkeeping(values: list[Any]) -> bool:
    kinds = set(map(type, values))
    if kinds == {str}:
        return len(set(values)) in (1, len(values)) or all(map(_DATE.match, values))
    if kinds <= {int, float}:
        low, high = _YEARS_2001_TO_2096
        epoch = any(low * unit < min(values) < max(values) < high * unit for unit in (1, 1e3, 1e6, 1e9))
        return epoch or (all(map(_is_whole, values)) and len(set(values)) == len(values))
    return all(issubclass(kind, datetime.date | datetime.time) for kind in kinds)


def _listed(names: list[str]) -> str:
    return ", ".join(f"'{label(name)}'" for name in names[:8]) + ", …" * (len(names) > 8) or "no named column"
