"""A window's outputs, taken apart depth by depth, so that one pass reads a kind of thing off all their parts."""

import functools
import itertools
import math
import struct
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe.reading import tabular
from dpwatch_probe.reading.kinds import (
    BOOLEAN,
    KIND,
    LIST,
    MISSING,
    NUMBER,
    TABLE,
    TEXT,
    TYPE_NAMES,
    number_of,
    type_of,
)
from dpwatch_probe.reading.numeric import Floats, Indices, Mask, Stacked, listed
from dpwatch_probe.sending.batch import Output

LARGE = 1e100
"""Sums and squares of numbers that are clipped to this stay finite."""

EXACT = 2.0**53
"""Whole numbers are exact as floats below this."""

_KIND_OF_CLASS = {kind: KIND[name] for kind, name in TYPE_NAMES.items()}
_NARROW = 32  # up to this many columns, going column by column is quicker
_POSITION_BITS = 32
_FEW_COLUMNS = 12  # of rows whose cells are typed column by column
_TOTALS: dict[str, np.ufunc] = {"sum": np.add, "max": np.fmax, "min": np.fmin}


def coded(labels: Iterable[Hashable]) -> tuple[list[Any], Indices]:
    """The distinct labels in the order met, and which of them each one is."""
    first: dict[Hashable, int] = {}
    firsts = np.fromiter(map(first.setdefault, labels, itertools.count()), np.intp)
    codes = np.zeros(len(firsts), np.intp)
    codes[list(first.values())] = np.arange(len(first))
    return list(first), codes[firsts]


def ranked(numbers: np.ndarray) -> Indices:
    """Each number's rank among the distinct ones."""
    if (
        len(numbers)
        and float(np.ptp(numbers)) < 4 * len(numbers)
        and (numbers == (whole := numbers.astype(np.intp))).all()
    ):
        whole -= whole.min()
        return ((np.bincount(whole) > 0).cumsum() - 1)[whole]  # type: ignore[no-any-return]
    return np.unique(numbers, return_inverse=True)[1]


def some_of_each(codes: Indices) -> Indices:
    """A position at which each code occurs."""
    positions = np.zeros(codes.max(initial=-1) + 1, np.intp)
    positions[codes] = np.arange(len(codes))
    return positions


class Index:
    """Finds labels among the values of a level: the keys that they are held under, or the groups that they are."""

    def __init__(self, labels: list[Any], codes: Indices, positions: Indices) -> None:
        self.labels, self._codes, self._positions = labels, codes, positions
        self._code_of = {label: code for code, label in enumerate(labels)}
        order = (codes.astype(np.uint16) if len(labels) < 2**16 else codes).argsort(kind="stable")  # sorts by radix
        self._sorted = np.append((codes[order] << _POSITION_BITS) + positions[order], -1)

    def find(self, labels: Sequence[Hashable], starts: Indices, ends: Indices) -> tuple[Indices, Indices]:
        """By span of positions and label: the first position that has the label (or −1), and how many have it."""
        bases = np.array([self._code_of.get(label, -1) for label in labels])[:, None] << _POSITION_BITS
        before = self._sorted[:-1].searchsorted(bases + starts)
        counts = self._sorted[:-1].searchsorted(bases + ends) - before
        return np.where(counts > 0, self._sorted[before] - bases, -1).T, counts.T

    def codes(self, positions: Indices) -> Indices:
        """The label at each of these positions, as an index into `labels`."""
        everywhere = len(self._positions) and self._positions[-1] == len(self._positions) - 1
        return self._codes[positions if everywhere else self._positions.searchsorted(positions)]


