"""Finds the table in a text file: its delimiter, where it starts, and whether it has a header."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from dpwatch.errors import DpwatchError
from dpwatch.files.spelling import is_number, is_text
from dpwatch.names import label

_DELIMITERS = "\t;,|"  # a tie goes to the earlier, as the later ones also occur inside cells
_ONE_COLUMN = "\0"
_SAMPLE_ROWS = 200
_MOST_TITLE_ROWS = 20
_MOST_STRAY_GAPS = 5  # or one row in a hundred: more empty rows than that are more likely missing values
_SURELY_NO_FRACTIONS = 100  # of this many fractions, one would start with 0
_SPLIT_NUMBER = re.compile(r"[-+−]?[0-9.]+(?:,([0-9]+(?:[eE][-+]?[0-9]+)?))?")
_NOTE = re.compile(r"#|[\w ]+: ")
_FAILED_CELL = re.compile(r"#[A-Z/0]+[!?]")  # as #DIV/0! is
_FAILED_CALL = re.compile(r"\w*(error|exception)|failed|timeout", re.I)
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|averages?|avg|means?|overall)\W*[\d.,]*", re.I)
_STATISTIC = re.compile(r"(median|m(in|ax)(imum)?|count|n|st\w*\W*dev\w*|std|sd|var(iance)?)\b", re.I)
_MOST_SUMMARY_ROWS = 5
_LINE = re.compile(r".*\n|.+")
MAX_COLUMNS = 100_000
_LONG_LINE = re.compile(rf"(?m)^.{{{MAX_COLUMNS},}}")


class Grid(NamedTuple):
    """Trimmed cells by column, with each row's line number. `names` is None where there is no header."""

    names: list[str] | None
    columns: list[tuple[str, ...]]
    lines: list[int]
    delimiter: str


class _Row(NamedTuple):
    line: int
    cells: list[str]


def grid(text: str) -> Grid:
    """Raises `DpwatchError`, naming the line, where the layout is unclear."""
    text, delimiter = _tidied(text)
    delimiter = delimiter or _delimiter(text)
    every = list(_rows(text, delimiter))
    # Tools write a lone missing value as "", to tell it from an empty line.
    rows = [row for row in every if any(row.cells) or row.cells == [""]]
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise DpwatchError("the file is empty")
    start = _start(filled)
    titles, rows = filled[:start], [row for row in rows if row.line >= filled[start].line]
    names = rows.pop(0).cells if _is_header(rows) else None
    if titles and not names and not any(map(is_number, rows[0].cells)):
        raise DpwatchError(f"line {titles[-1].line} may be a title or a row; give the table a header, and no title")
    if names and len(names) > 1:
        rows = [row for row in rows if any(row.cells) and row.cells != names]  # a header recurs in joined files
    if not rows:
        raise DpwatchError("there is a header and no rows")
    _refuse_gaps(every, rows)
    return _squared(names, rows, delimiter)


def refuse_oversized(start: str) -> None:
    """Raises `DpwatchError` if the `start` of a file has too many columns or too long a cell."""
    text, delimiter = _tidied(start)
    with contextlib.suppress(DpwatchError):
        delimiter = delimiter or _delimiter(text.rpartition("\n")[0] or text)
    collections.deque(_cut(text, delimiter or ","), maxlen=0)


def _tidied(text: str) -> tuple[str, str | None]:
    """With plain line ends and empty lines; and the delimiter, if the file declares one."""
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    for long in _LONG_LINE.finditer(text):
        if (max(map(long[0].count, _DELIMITERS)) or len(long[0].split()) - 1) >= MAX_COLUMNS:
            line = text.count("\n", 0, long.start()) + 1
            raise DpwatchError(f"line {line} is over the limit of {MAX_COLUMNS:,} columns; save wider outputs as .npy")
    text = re.sub(r"(?m)^(?:[ \N{NO-BREAK SPACE}]+|```\w*)$", "", text)
    declared = re.match(r'"?sep=(.)"?\n', text)
    return (text[declared.end() - 1 :], declared[1]) if declared else (text, None)


