"""A CSV or JSON file of a release. Only the header and the lines that look like a canary's are parsed.

All other lines pass byte for byte, so no quotation mark in a real row can hide a canary or spoil the copy.
"""

import contextlib
import dataclasses
import gzip
import itertools
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import Dialect, cut, dialect_of, lines_of
from dpwatch.files.opening import as_text, opened
from dpwatch.files.spelling import typed
from dpwatch.files.written import JSON_START, is_header, json_values, value_of
from dpwatch.jobs.clean_copy import CHANGED, NAME_LEFT, NotCleanError, Piece
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.design import Design
from dpwatch_probe.canaries.naming import REAL, Naming, are_canaries
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.frames import distinct

_BLOCK_CHARS = 1024**2
_MOST_LINE_CHARS = 16 * 1024**2
_MOST_JSON_CHARS = 64 * 1024**2  # of one document, which is read whole
_ANY_GZIP_BYTES, _MOST_GZIP_RATIO = 128 * 1024**2, 100  # noisy numbers never pack so well
_HEAD_LINES = 25
_PADDING = " \t\N{NO-BREAK SPACE}\ufeff\u200b"
_REST_OF_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)?")


@dataclasses.dataclass(frozen=True)
class _Text:
    """`head` is all above the first row. `header` names the columns, in this part or an earlier one."""

    encoding: str
    header: str
    head: str = dataclasses.field(compare=False)

    def copy(self, rows: Iterable[str], path: Path, naming: Naming) -> None:
        checksum, end = 0, "\n"
        with gzip.GzipFile(path, "wb", 6) if path.suffix == ".gz" else path.open("wb") as file:
            for text in filter(None, itertools.chain([self.head], rows)):
                data = ("\n" * (end not in "\r\n\ufeff") + text).encode(self.encoding, "surrogateescape")
                checksum, end = zlib.crc32(data, checksum), text[-1]  # a part's last line may have no end
                file.write(data)
        copied = 0
        with opened(path) as source, as_text(source, "surrogateescape") as copy:
            for block in _blocks(copy):
                copied = zlib.crc32(block.encode(self.encoding, "surrogateescape"), copied)
                if naming.mentions(block.replace("\\/", "/")):
                    raise NotCleanError(NAME_LEFT.format("a real row or the header"))
        if copied != checksum:
            raise NotCleanError(CHANGED)


class _Document:
    def copy(self, rows: Iterable[str], path: Path, naming: Naming) -> None:
        raise NotCleanError("--clean takes CSV, Parquet or JSON Lines, and this is one JSON document")


