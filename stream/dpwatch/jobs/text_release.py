"""A CSV or JSON file of a release, read a batch at a time. Real rows are copied byte for byte."""

import contextlib
import csv
import functools
import gzip
import io
import itertools
import json
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.files.encoding import encoding_of
from dpwatch.files.spelling import typed
from dpwatch.jobs.clean_copy import Copy
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.design import CanaryError
from dpwatch_probe.canaries.naming import REAL
from dpwatch_probe.canaries.release_traces import Traces

_BATCH_ROWS = 50_000
_MOST_LINE_CHARS = 16 * 1024**2
_MOST_JSON_CHARS = 256 * 1024**2  # of one document, which is read whole
_MOST_TITLE_LINES = 25
_DELIMITERS = ",\t;|"
_PADDING = " \t\N{NO-BREAK SPACE}\ufeff\u200b"
_JSON_START = re.compile(r'[\s\ufeff]*(\{\s*"|\[\s*[\[{\]]|[\[{]\s*$)')


class _Batch(NamedTuple):
    """`texts` are rows as the file has them. Those at `places` may be a canary's, and `columns` has their cells."""

    texts: list[str]
    places: Any
    columns: dict[str, Any]


def read_part(path: Path, partition: dict[str, str], traces: Traces, copy: Copy | None) -> None:
    """`partition` has the columns that the file's folders name."""
    try:
        with _opened(path) as file:
            _read(file, partition, traces, copy)
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise DpwatchError("the compressed file is cut off or damaged") from None
    except UnicodeError:
        raise DpwatchError("the text is damaged; save the file as UTF-8") from None


def _read(file: io.TextIOWrapper, partition: dict[str, str], traces: Traces, copy: Copy | None) -> None:
    lines = _lines(file)
    start = list(itertools.islice(lines, _MOST_TITLE_LINES))
    if _JSON_START.match("".join(start)):
        head, batches = "", _json(start, lines, traces, whole=copy is None)
    else:
        skipped, names, delimiter = _header(start, traces)
        head, rest = "".join(start[:skipped]), itertools.chain(start[skipped:], lines)
        batches = _delimited(rest, skipped, names, delimiter, partition, traces)
    writer = copy.writer((head, file.encoding), functools.partial(_created, head, file.encoding)) if copy else None
    for texts, places, columns in batches:
        kept = np.ones(len(texts), bool)
        if len(places):
            dropped = traces.add({name: [text] * len(places) for name, text in partition.items()} | columns)
            kept[places] = ~dropped
        if writer:
            writer.write(itertools.compress(texts, kept))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[io.TextIOWrapper]:
    """A byte order mark stays in the text, and so do bytes that are not UTF-8."""
    with path.open("rb") as file:
        source: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        start = source.peek(1024)[:1024]
        encoding = encoding_of(start).removesuffix("-sig")
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if start.startswith(b"\xff") else "-be"
        yield io.TextIOWrapper(source, encoding, "surrogateescape", newline="")


class _Writer:
    def __init__(self, file: IO[str]) -> None:
        self._file, self._open_line = file, False

    def write(self, texts: Iterable[str]) -> None:
        if text := "".join(texts):  # the last line of an earlier part may have no end
            self._file.write("\n" * self._open_line + text)
            self._open_line = text[-1] not in "\r\n"


@contextlib.contextmanager
def _created(head: str, encoding: str, path: Path) -> Iterator[_Writer]:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with opener(path, "wt", encoding=encoding, errors="surrogateescape", newline="") as file:
        writer = _Writer(file)
        writer.write([head])
        yield writer


def _lines(file: IO[str]) -> Iterator[str]:
    while line := file.readline(_MOST_LINE_CHARS):
        if len(line) == _MOST_LINE_CHARS:
            raise DpwatchError(f"a line is over the limit of {_MOST_LINE_CHARS:,} characters")
        if "\0" in line:
            raise DpwatchError("this is not CSV, Parquet or JSON")
        yield line


def _header(start: list[str], traces: Traces) -> tuple[int, list[str], str]:
    """How many lines end with the header, its names, and the delimiter. The header is where the most groups are."""
    wanted = {name.casefold() for name in traces.design.group}
    best: tuple[int, int, int, list[str], str] = (0, 0, 1, [], ",")
    for (number, line), delimiter in itertools.product(enumerate(start, 1), _DELIMITERS):
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line.lstrip("\ufeff#")], delimiter=delimiter, skipinitialspace=True), [])
            names: list[Any] = [cell.strip(_PADDING) for cell in cells]
            found = (len(wanted & {name.casefold() for name in names}), len(names), number, names, delimiter)
            best = found if found[:2] > best[:2] and (found[0] or number == 1) else best
    if len(set(best[3])) < len(best[3]) - best[3].count(""):
        raise DpwatchError("two columns have the same name; give each its own")
    return best[2:]


