"""Reads what a job wrote, as it is: a JSON value, a table, or a folder of part files."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import cut, dialect_of, lines_of
from dpwatch.files.loading import as_records, columns_of, load, naming
from dpwatch.files.opening import MAX_TABLE_BYTES, refuse_longer
from dpwatch.files.parts import part_files, partition_of
from dpwatch.files.written import JSON_START, is_header, json_values, value_of
from dpwatch_probe.frames import distinct

_PART_OF_A_TABLE = re.compile(
    r".*=.*|(part|data)[-_.]?[0-9].*|[0-9]+_.*"
)  # as Spark, Dask, DuckDB and Hive name theirs


def read_tables(path: Path) -> Any:
    """A folder comes as a dict, by the name of each file or folder in it less its ending, unless it is one table."""
    names = list(dict.fromkeys(part.relative_to(path).parts[0] for part in part_files(path))) if path.is_dir() else []
    if all(map(_PART_OF_A_TABLE.fullmatch, names)):
        return read_output(path)
    stems = [Path(name.removesuffix(".gz")).stem for name in names]
    return {
        stem if stems.count(stem) == 1 else name: read_output(path / name)
        for name, stem in zip(names, stems, strict=True)
    }


def read_output(path: Path) -> Any:
    """A table comes as a list of rows. Raises `DpwatchError`, which quotes nothing that the job wrote."""
    parts = part_files(path) if path.is_dir() else [path]
    with naming(path):
        if not all(part.is_file() for part in parts):
            raise DpwatchError("expected a file or a folder")
        if len(parts) > 1:
            refuse_longer(parts, MAX_TABLE_BYTES)
        loaded = {part: load(part, "backslashreplace") for part in parts}
        contents = {part: _content(each, part) for part, each in loaded.items()}
        result = _joined(contents, path) if path.is_dir() else contents[path]
    unused = _unused_categories([each for each in loaded.values() if not isinstance(each, str | np.ndarray)])
    return result + unused if unused else result


def _joined(contents: dict[Path, Any], folder: Path) -> list[Any]:
    """Each row starts with what its folders say, as `day=2/` does. The names of the parts are no part of it."""
    tables = {part: content if isinstance(content, list) else [content] for part, content in contents.items()}
    headers = {tuple(rows[0]) for rows in tables.values() if rows and isinstance(rows[0], dict)}
    joined = []
    for part, rows in tables.items():
        if isinstance(line := contents[part], str) and _names_in(line) in headers:
            continue  # a header and no rows
        keys = {name: value_of(text) for name, text in partition_of(part, folder).items()}
        joined += [_under(keys, row) for row in rows] if keys else rows
    return joined


def _names_in(line: str) -> tuple[str, ...]:
    return tuple(distinct(next(cut([line], dialect_of(line)._replace(quoting="loose"))).cells))


def _under(keys: dict[str, Any], row: Any) -> Any:
    if isinstance(row, dict):
        return dict(zip(distinct([*keys, *row]), [*keys.values(), *row.values()], strict=True))
    return [*keys.values(), *(row if isinstance(row, list) else [row])]


def _unused_categories(tables: list[Any]) -> list[dict[str, Any]]:
    """Parquet lists a column's categories, so a group that the job dropped may still be seen. Each becomes a row."""
    listed: dict[tuple[str, Any], None] = {}
    used = set()
    for table in tables:
        for name, column in zip(distinct(table.column_names), table.columns, strict=True):
            for chunk in (chunk for chunk in column.chunks if hasattr(chunk, "dictionary")):
                listed |= {(name, value): None for value in chunk.dictionary.to_pylist()}
                used |= {(name, value) for value in chunk.unique().to_pylist()}
    blank = dict.fromkeys(distinct(tables[0].column_names)) if listed else {}
    return [blank | {name: value} for name, value in listed if (name, value) not in used]


def _content(loaded: Any, path: Path) -> Any:
    if isinstance(loaded, np.ndarray) and not loaded.dtype.names:
        return loaded.tolist()
    if not isinstance(loaded, str):
        return as_records(columns_of(loaded))
    with contextlib.suppress(ValueError, RecursionError):
        value = json.loads(loaded)
        return [value] if isinstance(value, dict) and {".jsonl", ".ndjson"} & set(path.suffixes) else value
    if JSON_START.match(loaded):
        with contextlib.suppress(DpwatchError):
            return json_values(loaded)
        if "\n" not in loaded.strip():
            return loaded.strip()
    return _table(loaded.strip("\r\n"))


def _table(text: str) -> Any:
    """Records if there is a header that fits every row, and else each line's cells.

    A lone line of words stays text, since it may be a header with no rows or the whole answer.
    """
    dialect = dialect_of(text)
    try:
        rows = [row.cells for row in cut(lines_of(text), dialect)]
    except DpwatchError:
        return text.splitlines()
    if not rows:
        return []
    lone = max(map(len, rows)) <= 1  # an empty line is then a missing value
    first, *rest = rows = [cells or [""] for cells in rows if cells or lone]
    if not is_header(first, rest) or not all(first[1:]) or any(len(cells) != len(first) for cells in rest):
        return [value_of(cells[0]) if lone else list(map(value_of, cells)) for cells in rows]
    names = distinct(first)
    return [dict(zip(names, map(value_of, cells), strict=True)) for cells in rest] or text
