"""A table from a file of any kind: CSV as spreadsheets save it, Parquet, JSON, JSON Lines or NumPy's .npy."""

import collections
import contextlib
import gzip
import importlib
import io
import json
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.files.delimited import grid, refuse_oversized
from dpwatch.files.encoding import encoding_of
from dpwatch.files.spelling import typed
from dpwatch.names import label

MAX_TABLE_BYTES = 1024**3
_LOOK_AFTER = (1, 8, 64)  # MiB read. A look at the sizes so far spares reading the rest of a file that will be refused.
_NUMBERS_TO_A_SLIP = 10  # with this many numbers for each word, a word in a column is more likely a slip
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INDEX_NAMES = re.compile(r"|Unnamed: 0|__index_level_0__")
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[-0-9"\[{])')
_SPACE = re.compile(r"[\s\ufeff\x1a]*")


class Rows(NamedTuple):
    """Records, or lists or single values where there is no header. A .npy of numbers stays an array."""

    values: Sequence[Any]
    from_json: bool = False
    """Whether each row was written with its own keys, in its own order, and not under one header."""


def read_table(path: Path) -> dict[str, list[Any]]:
    """Columns by name, each of one type (int, float, bool or str) with None for a missing value.

    Without a header the names are "0", "1" and so on. Parquet and JSON keep any other type that they hold.
    Raises `DpwatchError`, naming the file and what is unclear.
    """
    with _naming(path):
        rows = _rows(path, mixed=False).values
        records = [row if isinstance(row, dict) else _numbered(row) for row in rows]
        names = dict.fromkeys(name for record in records for name in record)
        return {name: _widened([record.get(name) for record in records]) for name in names}


def read_rows(path: Path) -> Rows:
    """Each cell is read by itself, so a column may hold both numbers and words. Raises as `read_table` does."""
    with _naming(path):
        return _rows(path, mixed=True)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except DpwatchError as error:
        raise DpwatchError(f"{path}: {error}") from None
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise DpwatchError(f"{path}: the compressed file is cut off or damaged") from None
    except OSError as error:
        raise DpwatchError(f"{path}: {error.strerror or error}") from None
    except RecursionError:
        raise DpwatchError(f"{path}: a value is nested too deeply") from None


def _rows(path: Path, *, mixed: bool) -> Rows:
    data = _content(path)
    kind = _kind(path, data)
    if kind == "parquet":
        rows = Rows(_parquet(data))
    elif kind == "npy":
        rows = Rows(_npy(data))
    elif kind == "csv":
        rows = Rows(_delimited(_decoded(data), mixed=mixed))
    else:
        rows = Rows(_json(_decoded(data), lines=kind == "jsonl"), from_json=True)
    if not len(rows.values):
        raise DpwatchError("there are no rows")
    return rows


def _kind(path: Path, data: bytes) -> str:
    """It is told from the content, unless the name says JSON."""
    if data.startswith(_WORKBOOKS):
        raise DpwatchError("this is a workbook or an archive; save the table as CSV")
    if data.startswith((b"PAR1", b"\x93NUMPY")):
        return "parquet" if data.startswith(b"PAR1") else "npy"
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if suffixes & {".jsonl", ".ndjson"}:
        return "jsonl"
    return "json" if ".json" in suffixes or _JSON_START.match(_roughly(data[: 1024**2])) else "csv"


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        data = io.BytesIO()
        while piece := source.read(1024**2):
            if data.tell() / 1024**2 in _LOOK_AFTER and _kind(path, data.getvalue()) == "csv":
                refuse_oversized(_roughly(data.getvalue()).partition("\0")[0])
            if data.write(piece) and data.tell() > MAX_TABLE_BYTES:
                raise DpwatchError(f"the file is over the limit of {MAX_TABLE_BYTES:,} bytes")
    return data.getvalue()


def _roughly(start: bytes) -> str:
    return start.decode(encoding_of(start), "replace")


def _decoded(data: bytes) -> str:
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DpwatchError(f"line {line} is not {error.encoding.upper()}; save the file as UTF-8") from None
    if "\0" in text:
        raise DpwatchError("this is not CSV, Parquet, JSON, JSON Lines or .npy")
    return text


def _delimited(text: str, *, mixed: bool) -> list[Any]:
    names, cells, lines, delimiter = grid(text)
    columns = typed(cells, lines, delimiter)
    if not mixed:
        columns = [_of_one_kind(values, texts, lines) for values, texts in zip(columns, cells, strict=True)]
    if names is None:
        return columns[0] if len(columns) == 1 else list(map(list, zip(*columns, strict=True)))
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise DpwatchError(f"{count} columns are named '{label(name)}'; give each its own name")
    return _records(dict(zip(names, columns, strict=True)))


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
    return [dict(zip(wanted, row, strict=True)) for row in zip(*wanted.values(), strict=True)]


def _json(text: str, *, lines: bool) -> list[Any]:
    """A value a line, one array of rows, or one object of columns."""
    decoder, values, position = json.JSONDecoder(), [], 0
    try:
        while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except ValueError as error:
        raise DpwatchError(f"not valid JSON: {str(error)[:200]}") from None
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


def _parquet(data: bytes) -> list[dict[str, Any]]:
    for module, read in (
        ("pyarrow.parquet", lambda library: library.ParquetFile(io.BytesIO(data)).read().to_pydict()),
        ("polars", lambda library: library.read_parquet(data).to_dict(as_series=False)),
    ):
        with contextlib.suppress(ImportError):
            library = importlib.import_module(module)
            try:
                return _records(read(library))  # type: ignore[no-untyped-call]
            except Exception as error:
                raise DpwatchError(f"the Parquet file is cut off or damaged: {label(str(error))}") from None
    raise DpwatchError("reading Parquet takes pyarrow or Polars: pip install pyarrow")


def _npy(data: bytes) -> Any:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
        if not array.ndim or not array.nbytes:
            return []
        if array.dtype.names:
            return _records({name: array[name].tolist() for name in array.dtype.names})
        return array if array.dtype.kind in "biuf" else array.tolist()
    except Exception as error:  # NumPy fails in many ways on a damaged header or text
        raise DpwatchError(f"the .npy file is damaged, or holds pickled objects: {label(str(error))}") from None


def _numbered(row: Any) -> dict[str, Any]:
    row = row.tolist() if isinstance(row, np.ndarray | np.generic) else row
    return {str(index): value for index, value in enumerate(row if isinstance(row, list) else [row])}


def _widened(values: list[Any]) -> list[Any]:
    """Whole numbers among fractions become floats."""
    if not any(type(value) is float for value in values):
        return values
    return [float(value) if type(value) is int and abs(value) < 1e308 else value for value in values]
