"""A table that a person saved: CSV as spreadsheets write it, Parquet, JSON, JSON Lines or NumPy's .npy."""

import collections
import importlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import MAX_COLUMNS
from dpwatch.files.delimited import grid
from dpwatch.files.loading import as_records, columns_of, load, naming
from dpwatch.files.spelling import typed
from dpwatch.files.written import JSON_START, json_values
from dpwatch.names import label

_NUMBERS_TO_A_SLIP = 10  # with this many numbers for each word, a word in a column is more likely a slip
_INDEX_NAMES = re.compile(r"|Unnamed: 0|__index_level_0__")


class Rows(NamedTuple):
    """Records, or lists or single values where there is no header. A .npy of numbers stays an array."""

    values: Sequence[Any]
    from_json: bool = False
    """Whether each row was written with its own keys, in its own order, and not under one header."""
    delimiter: str = ","
    arrow: Any = None
    """The table of a Parquet file, which has types of its own."""

    def columns(self) -> dict[str, list[Any]]:
        """By name, with None for a missing value. Without a header the names are "0", "1" and so on."""
        if not isinstance(first := self.values[0], dict) and len(_numbered(first)) > MAX_COLUMNS:
            raise DpwatchError(f"the table is over the limit of {MAX_COLUMNS:,} columns")
        records = [row if isinstance(row, dict) else _numbered(row) for row in self.values]
        names = dict.fromkeys(name for record in records for name in record)
        return {name: _widened([record.get(name) for record in records]) for name in names}


def read_table(path: Path) -> dict[str, list[Any]]:
    """Columns, each of one type: int, float, bool or str, or any other that Parquet and JSON hold."""
    return read_rows(path, mixed=False).columns()


def read_frame(path: Path, library: str) -> Any:
    """As a frame of "pandas" or "polars"."""
    rows = read_rows(path, mixed=False)
    try:
        module = importlib.import_module(library)
        if rows.arrow is None:
            return module.DataFrame(rows.columns())
        return rows.arrow.to_pandas() if library == "pandas" else module.from_arrow(rows.arrow)
    except ImportError:
        raise DpwatchError(f"`as` names {library}, which is not installed") from None
    except (TypeError, ValueError) as error:
        raise DpwatchError(f"{path}: {library} cannot take this table: {label(str(error))}") from None


def read_rows(path: Path, *, mixed: bool = True) -> Rows:
    """If `mixed`, a column may hold both numbers and words. Raises `DpwatchError`, naming what is unclear."""
    with naming(path):
        content, endings = load(path), {suffix.lower() for suffix in path.suffixes[-2:]}
        by_line = bool(endings & {".jsonl", ".ndjson"})
        if isinstance(content, np.ndarray):
            rows = Rows(_npy(content))
        elif not isinstance(content, str):
            _refuse_repeats(content.column_names)
            rows = Rows(_records(columns_of(content)), arrow=content)
        elif by_line or ".json" in endings or JSON_START.match(content):
            rows = Rows(_json(json_values(content), lines=by_line), from_json=True)
        else:
            rows = _delimited(content, mixed=mixed)
        if not len(rows.values):
            raise DpwatchError("there are no rows")
    return rows


def _delimited(text: str, *, mixed: bool) -> Rows:
    names, cells, lines, delimiter = grid(text)
    columns = typed(cells, lines, delimiter)
    if not mixed:
        columns = [_of_one_kind(values, texts, lines) for values, texts in zip(columns, cells, strict=True)]
    if names is None:
        return Rows(columns[0] if len(columns) == 1 else list(map(list, zip(*columns, strict=True))), False, delimiter)
    _refuse_repeats(names)
    return Rows(_records(dict(zip(names, columns, strict=True))), False, delimiter)


def _refuse_repeats(names: list[str]) -> None:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise DpwatchError(f"{count} columns are named '{label(name)}'; give each its own name")


def _of_one_kind(values: list[Any], cells: Sequence[str], lines: list[int]) -> list[Any]:
    """The values if they are all numbers or all booleans, and else the cells as text."""
    kinds = collections.Counter(type(value) for value in values if value is not None)
    if kinds.keys() <= {int, float} or kinds.keys() == {bool}:
        return values
    words = [index for index, value in enumerate(values) if isinstance(value, str) and not value.isdigit()]
    if 0 < len(words) * _NUMBERS_TO_A_SLIP <= kinds[int] + kinds[float]:
        cause = "stands in a column of numbers; correct it, or leave the cell empty if it is missing"
        raise DpwatchError(f"line {lines[words[0]]}: '{label(cells[words[0]])}' {cause}")
    return [cell or None for cell in cells]


def _records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Without the column of row numbers that pandas and R write."""
    wanted = {
        name: values
        for name, values in columns.items()
        if len(columns) == 1 or not _INDEX_NAMES.fullmatch(name) or set(map(type, values)) != {int}
    }
    return as_records(wanted)


def _json(values: list[Any], *, lines: bool) -> list[Any]:
    """A value a line, one array of rows, or one object of columns."""
    if len(values) != 1 or not isinstance(values[0], list | dict):
        return values
    [whole] = values
    if isinstance(whole, list):
        return whole
    columns = {name: list(part.values()) if isinstance(part, dict) else part for name, part in whole.items()}
    if all(isinstance(part, list) for part in columns.values()) and len(set(map(len, columns.values()))) == 1:
        return _records(columns)
    if lines:
        return values
    raise DpwatchError("expected an array of rows, a row a line, or an object of equally long columns")


def _npy(array: Any) -> Any:
    if not array.ndim:
        return []
    if array.dtype.names:
        return _records(columns_of(array))
    return array if array.dtype.kind in "biuf" else array.tolist()


def _numbered(row: Any) -> dict[str, Any]:
    row = row.tolist() if isinstance(row, np.ndarray | np.generic) else row
    return {str(index): value for index, value in enumerate(row if isinstance(row, list) else [row])}


def _widened(values: list[Any]) -> list[Any]:
    """Whole numbers among fractions become floats."""
    if not any(type(value) is float for value in values):
        return values
    return [float(value) if type(value) is int and abs(value) < 1e308 else value for value in values]