class Level:
    """Values side by side. The entries of those that are lists or tables make up the level `below`, in order."""

    def __init__(self, listed: list[Output], period: int = 1) -> None:
        """Values that are `period` apart are likely to be of one kind, as the cells of a column are."""
        self.values, self.size, self._period = listed, len(listed), period
        self.groups: dict[tuple[str, ...], Index] = {}
        """Its values as rows, by their key columns."""
        self._totals: dict[str, Floats] = {}
        self._by_column: dict[str, Level] = {}

    @staticmethod
    def of(outputs: Sequence[Output]) -> "Level":
        if isinstance(outputs, Stacked):
            return ArrayLevel(outputs.array)
        return Level(outputs if type(outputs) is list else list(outputs))

    def take(self, index: Indices) -> list[Output]:
        """The values at these positions."""
        return list(map(self.values.__getitem__, index.tolist()))

    def part(self, index: Indices) -> "Level":
        """The level of those values alone."""
        return Level(self.take(index))

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        """Each value's type, as an index into `TYPES`."""
        if self._plain is not None:
            return np.full(self.size, NUMBER, np.uint8)
        if self._strands:
            return np.stack([strand.kinds for strand in self._strands], axis=1).ravel()
        classes = set(map(type, self.values))
        if len(classes) == 1:
            kinds = np.full(self.size, _KIND_OF_CLASS[next(iter(classes))], np.uint8)
        else:
            kinds = np.frombuffer(bytearray(map(_KIND_OF_CLASS.__getitem__, map(type, self.values))), np.uint8)
        if dict in classes:
            sizes = self._sizes if len(classes) == 1 else _sizes(self._where(kinds == TABLE))
            single = np.flatnonzero(kinds == TABLE)[sizes == 1]
            kinds[single] = [KIND[type_of(value)] for value in self.take(single)]
        return kinds

    @functools.cached_property
    def present(self) -> frozenset[int]:
        """The kinds that occur."""
        return kinds_among(self.kinds) if self._plain is None or not self.size else frozenset({NUMBER})

    @functools.cached_property
    def numbers(self) -> Floats:
        """The number that each value is or spells, else NaN."""
        if self._plain is not None:
            return self._plain
        if self._strands:
            return np.stack([strand.numbers for strand in self._strands], axis=1).ravel()
        numbers = np.full(self.size, np.nan)
        if NUMBER in self.present:
            numbers[self.kinds == NUMBER] = _floats(self._where(self.kinds == NUMBER))
        if TEXT in self.present:
            texts = self._where(self.kinds == TEXT)
            spelled = {text: number for text in set(texts) if not math.isnan(number := number_of(text))}
            if spelled:
                numbers[self.kinds == TEXT] = list(map(spelled.get, texts, itertools.repeat(math.nan)))
        for name in ("inf", "-inf"):
            if KIND[name] in self.present:
                numbers[self.kinds == KIND[name]] = float(name)
        return numbers

    @functools.cached_property
    def entries(self) -> Floats:
        """As `numbers`, but within `LARGE`, and with 0 and 1 for booleans."""
        entries = _bounded(self.numbers) if self.present == {NUMBER} else self.numbers.clip(-LARGE, LARGE)
        if BOOLEAN in self.present:
            entries[self.kinds == BOOLEAN] = self._where(self.kinds == BOOLEAN)
        return entries

    @functools.cached_property
    def lengths(self) -> Indices:
        """How many entries each value has in the level below."""
        if self.present <= {LIST, TABLE}:
            return self._sizes
        lengths = np.zeros(self.size, np.intp)
        lengths[self._nested] = _sizes(self._where(self._nested))
        return lengths

    @functools.cached_property
    def starts(self) -> Indices:
        """Where each value's entries start in the level below."""
        return self.lengths.cumsum() - self.lengths  # type: ignore[no-any-return]

    @functools.cached_property
    def below(self) -> "Level":
        nested: Iterable[Any] = self._where(self._nested)
        if TABLE in self.present:
            mixed = LIST in self.present
            nested = (
                (each.values() if type(each) is dict else each for each in nested)
                if mixed
                else map(dict.values, nested)
            )
        width = int(self.lengths[0]) if self.size > _NARROW and self.lengths.min() == self.lengths.max() else 0
        return Level(functools.reduce(list.__iadd__, nested, []), width if 1 < width <= _FEW_COLUMNS else 1)

    @functools.cached_property
    def columns(self) -> dict[int | str, int] | None:
        """If the values are all lists of one length, or tables with the same keys in order: each step's entry."""
        if self.present not in ({LIST}, {TABLE}) or self.lengths.min() < self.lengths.max():
            return None
        if LIST in self.present:
            return {index: index for index in range(self.lengths[0])}
        names = list(self.values[0])
        alike = functools.reduce(list.__iadd__, self.values, []) == names * self.size
        return {name: index for index, name in enumerate(names)} if alike else None

    @functools.cached_property
    def names(self) -> Index:
        """The keys of the level below."""
        tables = self.kinds == TABLE
        positions = np.flatnonzero(np.repeat(tables, self.lengths))
        return Index(*coded(itertools.chain.from_iterable(self._where(tables))), positions)

    def codes(self, columns: tuple[str, ...]) -> Indices:
        """Numbers from 0 that are equal for values which, as rows, hold the same in these columns."""
        each = (self._column(name)._codes for name in columns)
        return functools.reduce(lambda codes, more: ranked(codes * (more.max(initial=0) + 1) + more), each)

    def labels(self, columns: tuple[str, ...], index: Indices) -> list[tuple[Hashable, ...]]:
        """What the rows at these positions hold in these columns; `MISSING` for what could name no group."""
        return list(zip(*(_hashable(self._column(name).take(index)) for name in columns), strict=True))

    def _column(self, name: str) -> "Level":
        if name not in self._by_column:
            self._by_column[name] = self._cut(name)
        return self._by_column[name]

    def _cut(self, name: str) -> "Level":
        offsets = {str(step): offset for step, offset in (self.columns or {}).items()}
        if name in offsets:
            return Level(self.below.values[offsets[name] :: len(offsets)])
        if name == tabular.VALUE and not self.present & {LIST, TABLE}:
            return Level(self.values)
        return Level([tabular.cells_of(row).get(name, MISSING) for row in self.values])

    @functools.cached_property
    def _codes(self) -> Indices:
        numeric = self.size and type(self.take(np.zeros(1, np.intp))[0]) is not str and self.present == {NUMBER}
        if numeric and np.abs(self.numbers).max() < EXACT:
            return ranked(self.numbers)
        try:
            return coded(self.values)[1]
        except TypeError:
            return coded(_hashable(self.values))[1]

    def totals(self, how: str) -> Floats:
        """The "sum", "max" or "min" of the numbers in each value, at any depth; NaN if it holds none."""
        if how not in self._totals:
            self._totals[how] = self._total(how) if self.lengths.any() else np.full(self.size, np.nan)
        return self._totals[how]

    def _total(self, how: str) -> Floats:
        below, entries = self.below, self.below.entries
        if below.present & {LIST, TABLE}:
            entries = np.where(below.lengths > 0, below.totals(how), entries)
        if how != "sum" and self.lengths.min() == self.lengths.max() <= _NARROW:
            return functools.reduce(_TOTALS[how], entries.reshape(self.size, -1).T)
        gaps = how == "sum" and np.isnan(entries).any()
        totals, filled = np.full(self.size, np.nan), self.lengths > 0
        totals[filled] = _TOTALS[how].reduceat(
            np.where(np.isnan(entries), 0, entries) if gaps else entries, self.starts[filled]
        )
        return np.where(np.isnan(self.totals("max")), np.nan, totals) if gaps else totals

    @functools.cached_property
    def _plain(self) -> Floats | None:
        """The values, if they are all numbers."""
        if (floats := _if_all_floats(self.values)) is not None:
            return floats
        try:
            return _packed(msgspec.convert(self.values, list[float]))
        except (msgspec.ValidationError, OverflowError):
            return None

    @functools.cached_property
    def _strands(self) -> list["Level"]:
        return [Level(self.values[at :: self._period]) for at in range(self._period)] if self._period > 1 else []

    @functools.cached_property
    def _sizes(self) -> Indices:
        return _sizes(self.values)

    @functools.cached_property
    def _nested(self) -> Mask:
        return (self.kinds == LIST) | (self.kinds == TABLE)  # type: ignore[no-any-return]

    def _where(self, chosen: Mask) -> list[Output]:
        if chosen.all():
            return self.values
        return list(itertools.compress(self.values, chosen.tobytes())) if chosen.any() else []