class TextReader:
    """Reads the parts of one release in order, since a part with no header has the columns of the one before."""

    def __init__(self, traces: Traces) -> None:
        self._traces, self._design, self._naming = traces, traces.design, traces.naming
        self._header, self._dialect = "", Dialect()
        self._names: list[str] = []
        self._is_first = True

    def pieces(self, path: Path, partition: dict[str, str], key: str | None) -> Iterator[Piece]:
        """`partition` has the columns that the file's folders name, and `key` is the marked one among them."""
        is_marked = key is not None and self._naming.find([key])[0] != REAL
        pattern = re.compile(rb"\S" if is_marked else clue(self._design).encode())
        with opened(path) as source, as_text(source, "surrogateescape") as text:
            blocks = _blocks(text)
            start = next(blocks, "")
            head = start[: start.startswith("\ufeff")]
            lines = list(itertools.islice(lines_of(start[len(head) :]), _HEAD_LINES))
            if is_json := bool(JSON_START.match(start)):
                if not self._has_a_row_a_line(lines, partition):
                    frames.traced(_document(itertools.chain([start], blocks)), self._traces)
                    yield Piece(_Document(), "", False)
                    return
            elif start.strip(f"{_PADDING}\r\n"):
                head += self._read_header(lines, partition)
                self._is_first = False
            like = _Text(text.encoding, "{" if is_json else self._header, head)
            for block in itertools.chain([start[len(head) :]], blocks):
                spans = list(_lines_with(pattern, block))
                marked = [block[first:end] for first, end in spans]
                found = (self._add_json if is_json else self._add_cells)(marked, partition)
                edges = [0, *itertools.chain(*itertools.compress(spans, are_canaries(found))), len(block)]
                rows = "".join(block[first:end] for first, end in zip(edges[::2], edges[1::2], strict=True))
                yield Piece(like, rows, not rows or rows.isspace())

    def _read_header(self, lines: list[str], partition: dict[str, str]) -> str:
        """The lines that end with the header: the widest that names the groups. No error quotes what may be a row."""
        wanted = {name.casefold() for name in self._design.group} - {name.casefold() for name in partition}
        usual, headers = dialect_of("".join(lines), padded=True), []
        for number, line in enumerate(lines if wanted else lines[:1], 1):
            for dialect in (usual, dialect_of(line, padded=True)):
                names = _record(line.lstrip("#"), dialect) or []
                has_years = self._is_first and float not in {type(value_of(name)) for name in names}
                is_likely = is_header(names, []) or names == self._names or (has_years and bool(wanted))
                if is_likely and wanted <= {name.casefold() for name in names}:
                    headers.append((number, names, dialect))
        if headers:
            number, self._names, self._dialect = max(headers, key=lambda header: len(header[1]))
            self._header = "".join(lines[:number]).rstrip()
            return "".join(lines[:number])
        first = _record(lines[0], usual)
        has_other_names = first and is_header(first, []) and not self._naming.mentions(lines[0])
        if not self._names:
            if has_other_names or not wanted <= {self._design.mark.casefold()}:
                asked = " and ".join(map(repr, sorted(wanted)))
                raise DpwatchError(f"the release has no column {asked}, which `group` names, or it has no header")
            self._dialect = usual
        elif not any(len(_record(line, self._dialect) or ()) == len(self._names) for line in lines):
            raise DpwatchError("it has no header, and its rows do not fit the columns of the part before it")
        return ""

    def _add_cells(self, lines: list[str], partition: dict[str, str]) -> NDArray[np.int64]:
        records = [_record(line, self._dialect) or [] for line in lines]
        self._names = self._names or self._names_by_place(records, partition)
        names = distinct(self._names)
        is_whole = [0 < len(names) <= len(cells) and not any(cells[len(names) :]) for cells in records]
        found, rows = self._no_canaries(lines, is_whole), list(itertools.compress(records, is_whole))
        if not rows:
            return found
        needed = self._traces.needed([*names, *partition])
        columns: dict[str, Any] = {name: [value] * len(rows) for name, value in partition.items()}
        columns |= dict(zip(names, zip(*rows, strict=False), strict=False))
        found[is_whole] = own = self._naming.find(columns[needed[self._design.mark]])
        columns = {name: list(itertools.compress(columns[name], own != REAL)) for name in needed.values()}
        counted = [needed[name] for name in needed if name not in self._design.group]
        numbers = _numbers([columns[name] for name in counted], self._dialect.delimiter)
        self._traces.add(columns | dict(zip(counted, numbers, strict=True)))
        return found

    def _names_by_place(self, records: list[list[str]], partition: dict[str, str]) -> list[str]:
        """With no header, the group is the column that holds a canary's name."""
        mark = self._design.mark
        for cells in records:
            places = np.flatnonzero(are_canaries(self._naming.find(cells))).tolist()
            if len(places) == 1 or mark.casefold() in map(str.casefold, partition):
                return [mark if [place] == places else f"column {place + 1}" for place in range(len(cells))]
        return []

    def _has_a_row_a_line(self, lines: list[str], partition: dict[str, str]) -> bool:
        rows = [_json_row(line) for line in lines if line.strip()]
        keys = (_field(partition | row, self._design.mark) for row in rows if row is not None)
        return bool(rows) and rows[0] is not None and any(isinstance(key, str | int | float) for key in keys)

    def _add_json(self, lines: list[str], partition: dict[str, str]) -> NDArray[np.int64]:
        records = list(map(_json_row, lines))
        is_whole = [record is not None for record in records]
        found, rows = self._no_canaries(lines, is_whole), [partition | row for row in records if row is not None]
        found[is_whole] = own = self._naming.find([_field(row, self._design.mark) for row in rows])
        if marked := list(itertools.compress(rows, own != REAL)):
            frames.traced(marked, self._traces)
        return found

    def _no_canaries(self, lines: list[str], is_whole: list[bool]) -> NDArray[np.int64]:
        """What is found in lines that are not whole rows. Raises `DpwatchError` if one of them names a canary."""
        if any(not whole and self._naming.mentions(line) for line, whole in zip(lines, is_whole, strict=True)):
            raise DpwatchError(
                "a line with a canary's name is not one whole row: it is cut off, has a line break in a cell, "
                "or does not fit the header"
            )
        return np.full(len(lines), REAL, np.int64)


