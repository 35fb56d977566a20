"""Reads what a job wrote: a JSON value, a table, or a folder of part files."""

import contextlib
import csv
import io
import json
import urllib.parse
from pathlib import Path
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.files.rows import MAX_TABLE_BYTES, read_rows


def read_output(path: Path) -> Any:
    """A table comes as a list of rows. Raises `DpwatchError`."""
    if not path.is_dir():
        return _content(path)
    rows = []
    for part in part_files(path):
        content, steps = _content(part), [step.partition("=") for step in part.relative_to(path).parent.parts]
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
    try:
        rows = read_rows(path).values
        return rows if isinstance(rows, list) else list(rows)
    except DpwatchError as error:
        if str(error).endswith("no rows"):
            return []
        if b"\0" in data:
            raise
    return _plain_csv(data.decode(errors="backslashreplace"))


def _plain_csv(text: str) -> list[Any]:
    """What is doubtful in a file that a person saved, such as a row of totals, is simply part of a job's result."""
    try:
        rows = [list(map(_cell, row)) for row in csv.reader(io.StringIO(text, newline="")) if row]
    except csv.Error:
        return text.splitlines()
    names = rows[0] if rows else []
    if len(set(map(len, rows))) == 1 and len({name for name in names if isinstance(name, str)}) == len(names):
        return [dict(zip(names, row, strict=True)) for row in rows[1:]]
    return rows


def _cell(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text
