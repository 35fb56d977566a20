"""What the cells of a text table spell: numbers in either notation, booleans, gaps or text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.names import label

_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n")),
    **{"true": True, "false": False},
    **{sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("nan", "inf", "infinity")},
}
_SPACERS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_NOTATIONS = {
    mark: re.compile(
        rf"[-+−]?(?:(?:0|[1-9]\d{{0,400}}|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}}){{1,9}})(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d{1,3})?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
"""By decimal mark. Digits after a leading zero, as in a postcode or a string of bits, are no number."""
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _SPACERS)) for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(r"^\((.+)\)$|^(.+)-$")
_NARROWED = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_DRESSING = "$€£¥%()-" + _SPACERS


def is_number(cell: str) -> bool:
    return any(notation.fullmatch(cell) for notation in _NOTATIONS.values())


def is_text(cell: str) -> bool:
    return cell.lower() not in _WORDS and not _is_formatted(cell)


def typed(columns: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str) -> list[list[Any]]:
    """Each cell as what it spells. `lines` are the rows' line numbers. Raises `DpwatchError` rather than guess."""
    distinct = [dict.fromkeys(column) for column in columns]
    marks = [_decimal_marks(cells) for cells in distinct]
    shared = {mark for found in marks for mark in found}
    result = []
    for column, cells, found in zip(columns, distinct, marks, strict=True):
        try:
            mark = _decimal_mark(cells, found, shared, delimiter)
            values = {cell: _value(cell, mark) for cell in cells}
            texts = [cell for cell, value in values.items() if isinstance(value, str)]
            if texts and all(map(_is_formatted, texts)):
                beside_numbers = any(type(value) in (int, float) for value in values.values())
                values |= {cell: _undressed(cell, "".join(found), beside_numbers) for cell in texts}
        except _Ambiguous as error:
            cell, cause = error.args
            raise DpwatchError(f"line {lines[column.index(cell)]}: '{label(cell)}' {cause}") from None
        result.append([values[cell] for cell in column])
    return result


class _Ambiguous(Exception):
    """A cell, and what is unclear about it."""


def _decimal_marks(cells: Iterable[str]) -> dict[str, str]:
    """The decimal marks that some cell cannot do without, each with the first such cell."""
    found: dict[str, str] = {}
    for cell in cells:
        for mark, other in (".,", ",."):
            unproved = mark not in found and (mark in cell or other in cell)
            if unproved and _NOTATIONS[mark].fullmatch(cell) and not _NOTATIONS[other].fullmatch(cell):
                found[mark] = cell
    return found


def _decimal_mark(cells: Iterable[str], found: dict[str, str], shared: set[str], delimiter: str) -> str:
    """By the column's own cells, else by the other columns', else by the delimiter."""
    if len(found) > 1:
        raise _Ambiguous(found[","], f"has a decimal comma, and '{found['.']}' in its column a point; use one of them")
    if len(known := set(found) or shared) == 1:
        return min(known)
    for cell in cells:
        if ("," in cell or ("." in cell and delimiter == ";")) and is_number(cell):
            readings = " or ".join(str(_value(cell, mark)) for mark in ".,")
            raise _Ambiguous(cell, f"may be {readings}; save it with commas between columns and plain numbers (1234.5)")
    return "."


def _value(cell: str, mark: str) -> Any:
    if not _NOTATIONS[mark].fullmatch(cell):
        return _WORDS.get(cell.lower(), cell)
    plain = cell.translate(_TO_PYTHON[mark])
    return int(plain) if plain.lstrip("+-").isdigit() else float(plain)


def _is_formatted(cell: str) -> bool:
    """Whether it is a number under a unit, an accountant's minus or wide digits."""
    return is_number(unicodedata.normalize("NFKC", cell).strip(_DRESSING))


def _undressed(cell: str, mark: str, beside_numbers: bool) -> Any:
    """Wide digits, (3) and 3- are clear among plain numbers. `mark` is their decimal mark, if any has one."""
    plain = _NEGATIVE.sub(r"-\1\2", cell.translate(_NARROWED))
    if not beside_numbers or not _NOTATIONS[mark or "."].fullmatch(plain) or (not mark and set(plain) & set(".,")):
        raise _Ambiguous(cell, "is a formatted number; save the column as plain numbers (-1234.5)")
    return _value(plain, mark or ".")