class ArrayLevel(Level):
    """The rows of a numeric array. It reads exactly as their lists would."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self._plain = array, None
        self.size, self.groups, self._totals, self._by_column = len(array), {}, {}, {}

    @functools.cached_property
    def values(self) -> list[Output]:  # type: ignore[override]
        return listed(self._array)  # type: ignore[no-any-return]

    def take(self, index: Indices) -> list[Output]:
        return listed(self._array[index])  # type: ignore[no-any-return]

    def part(self, index: Indices) -> Level:
        return ArrayLevel(self._array[index])

    def _cut(self, name: str) -> Level:
        column = tabular.columns_of(self._array).get(name) if self._array.ndim <= 2 else None
        return Level([MISSING] * self.size) if column is None else ArrayLevel(column)

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        array = self._array
        kinds = np.full(self.size, LIST if array.ndim > 1 else BOOLEAN if array.dtype == bool else NUMBER, np.uint8)
        if array.ndim == 1 and array.dtype.kind == "f" and not np.isfinite(array).all():
            for name, test in (("nan", np.isnan), ("inf", np.isposinf), ("-inf", np.isneginf)):
                kinds[test(array)] = KIND[name]
        return kinds

    @functools.cached_property
    def numbers(self) -> Floats:
        plain = self._array.ndim == 1 and self._array.dtype != bool
        return self._array.astype(float, copy=False) if plain else np.full(self.size, np.nan)

    @functools.cached_property
    def entries(self) -> Floats:
        return self._array.astype(float) if self.present == {BOOLEAN} else _bounded(self.numbers)

    @functools.cached_property
    def lengths(self) -> Indices:
        return np.full(self.size, self._array.shape[1] if self._array.ndim > 1 else 0)

    @functools.cached_property
    def below(self) -> Level:
        return ArrayLevel(self._array.reshape(-1, *self._array.shape[2:])) if self._array.ndim > 1 else Level([])


def kinds_among(kinds: np.ndarray) -> frozenset[int]:
    """Which kinds occur."""
    if kinds.size and kinds.min() == kinds.max():
        return frozenset({int(kinds.flat[0])})
    return frozenset(np.flatnonzero(np.bincount(kinds.ravel())).tolist())


def _hashable(cells: list[Output]) -> list[Hashable]:
    if {list, dict} & set(map(type, cells)):
        return [MISSING if type(cell) in (list, dict) else cell for cell in cells]
    return cells


def _bounded(numbers: Floats) -> Floats:
    return numbers if -LARGE <= numbers.min() <= numbers.max() <= LARGE else numbers.clip(-LARGE, LARGE)


def _sizes(nested: list[Output]) -> Indices:
    return np.fromiter(map(len, nested), np.intp, len(nested))


def _if_all_floats(values: list[Output]) -> Floats | None:
    """MessagePack writes a float as a tag and its eight bytes, and is the quickest way to check and copy them."""
    size = len(values)
    if size < 16 or type(values[0]) is not float or type(values[-1]) is not float:
        return None
    try:
        encoded, start = msgspec.msgpack.encode(values), 3 if size < 2**16 else 5
    except (TypeError, ValueError, OverflowError):
        return None
    return np.ndarray(size, ">f8", encoded, start + 1, 9).astype(float) if encoded[start::9] == b"\xcb" * size else None


def _packed(numbers: list[Output]) -> Floats:
    """Twice as quick as NumPy's own conversion."""
    return np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers))


def _floats(numbers: list[Output]) -> Floats:
    try:
        return _packed(numbers)
    except (OverflowError, struct.error):
        return np.array(list(map(number_of, numbers)))
