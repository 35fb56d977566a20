"""Cuts delimited text into cells, as they were written. No error here quotes the text."""

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from dpwatch.errors import DpwatchError
from dpwatch.files.spelling import is_number

MAX_COLUMNS = 100_000
SAMPLE_ROWS = 200
ONE_COLUMN = "\0"
_DELIMITERS = "\t;,|\x01"  # a tie goes to the earlier, as the later ones also occur inside cells. The last is Hive's.
_NEARLY = 0.8  # of the best delimiter's share of even rows. Titles spoil a few rows for the right one.
_BACKSLASH = re.compile(r'(\\["\\])|\\')
_LONG_LINE = re.compile(rf"(?m)^.{{{MAX_COLUMNS}}}")
Quoting = Literal["doubled", "escaped", "loose", "none"]


class Dialect(NamedTuple):
    """A quotation mark in a quoted cell is "doubled", or "escaped" by a backslash as Spark does it.

    "loose" lets text follow the closing mark, and with "none" the marks are plain text, as Hive has them.
    """

    delimiter: str = ","
    quoting: Quoting = "doubled"
    padded: bool = False
    """Whether spaces after a delimiter are skipped."""


class Row(NamedTuple):
    """The numbers of its first and its last line, and its cells."""

    line: int
    last: int
    cells: list[str]


def cut(lines: Iterable[str], dialect: Dialect, first_line: int = 1) -> Iterator[Row]:
    """`lines` keep their ends. Raises `DpwatchError`."""
    delimiter, quoting, padded = dialect
    if delimiter == " ":
        lines = (line.removeprefix("# ").strip() for line in lines)  # NumPy writes its header as a comment
    if quoting == "escaped":  # any other backslash stands for itself
        lines = (_BACKSLASH.sub(lambda found: found[1] or "\\\\", line) for line in lines)
    reader = csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
        escapechar="\\" if quoting == "escaped" else None,
        skipinitialspace=padded or delimiter == " ",
        strict=quoting != "loose",
    )
    line = first_line
    try:
        for cells in reader:
            last = first_line + reader.line_num - 1
            if quoting == "loose" and last > line:
                raise csv.Error
            yield Row(line, last, cells)
            line = last + 1
    except csv.Error as error:
        long = f"a cell is over the limit of {csv.field_size_limit():,} characters, or " * ("limit" in str(error))
        raise DpwatchError(f"line {line}: {long}a quotation mark is never closed") from None


def lines_of(text: str) -> Iterator[str]:
    """With their ends. Unlike `str.splitlines`, only a line feed or a carriage return ends one."""
    return (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))


def refuse_wide(text: str) -> None:
    """Raises `DpwatchError` if a line has too many cells. The start of a file is enough to ask about."""
    for number, line in enumerate(lines_of(text) if _LONG_LINE.search(text) else (), 1):
        if len(line) >= MAX_COLUMNS and (max(map(line.count, _DELIMITERS)) or len(line.split()) - 1) >= MAX_COLUMNS:
            raise DpwatchError(f"line {number} is over the limit of {MAX_COLUMNS:,} columns")


def dialect_of(text: str, *, padded: bool = False) -> Dialect:
    """The one that cuts the most rows into the same number of cells. Raises `DpwatchError`.

    The first rows show the delimiter. The quoting may show only in the last row, so give all the text that is at hand.
    """
    start = "".join(itertools.islice(filter(str.strip, lines_of(text)), SAMPLE_ROWS))
    refuse_wide(start)
    shares = {each: _even_share(start, _quoted(start, each, padded)) for each in _DELIMITERS if each in start}
    last = start.rstrip().replace("\r", "\n").rpartition("\n")[2]
    if best := max(shares.values(), default=0):
        near = [each for each in shares if shares[each] >= _NEARLY * best]
        # Decimal commas also cut rows evenly, and then a title with a comma is no sign against them.
        decimal = any("," in cell and is_number(cell.strip('"')) for cell in last.split(near[0]))
        return _quoted(text, near[0] if decimal or best < 1 else max(near, key=shares.__getitem__), padded)
    spaced = " " in last.strip() and all(map(is_number, last.split())) and not is_number(last.strip())
    return _quoted(text, " " if spaced else ONE_COLUMN, padded)


def _quoted(text: str, delimiter: str, padded: bool) -> Dialect:
    """The quoting that reads the most even rows; the usual one in a tie."""
    if '"' not in text:
        return Dialect(delimiter, "doubled", padded)
    quotings: list[Quoting] = ["doubled", "escaped", "loose"] if '\\"' in text else ["doubled", "loose"]
    if delimiter in "\t\x01" and len(_widths(text, Dialect(delimiter, "none"))) == 1:
        quotings.append("none")
    dialects = (Dialect(delimiter, quoting, padded) for quoting in quotings)
    return max(dialects, key=lambda dialect: max(_widths(text, dialect).values(), default=0))


def _even_share(text: str, dialect: Dialect) -> float:
    widths = _widths(text, dialect)
    count, width = max(zip(widths.values(), widths, strict=True), default=(0, 1))
    return count / widths.total() if width > 1 else 0


def _widths(text: str, dialect: Dialect) -> collections.Counter[int]:
    """How many rows have each number of cells, with one of no cells for a rest that cannot be read."""
    widths: collections.Counter[int] = collections.Counter()
    try:
        widths.update(len(row.cells) for row in cut(lines_of(text), dialect) if row.cells)
    except DpwatchError:
        widths[0] = 1
    return widths