def _delimited(
    lines: Iterator[str], skipped: int, names: list[str], delimiter: str, partition: dict[str, str], traces: Traces
) -> Iterator[_Batch]:
    design, needed = traces.design, traces.needed([*names, *partition])
    mark, read = needed[design.mark], {name: names.index(name) for name in needed.values() if name in names}
    numbers = {needed[name] for name in needed if name not in design.group} | ({mark} if design.whole else set())

    def columns(wanted: Iterable[str], rows: list[tuple[int, str, list[str]]]) -> dict[str, Any]:
        cells = {name: [_cell(row, read[name]) for _, _, row in rows] for name in wanted}
        spelled = {name: column for name, column in cells.items() if name in numbers}
        values = _numbers(list(spelled.values()), [line for line, _, _ in rows], delimiter)
        return cells | dict(zip(spelled, values, strict=True))

    records = _records(lines, skipped, delimiter)
    while batch := list(itertools.islice(records, _BATCH_ROWS)):
        keys = columns([mark], batch)[mark] if mark in read else [partition[mark] if row else "" for _, _, row in batch]
        places = np.flatnonzero(traces.naming.find(keys) != REAL)
        rows = [batch[place] for place in places]
        for line, _, row in rows:
            if len(row) <= max(read.values(), default=0) or any(row[len(names) :]):
                raise DpwatchError(f"line {line} has {len(row)} cell(s), and the header has {len(names)}")
        yield _Batch([text for _, text, _ in batch], places, columns(read, rows))


def _records(lines: Iterator[str], number: int, delimiter: str) -> Iterator[tuple[int, str, list[str]]]:
    """Each row's line number, text and cells."""
    taken: list[str] = []

    def noted() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line

    try:
        for row in csv.reader(noted(), delimiter=delimiter, skipinitialspace=True):
            text = "".join(taken)
            if len(taken) > 1 and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            yield number + 1, text, row
            number += len(taken)
            taken.clear()
    except csv.Error as error:
        raise DpwatchError(f"line {number + 1}: {error}") from None


def _cell(row: list[str], place: int) -> str:
    return row[place].strip(_PADDING) if place < len(row) else ""


def _numbers(columns: list[list[str]], lines: list[int], delimiter: str) -> Any:
    """Plain numbers are quick to read. Others are read as any table's are, and what is unclear is refused."""
    with contextlib.suppress(ValueError):
        if delimiter != ";":
            return [np.array([cell or "nan" for cell in cells], float) for cells in columns]
    return typed(columns, lines, delimiter)


def _json(start: list[str], rest: Iterator[str], traces: Traces, *, whole: bool) -> Iterator[_Batch]:
    """A row a line. One document, such as an array of rows, is read only if it may be taken `whole`."""
    group, lines = traces.design.group, itertools.chain(start, rest)
    try:
        first = json.loads(next(line for line in start if line.strip()).lstrip("\ufeff"))
    except (ValueError, RecursionError):
        first = None
    is_row = isinstance(first, dict) and not any(isinstance(first.get(name), list | dict) for name in group)
    try:
        if is_row and (any(line.strip() for line in start[1:]) or group[0] in first):
            while texts := list(itertools.islice(lines, _BATCH_ROWS)):
                places = [place for place, text in enumerate(texts) if text.strip()]
                rows = [json.loads(texts[place].lstrip("\ufeff")) for place in places]
                yield _Batch(texts, places, frames.columns_of(rows, group))
            return
        if not whole:
            raise DpwatchError("--clean takes CSV, Parquet or JSON Lines, and this is one JSON document")
        document = io.StringIO()
        for line in lines:
            if document.write(line) and document.tell() > _MOST_JSON_CHARS:
                raise DpwatchError(f"one JSON document may have {_MOST_JSON_CHARS:,} characters; write a row a line")
        columns = frames.columns_of(json.loads(document.getvalue().lstrip("\ufeff")), group)
        count = len(next(iter(columns.values()), ()))
        yield _Batch([""] * count, np.arange(count), columns)
    except (CanaryError, UnicodeError):
        raise
    except (ValueError, RecursionError) as error:
        raise DpwatchError(f"not valid JSON: {getattr(error, 'msg', 'it is too deep, or a number too long')}") from None
