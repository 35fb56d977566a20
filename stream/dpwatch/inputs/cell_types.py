"""What one entry of an input can hold, read from its dtype or from the Python values beside it."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

Row: TypeAlias = tuple[Any, ...]
"""Hashable cells. Every NaN is the object `math.nan`, so that equal rows compare equal."""
Rows: TypeAlias = tuple[Row, ...]
Kind: TypeAlias = Literal["integer", "float", "boolean", "text", "other"]

_KINDS: dict[type, Kind] = {int: "integer", float: "float", bool: "boolean", str: "text"}


@dataclasses.dataclass(frozen=True)
class Opaque:
    """A cell that has parts of its own. It is only ever copied whole."""

    text: str
    value: Any = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return self.text


@dataclasses.dataclass(frozen=True)
class CellType:
    """`low` and `high` limit a number, `width` a text, and `choices` a categorical type."""

    kind: Kind
    name: str
    low: float = -math.inf
    high: float = math.inf
    precision: Any = float
    nullable: bool = True
    width: float = math.inf
    choices: tuple[Any, ...] | None = None
    masked: bool = False

    @property
    def numeric(self) -> bool:
        return self.kind in ("integer", "float")

    @property
    def blank(self) -> Any:
        """What stands for a missing value."""
        return math.nan if self.kind == "float" and not self.masked else None

    @property
    def zero(self) -> Any:
        """None for a type that has none, such as a label."""
        return {"integer": 0, "float": 0.0, "boolean": False}.get(self.kind) if self.choices is None else None

    def nearest(self, number: float) -> Any:
        """The closest number that the type holds."""
        number = min(max(number, self.low), self.high)
        if self.kind == "integer":
            return round(min(max(number, -(2**63)), 2**63 - 1) if isinstance(number, float) else number)
        if self.precision is float or math.isinf(number):
            return float(number)
        largest = float(np.finfo(self.precision).max)
        return float(self.precision(min(max(number, -largest), largest)))

    def after(self, number: float, towards: float) -> Any:
        """The next number that the type holds, in that direction."""
        if self.kind == "integer":
            return number + (1 if towards > number else -1)
        with np.errstate(over="ignore"):
            return float(np.nextafter(self.precision(number), self.precision(towards)))

    def between(self, low: float, high: float) -> "CellType":
        """The type, with no number outside this range. An infinite end stays so."""
        low, high = max(low, self.low), min(high, self.high)
        least, most = (end if abs(end) == math.inf else self.nearest(end) for end in (low, high))
        least = self.after(least, math.inf) if least < low else least
        return dataclasses.replace(self, low=least, high=self.after(most, -math.inf) if most > high else most)

    def holds(self, value: Any) -> bool:
        if self.choices is not None:
            return value in self.choices
        kind = _KINDS.get(type(value))
        if self.numeric:
            whole = self.kind == "float" or kind == "integer" or (kind == "float" and value.is_integer())
            return kind in ("integer", "float") and whole and self.low <= value <= self.high
        return self.kind == "other" or (self.kind == kind and (kind != "text" or len(value) <= self.width))

    def keeps(self, cell: Any) -> bool:
        """Whether an input that is built with this cell has exactly it, and not what a cast made of it."""
        if is_missing(cell):
            return self.nullable or self.masked
        exact = not self.numeric or self.precision is float or self.nearest(cell) == cell
        return exact and (cell == self.zero or self.holds(cell))


def is_missing(cell: Any) -> bool:
    return cell is None or cell is math.nan


def to_cell(value: Any) -> Any:
    if value is np.ma.masked:
        return None
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if isinstance(value, float) and math.isnan(value):
        return math.nan
    try:
        hash(value)
    except TypeError:
        return Opaque(repr(value), value)
    return value


def from_cell(cell: Any) -> Any:
    return copy.deepcopy(cell.value) if type(cell) is Opaque else cell


def type_of_cells(cells: Sequence[Any]) -> CellType:
    """The type of plain Python values. Whole numbers beside floats are floats."""
    kinds = {_KINDS.get(type(cell), "other") for cell in cells if not is_missing(cell)}
    if kinds == {"integer", "float"} or (kinds <= {"integer"} and math.nan in cells):
        kinds = {"float"}
    kind = kinds.pop() if len(kinds) == 1 else "other"
    return CellType(kind, kind)


def type_of_dtype(dtype: np.dtype[Any], cells: Sequence[Any]) -> CellType:
    if dtype.kind in "iu":
        return CellType("integer", dtype.name, int(np.iinfo(dtype).min), int(np.iinfo(dtype).max), nullable=False)
    if dtype.kind == "f":
        return CellType("float", dtype.name, precision=float if dtype.itemsize >= 8 else dtype.type)
    if dtype.kind == "U":
        return CellType("text", str(dtype), nullable=not dtype.itemsize, width=dtype.itemsize // 4 or math.inf)
    return dataclasses.replace(type_of_cells(cells), name=dtype.name, nullable=dtype.kind in "OMm")