def clue(design: Design) -> str:
    """A pattern that any canary's key or lookalike holds, in lower case. JSON may put a backslash before a slash."""
    if not design.whole:
        return re.escape(max(design.prefix.lower().split("/"), key=len))
    low, high = design.reserved
    digits = len(str(min(abs(low), abs(high)))) if low * high > 0 else 1
    return rf"(?:^|[^0-9.])(?:[0-9]{{{digits}}}|[0-9][0-9.]*e\+?[0-9])"


def _blocks(text: TextIO) -> Iterator[str]:
    """Whole lines, many at a time."""
    while block := text.read(_BLOCK_CHARS):
        block += text.readline(_MOST_LINE_CHARS)
        if len(block) == _BLOCK_CHARS + _MOST_LINE_CHARS:
            raise DpwatchError(f"a line is over the limit of {_MOST_LINE_CHARS:,} characters")
        if "\0" in block:
            raise DpwatchError("this is not CSV, Parquet or JSON")
        if text.buffer.tell() > max(_ANY_GZIP_BYTES, _MOST_GZIP_RATIO * os.lseek(text.fileno(), 0, os.SEEK_CUR)):
            raise DpwatchError(f"the file unpacks to over {_MOST_GZIP_RATIO} times its size; unpack it first")
        yield block


def _lines_with(pattern: re.Pattern[bytes], block: str) -> Iterator[tuple[int, int]]:
    """Where each line with a match starts and ends."""
    plain, end = block.encode("ascii", "replace").lower(), 0  # a byte for each character
    for match in pattern.finditer(plain):
        if (last := match.end() - 1) >= end:
            first = max(end, plain.rfind(b"\n", end, last) + 1)
            first = max(first, plain.rfind(b"\r", first, last) + 1)
            end = _REST_OF_LINE.match(plain, last).end()  # type: ignore[union-attr]
            yield first, end


def _record(line: str, dialect: Dialect) -> list[str] | None:
    """The cells of a line, unless its quotation marks show that it is only a part of a row."""
    for quoting, marks in (("doubled", line), ("escaped", line.replace("\\\\", "").replace('\\"', ""))):
        if marks.count('"') % 2 == 0:
            with contextlib.suppress(DpwatchError):
                [row] = cut([line], Dialect(dialect.delimiter, quoting, padded=True))  # type: ignore[arg-type]
                return [cell.strip(_PADDING) for cell in row.cells]
    return None


def _numbers(columns: list[list[str]], delimiter: str) -> Any:
    """Plain numbers are quick to read. Others are read as any table's are, and what is unclear is refused."""
    with contextlib.suppress(ValueError):
        return [np.array([cell or "nan" for cell in cells], float) for cells in columns]
    try:
        return typed(columns, list(range(len(columns[0]))), delimiter)
    except DpwatchError:
        raise DpwatchError("a comma or a point in the numbers is unclear; write them plainly, as 1234.5") from None


def _json_row(line: str) -> dict[str, Any] | None:
    with contextlib.suppress(DpwatchError):
        match json_values(line):
            case [dict() as row]:
                return row
    return None


def _field(row: dict[str, Any], name: str) -> Any:
    return row.get(name, next((row[each] for each in row if each.casefold() == name.casefold()), None))


def _document(blocks: Iterable[str]) -> Any:
    taken: list[str] = []
    for block in blocks:
        taken.append(block)
        if sum(map(len, taken)) > _MOST_JSON_CHARS:
            raise DpwatchError(f"one JSON document may have {_MOST_JSON_CHARS:,} characters; write a row a line")
    values = json_values("".join(taken))
    return values[0] if len(values) == 1 else values
