"""Reads what a job wrote: a JSON value, a table, or a folder of part files."""

import contextlib
import csv
import io
import json
import urllib.parse
from pathlib import Path
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.files.delimited import grid
from dpwatch.files.encoding import encoding_of
from dpwatch.files.rows import MAX_TABLE_BYTES, read_rows


def read_output(path: Path) -> Any:
    """A table comes as a list of rows. Raises `DpwatchError`."""
    if not path.is_dir():
        return _content(path)
    rows, parts = [], {part: _content(part) for part in part_files(path)}
    is_table = any(isinstance(row, dict) for content in parts.values() for row in _as_rows(content))
    for part, content in parts.items():
        if is_table and isinstance(content, str):  # a part with no rows
            continue
        steps = [step.partition("=") for step in part.relative_to(path).parent.parts]
        keys = {name: _cell(urllib.parse.unquote(value)) for name, equals, value in steps if equals}
        rows += [keys | row if isinstance(row, dict) else row for row in _as_rows(content)]
    return rows


def part_files(folder: Path) -> list[Path]:
    """Without the markers and checksums that Spark and Hadoop add."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [path for path in files if not any(step.startswith(("_", ".")) for step in path.relative_to(folder).parts)]


def _as_rows(content: Any) -> list[Any]:
    return content if isinstance(content, list) else [content]


def _content(path: Path) -> Any:
    if not path.is_file() or path.stat().st_size > MAX_TABLE_BYTES:
        raise DpwatchError(f"{path}: expected a file of at most {MAX_TABLE_BYTES:,} bytes")
    data = path.read_bytes()
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(data)
    text = data.decode(encoding_of(data), "backslashreplace")
    try:
        rows = read_rows(path)
    except DpwatchError as error:
        if "\0" not in text:
            return _plain_csv(text)
        if str(error).endswith("no rows"):
            return []
        raise
    if text.startswith(",") and _has_own_index(plain := _plain_csv(text)):
        return plain
    titles = [] if rows.from_json or "\0" in text else _titles(text, len(rows.values))
    return {"titles": titles, "rows": list(rows.values)} if titles else list(rows.values)


def _has_own_index(rows: Any) -> bool:
    """Whether pandas wrote an index that is more than row numbers, as one that is left over from the input is."""
    return any(isinstance(row, dict) and row.get("") != number for number, row in enumerate(rows))


def _titles(text: str, rows: int) -> list[str]:
    """The lines above a table are part of the result too: one may give the true number of rows."""
    lines = text.splitlines()
    if sum(map(bool, lines)) <= rows + 1:
        return []
    table = grid(text)
    return [line for line in lines[: table.lines[0] - 1] if line.strip()][: -1 if table.names else None]


def _plain_csv(text: str) -> Any:
    """What is doubtful in a file that a person saved, such as a row of totals, is simply part of a job's result.

    A single line stays text, since it may be a header with no rows or the whole answer.
    """
    if len(lines := text.strip().splitlines()) < 2:
        return lines[0] if lines else []
    try:
        rows = [list(map(_cell, row)) for row in csv.reader(io.StringIO(text, newline="")) if row]
    except csv.Error:
        return lines
    names = rows[0] if rows else []
    if len(set(map(len, rows))) == 1 and len({name for name in names if isinstance(name, str)}) == len(names):
        return [dict(zip(names, row, strict=True)) for row in rows[1:]]
    return rows


def _cell(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text