def _cut(text: str, delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each row's first line, last line and cells."""
    spaced = delimiter == " "
    lines = (line[0].strip() if spaced else line[0] for line in _LINE.finditer(text, 2 * (spaced and text[:2] == "# ")))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, reader.line_num, cells
            line = reader.line_num + 1
    except csv.Error:
        cause = f"a cell is over the limit of {csv.field_size_limit():,} characters, or its quotes never close"
        raise DpwatchError(f"line {line}: {cause}") from None


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    unpaired = text.count('"') % 2
    for line, last, cells in _cut(text, delimiter):
        if unpaired and last > line:
            raise DpwatchError(f"line {line}: a quotation mark is never closed")
        yield _Row(line, [cell.strip(" \t\n\N{NO-BREAK SPACE}\ufeff\u200b") for cell in cells])


def _sample(text: str, delimiter: str) -> list[list[str]]:
    """The first rows that hold anything, as far as they can be read."""
    sample: list[list[str]] = []
    with contextlib.suppress(DpwatchError):
        sample += itertools.islice((row.cells for row in _rows(text, delimiter) if any(row.cells)), _SAMPLE_ROWS)
    return sample


def _delimiter(text: str) -> str:
    """The one that cuts the most rows into the same number of cells."""
    agreeing = {}
    for delimiter in _DELIMITERS:
        sample = _sample(text, delimiter)
        widths = collections.Counter(map(len, sample))
        count, width = max(zip(widths.values(), widths, strict=True), default=(0, 1))
        agreeing[delimiter] = count / len(sample) if width > 1 else 0
    best = next(delimiter for delimiter in _DELIMITERS if agreeing[delimiter] >= 0.8 * max(agreeing.values()))
    if agreeing[best]:
        return _ONE_COLUMN if best == "," and _commas_are_decimal(text) else best
    last = _sample(text, " ")[-1:]
    spaced = last and len(last[0]) > 1 and all(map(is_number, last[0])) and not is_number(" ".join(last[0]))
    return " " if spaced else _ONE_COLUMN


def _commas_are_decimal(text: str) -> bool:
    """Whether lines such as 3,5 are one column, and not two."""
    lines = [line for line in map(str.strip, text.split("\n")) if line]
    above = list(itertools.takewhile(lambda line: not _SPLIT_NUMBER.fullmatch(line), lines[:_MOST_TITLE_ROWS]))
    split = [line for line in lines[len(above) :] if "," in line]
    if not split or not all(is_number(line) for line in split):
        return False
    if above:
        return "," not in above[-1]
    fractions = [line.partition(",")[2] for line in split]
    if len(split) < len(lines) or any(len(digits) > 1 and digits[0] == "0" for digits in fractions):
        return True
    if sum(len(digits) > 1 for digits in fractions) >= _SURELY_NO_FRACTIONS:
        return False
    raise DpwatchError(f"'{label(split[0])}' may be one number with a decimal comma, or two; add a header line")


def _filled(row: _Row) -> int:
    return sum(map(bool, row.cells))


def _start(rows: list[_Row]) -> int:
    """How many rows of titles stand above the table."""
    widths = collections.Counter(len(row.cells) for row in reversed(rows[:_SAMPLE_ROWS]))
    [(width, _)] = widths.most_common(1)
    fullest = max(map(_filled, rows[-_SAMPLE_ROWS:]))
    for index, (row, below) in enumerate(itertools.pairwise(rows[: _MOST_TITLE_ROWS + 1])):
        if not any(map(is_text, row.cells)):
            return index
        if fullest > 1:
            heads_an_index = len(row.cells) == width and not row.cells[0] and all(row.cells[1:])
            words_below = _filled(below) > _filled(row) and all(is_text(cell) for cell in below.cells if cell)
            title = (_filled(row) == 1 and not heads_an_index and (words_below or len(row.cells) < width)) or (
                _filled(row) < fullest and (words_below or _filled(below) == 1) and _is_header(rows[index:])
            )
        else:
            gap = below.line > row.line + 1 and rows[-1].line - rows[-2].line == 1
            set_apart = gap or _NOTE.match(row.cells[0])
            over_numbers = not all(is_text(other.cells[0]) for other in rows[-_SAMPLE_ROWS:][index + 2 :][-3:])
            over_numbers = over_numbers and not _FAILED_CALL.fullmatch(below.cells[0])
            title = (set_apart or over_numbers) and _is_header(rows[index:]) and _is_header(rows[index + 1 :])
        if not title:
            return index
    return 0


def _is_header(rows: list[_Row]) -> bool:
    """A header has words that do not come again in their columns, or numbers its columns as pandas does."""
    first, rest = rows[0].cells, [row.cells for row in rows[1:]]
    if any(map(_FAILED_CELL.fullmatch, first)):
        return False
    if len(first) > 1:
        rest = [cells for cells in rest if cells != first] if _numbers_below(first, rest) else rest
    numbering = list(itertools.dropwhile(lambda cell: not cell, first))
    if numbering and numbering == [str(index) for index in range(len(numbering))]:
        whole = all(cell.lstrip("-").isdigit() for cells in rest[:_SAMPLE_ROWS] for cell in cells)
        return len(numbering) < len(first) or (first not in rest and (len(first) > 2 or not whole))
    if not (all(is_text(cell) for cell in first if cell) or _numbers_below(first, rest)) or not any(first):
        return False
    return not any(name and name == cell for cells in rest for name, cell in zip(first, cells, strict=False))


def _numbers_below(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a word stands over a number."""
    return any(
        is_text(name) and is_number(cell) for cells in rest[:3] for name, cell in zip(first, cells, strict=False)
    )


def _refuse_gaps(every: list[_Row], rows: list[_Row]) -> None:
    """Empty rows are skipped, unless they lie scattered like values that are missing."""
    inside = [row for row in every if rows[0].line < row.line < rows[-1].line]
    empty = [
        not any(row.cells) and row.cells != [""] and (bool(row.cells) or len(rows[0].cells) == 1) for row in inside
    ]
    places = [index for index, gap in enumerate(empty) if gap and not (index and empty[index - 1])]
    regular = len({after - before for before, after in itertools.pairwise(places)}) == 1
    if len(places) > max(_MOST_STRAY_GAPS, len(rows) / 100) and not regular:
        raise DpwatchError(
            f"line {inside[places[0]].line}: {sum(empty):,} empty rows may be missing values or only gaps; "
            "write NA in them, or remove them"
        )


def _squared(names: list[str] | None, rows: list[_Row], delimiter: str) -> Grid:
    """Rows as columns, without those that hold nothing."""
    width = len(names or rows[0].cells)
    needed = max(index for index, cell in enumerate(names or rows[0].cells) if cell or not index) + 1
    for line, cells in rows:
        if len(cells) < needed or any(cells[width:]):
            raise DpwatchError(f"line {line}: {len(cells)} cell(s), where the table has {needed} column(s)")
    columns = list(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))
    columns += [("",) * len(rows)] * (width - len(columns))
    for row in rows[-2 if width == 1 else -1 :]:  # in a lone column, a summary's name stands above its number
        _refuse_summary(row, columns)
    kept = [index for index in range(width) if any(columns[index]) or (names and names[index])] or [0]
    names = names and [names[index].removeprefix("# ") for index in kept]
    return Grid(names, [columns[index] for index in kept], [row.line for row in rows], delimiter)


def _refuse_summary(row: _Row, columns: list[tuple[str, ...]]) -> None:
    """A row that sums up the others has a name that says so, or a word of any language where they have numbers."""
    name, column = next(((cell, column) for cell, column in zip(row.cells, columns, strict=False) if cell), ("", ()))
    if column.count(name) != 1 or not is_text(name) or _FAILED_CALL.fullmatch(name) or _FAILED_CELL.fullmatch(name):
        return
    above = column[:-_MOST_SUMMARY_ROWS]
    alone = len(above) > _MOST_SUMMARY_ROWS and not any(map(is_text, above[-_SAMPLE_ROWS:])) and name[0].isalpha()
    if _SUMMARY.fullmatch(name) or (alone and (_STATISTIC.match(name) or any(map(is_number, row.cells)))):
        raise DpwatchError(f"line {row.line}: '{label(name)}' looks like a row of totals or averages; remove it")
