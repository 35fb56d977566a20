"""Finds the table in a text file that a person saved: where it starts and ends, and whether it has a header."""

import collections
import itertools
import re
from typing import NamedTuple

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import ONE_COLUMN, SAMPLE_ROWS, Row, cut, dialect_of, lines_of
from dpwatch.files.spelling import is_number, is_text
from dpwatch.files.written import FAILED_CELL, is_header, numbers_below
from dpwatch.names import label

_PADDING = " \t\n\N{NO-BREAK SPACE}\ufeff\u200b"
_MOST_TITLE_ROWS = 20
_MOST_STRAY_GAPS = 5  # or one row in a hundred: more empty rows than that are more likely missing values
_SURELY_NO_FRACTIONS = 100  # of this many fractions, one would start with 0
_SPLIT_NUMBER = re.compile(r"[-+−]?[0-9.]+(?:,([0-9]+(?:[eE][-+]?[0-9]+)?))?")
_NOTE = re.compile(r"#|[\w ]+: ")
_FAILED_CALL = re.compile(r"\w*(error|exception)|failed|timeout", re.I)
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|averages?|avg|means?|overall)\W*[\d.,]*", re.I)
_STATISTIC = re.compile(r"(median|m(in|ax)(imum)?|count|n|st\w*\W*dev\w*|std|sd|var(iance)?)\b", re.I)
_MOST_SUMMARY_ROWS = 5
_UNIT = re.compile(r"[(\[].*[)\]]|\S{0,3}")


class Grid(NamedTuple):
    """Trimmed cells by column, with each row's line number. `names` is None where there is no header."""

    names: list[str] | None
    columns: list[tuple[str, ...]]
    lines: list[int]
    delimiter: str


def grid(text: str) -> Grid:
    """Raises `DpwatchError`, naming the line, where the layout is unclear."""
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    text = re.sub(r"(?m)^(?:[ \N{NO-BREAK SPACE}]+|```\w*)$", "", text)
    declared = re.match(r'"?sep=([^"\n])"?(?=\n)', text)
    text = text[declared.end() :] if declared else text
    dialect = dialect_of(text, padded=True)
    if declared or (dialect.delimiter == "," and _commas_are_decimal(text)):
        dialect = dialect._replace(delimiter=declared[1] if declared else ONE_COLUMN)
    rough = cut(lines_of(text), dialect)
    every = [Row(line, last, [cell.strip(_PADDING) for cell in cells]) for line, last, cells in rough]
    # Tools write a lone missing value as "", to tell it from an empty line.
    rows = [row for row in every if any(row.cells) or row.cells == [""]]
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise DpwatchError("the file is empty")
    start = _start(filled)
    titles, rows = filled[:start], [row for row in rows if row.line >= filled[start].line]
    names = rows.pop(0).cells if _has_header(rows) else None
    if titles and not names and not any(map(is_number, rows[0].cells)):
        raise DpwatchError(f"line {titles[-1].line} may be a title or a row; give the table a header, and no title")
    if names and len(names) > 1:
        rows = [row for row in rows if any(row.cells) and row.cells != names]  # a header recurs in joined files
    if not rows:
        raise DpwatchError("there is a header and no rows")
    _refuse_gaps(every, rows)
    if names:
        _refuse_second_header(rows)
    return _squared(names, rows, dialect.delimiter)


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


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _start(rows: list[Row]) -> int:
    """How many rows of titles stand above the table."""
    widths = collections.Counter(len(row.cells) for row in reversed(rows[:SAMPLE_ROWS]))
    [(width, _)] = widths.most_common(1)
    fullest = max(map(_filled, rows[-SAMPLE_ROWS:]))
    for index, (row, below) in enumerate(itertools.pairwise(rows[: _MOST_TITLE_ROWS + 1])):
        if not any(map(is_text, row.cells)):
            return index
        if fullest > 1:
            heads_an_index = len(row.cells) == width and not row.cells[0] and all(row.cells[1:])
            words_below = _filled(below) > _filled(row) and all(is_text(cell) for cell in below.cells if cell)
            title = (_filled(row) == 1 and not heads_an_index and (words_below or len(row.cells) < width)) or (
                _filled(row) < fullest and (words_below or _filled(below) == 1) and _has_header(rows[index:])
            )
        else:
            gap = below.line > row.line + 1 and rows[-1].line - rows[-2].line == 1
            set_apart = gap or _NOTE.match(row.cells[0])
            over_numbers = not all(is_text(other.cells[0]) for other in rows[-SAMPLE_ROWS:][index + 2 :][-3:])
            over_numbers = over_numbers and not _FAILED_CALL.fullmatch(below.cells[0])
            named = any(map(str.isalnum, below.cells[0]))
            title = (
                named and (set_apart or over_numbers) and _has_header(rows[index:]) and _has_header(rows[index + 1 :])
            )
        if not title:
            return index
    return 0


def _has_header(rows: list[Row]) -> bool:
    return is_header(rows[0].cells, [row.cells for row in rows[1:]])


def _refuse_second_header(rows: list[Row]) -> None:
    """Names or units, such as `kg,%`, come once and stand over numbers. A failed call repeats one word."""
    first, rest = rows[0].cells, [row.cells for row in rows[1:]]
    words = set(filter(is_text, first))
    if len(rest) <= _MOST_SUMMARY_ROWS or any(is_number(cell) or _FAILED_CALL.fullmatch(cell) for cell in first):
        return
    names = len(words) > 1 or all(map(_UNIT.fullmatch, words))
    if names and numbers_below(first, rest) and all(map(words.isdisjoint, rest)):
        raise DpwatchError(f"line {rows[0].line} may be a row of units, or a header under a title; keep one header")


def _refuse_gaps(every: list[Row], rows: list[Row]) -> None:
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


def _squared(names: list[str] | None, rows: list[Row], delimiter: str) -> Grid:
    """Rows as columns, without those that hold nothing."""
    width = len(names or rows[0].cells)
    needed = max(index for index, cell in enumerate(names or rows[0].cells) if cell or not index) + 1
    for line, _, cells in rows:
        if len(cells) < needed or any(cells[width:]):
            raise DpwatchError(f"line {line}: {len(cells)} cell(s), where the table has {needed} column(s)")
    columns = list(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))
    columns += [("",) * len(rows)] * (width - len(columns))
    for row in rows[-2 if width == 1 else -1 :]:  # in a lone column, a summary's name stands above its number
        _refuse_summary(row, columns)
    kept = [index for index in range(width) if any(columns[index]) or (names and names[index])] or [0]
    names = names and [names[index].removeprefix("# ") for index in kept]
    return Grid(names, [columns[index] for index in kept], [row.line for row in rows], delimiter)


def _refuse_summary(row: Row, columns: list[tuple[str, ...]]) -> None:
    """A row that sums up the others has a name that says so, or a word of any language where they have numbers."""
    name, column = next(((cell, column) for cell, column in zip(row.cells, columns, strict=False) if cell), ("", ()))
    if column.count(name) != 1 or not is_text(name) or _FAILED_CALL.fullmatch(name) or FAILED_CELL.fullmatch(name):
        return
    above = column[:-_MOST_SUMMARY_ROWS]
    alone = len(above) > _MOST_SUMMARY_ROWS and not any(map(is_text, above[-SAMPLE_ROWS:])) and name[0].isalpha()
    if _SUMMARY.fullmatch(name) or (alone and (_STATISTIC.match(name) or any(map(is_number, row.cells)))):
        raise DpwatchError(f"line {row.line}: '{label(name)}' looks like a row of totals or averages; remove it")
