"""The values that one column may take, and which of them are worth trying."""

import dataclasses
import functools
import itertools
import math
import random
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from dpwatch.inputs.cell_types import CellType, is_missing, to_cell
from dpwatch.names import label

UNBOUNDED = 2**40
"""How far a number goes where no end is declared: past every 32-bit type, while totals stay exact as floats."""
LIMITS = (2**31, 2**32, 2**24, 2**53, 2**63, 2**15, 2**16, 2**7, 2**8)
"""Where integer types wrap and floats stop holding every whole number, the likeliest to matter first."""
_FAR = 1000  # ranges out. Far enough to dwarf the noise, and still a number that a person can read.
_GRID = 128  # values swept in a range that cannot be listed
_MOST_GROUPS = 400  # more whole numbers than a year has days are taken for amounts
_MOST_SWEPT = 10_000


class ValueKeys(msgspec.Struct, kw_only=True, frozen=True):
    """What a domain says of one entry or column."""

    min: int | float | None = None
    max: int | float | None = None
    values: list[Any] | None = None
    beyond: bool = False
    missing: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Values:
    """The declared values are `listed`, or else the numbers from `low` to `high`. `seen` are those in x."""

    type: CellType
    seen: tuple[Any, ...]
    listed: tuple[Any, ...] = ()
    low: Any
    high: Any
    beyond: bool = False
    missing: bool = False

    @functools.cached_property
    def in_x(self) -> frozenset[Any]:
        return frozenset(self.seen)

    @functools.cached_property
    def typical(self) -> Any:
        return next((cell for cell in self.seen if self.declares(cell)), self.low)

    @functools.cached_property
    def inside(self) -> tuple[Any, ...]:
        """The declared values where faults gather."""
        if self.listed:
            return _distinct([self.high, self.low, *self.listed[:4], *self.listed[-2:]])
        low, high = self.low, self.high
        near = [0, 1, -1, low / 2 + high / 2, low + 1, high - 1, self.type.after(0, 1)]
        near += [sign * (limit - less) for limit in LIMITS[:5] for sign, less in ((1, 1), (1, 0), (-1, 0))]
        return _distinct([high, low, *(self.type.nearest(number) for number in near if low <= number <= high)])

    @functools.cached_property
    def outliers(self) -> tuple[Any, ...]:
        """What `beyond` allows. For numbers, the first two are far above and far below."""
        if not self.beyond:
            return ()
        if self.type.choices is not None:
            found: list[Any] = list(self.type.choices[:8])
        elif self.type.numeric:
            low, high = self.low, self.high
            span = high - low or 1
            reach = _FAR * max(abs(low), abs(high), 1)
            numbers = [reach, -reach, high + span, low - span, high + 1, low - 1, math.inf, -math.inf]
            numbers += [sign * size for size in (2**31, 2**53, 1e308) for sign in (1, -1)]
            found = [self.type.nearest(number) for number in numbers]
        elif self.type.kind == "text":
            known = str(self.typical)
            found = [*itertools.islice(self.new_labels(), 2), "", known.swapcase(), f"{known} ", "é✓", "x" * 300]
            found = [text for text in found if len(text) <= self.type.width]
        else:
            found = [False, True] * (self.type.kind == "boolean")
        return _distinct([value for value in found if not self.declares(value)])

    @property
    def blanks(self) -> tuple[Any, ...]:
        return _distinct([self.type.blank, *filter(is_missing, self.seen)]) if self.missing else ()

    @functools.cached_property
    def every(self) -> Sequence[Any]:
        """Each declared value, or an even sample if there are too many."""
        if self.listed:
            return self.listed[:_MOST_SWEPT]
        few = self.type.kind == "integer" and self.high - self.low < _MOST_SWEPT
        return range(self.low, self.high + 1) if few else _distinct(self.spread(_GRID))

    @property
    def groups(self) -> bool:
        """Whether rows might be grouped by this column."""
        return bool(self.listed) or (self.type.kind == "integer" and self.high - self.low < _MOST_GROUPS)

    @property
    def open(self) -> bool:
        """Whether it takes any number of new labels."""
        return self.beyond and self.type.kind == "text" and self.type.choices is None

    def declares(self, cell: Any) -> bool:
        return cell in self._members if self.listed else self.type.holds(cell) and self.low <= cell <= self.high

    def spread(self, count: int, new: bool = False) -> list[Any]:
        """`count` values, as many of them different as can be. With `new`, new labels if `beyond` allows any."""
        if self.listed:
            labels = list(itertools.islice(self.new_labels(), count * (new and self.open)))
            values: Sequence[Any] = labels or self.listed
        elif self.type.kind == "integer" and self.high - self.low < count:
            values = range(self.low, self.high + 1)
        else:
            values = [self.within(float(f"{self._part(step / max(count - 1, 1)):.6g}")) for step in range(count)]
        return list(itertools.islice(itertools.cycle(values), count))

    def unseen(self, count: int) -> list[Any]:
        """Up to `count` groups that x does not have."""
        groups = self.new_labels() if self.open else reversed(self.every if self.groups else ())
        return list(itertools.islice((group for group in groups if group not in self.in_x), count))

    def drawn(self, rng: random.Random, odd: float) -> Any:
        """Any value. With probability `odd` it is an outlier or missing, if the domain has those."""
        if (self.outliers or self.blanks) and rng.random() < odd:
            return rng.choice(rng.choice([group for group in (self.outliers, self.blanks) if group]))
        style = rng.random()
        if style < 0.5:
            return rng.choice(self.inside[:2] if style < 0.3 else self.inside)
        if self.listed:
            return rng.choice(self.listed)
        if style < 0.6:
            return self.typical
        if style < 0.8:
            return self._part(rng.random())
        size = 2 ** rng.uniform(-4, math.log2(max(abs(self.low), abs(self.high), 1)))
        return self.within(rng.choice((size, -size)))

    def within(self, number: float) -> Any:
        """The number in the declared range that is nearest."""
        return min(max(self.type.nearest(number), self.low), self.high)

    def can_move(self, cell: Any) -> bool:
        free = self.beyond and not self.listed and self.type.holds(cell) and abs(cell) != math.inf
        return self.type.numeric and (free or self.declares(cell))

    def moved(self, cell: Any, by: float) -> Any:
        """The value that is furthest from `cell` in that direction, and at most that far."""
        if not self.can_move(cell):
            return cell
        if self.listed:
            near = [value for value in self.listed if min(0, by) <= value - cell <= max(0, by)]
            return max(near) if by > 0 else min(near)
        new = cell + (int(by) if self.type.kind == "integer" else by)
        new = self.type.nearest(new) if self.beyond else self.within(new)
        return self.type.after(new, cell) if abs(new - cell) > abs(by) else new

    def new_labels(self) -> Iterator[str]:
        """Texts that are neither declared nor in x, while the type has room for them."""
        known, prefix = {*self.seen, *self.listed}, "new-" * (self.type.width > 8)
        labels = (f"{prefix}{number}" for number in itertools.count(1))
        return (text for text in itertools.takewhile(lambda t: len(t) <= self.type.width, labels) if text not in known)

    @functools.cached_property
    def _members(self) -> frozenset[Any]:
        return frozenset(self.listed)

    def _part(self, share: float) -> Any:
        return self.within(self.low * (1 - share) + self.high * share)


def values_of(keys: ValueKeys | None, kind: CellType, cells: Sequence[Any]) -> Values:
    """A column that is not described keeps to its `cells`. Raises `ValueError` if they contradict the keys."""
    seen = _distinct(cells)
    present = [cell for cell in seen if not is_missing(cell)]
    if keys is None:
        return dataclasses.replace(_listed(kind, seen, present or seen), missing=kind.blank in seen)
    if keys.missing and not kind.keeps(kind.blank):
        raise ValueError(f"`missing` is true, but x holds {kind.name}, which has no missing value; make it floats")
    if len(present) < len(seen) and not (keys.missing or kind.masked):
        raise ValueError("x has a missing value; add `missing = true`, or fill it in")
    ends = [end for end in (keys.min, keys.max) if end is not None]
    if ends and keys.values is not None:
        raise ValueError("give `values`, or `min` and `max`, but not both")
    if ends and not kind.numeric:
        example = label(repr(present[0])) if present else "no value at all"
        raise ValueError(f"`min` and `max` are for numbers, but x has {example}; list `values` instead")
    if keys.values is not None:
        values = _listed(kind, seen, [_as(kind, to_cell(value)) for value in keys.values])
    elif kind.numeric:
        values = _ranged(keys, kind, seen)
    else:
        values = _listed(kind, seen, [False, True] if kind.kind == "boolean" else present or seen)
    for cell in present:
        if not (keys.beyond or values.declares(cell) or (kind.kind == "float" and cell in map(kind.nearest, ends))):
            where = "not among `values`" if keys.values is not None else f"outside [{values.low:g}, {values.high:g}]"
            raise ValueError(f"x has {label(repr(cell))}, which is {where}; widen the domain, or add `beyond = true`")
    if kind.choices is not None:
        values = _listed(kind, seen, [choice for choice in kind.choices if values.declares(choice)])
    return dataclasses.replace(values, beyond=keys.beyond, missing=keys.missing)


def _as(kind: CellType, value: Any) -> Any:
    if is_missing(value):
        raise ValueError("`values` lists a missing value; say `missing = true` instead")
    if not kind.holds(value):
        raise ValueError(f"`values` lists {label(repr(value))}, which does not fit the {kind.name} entries of x")
    return kind.nearest(value) if kind.numeric else value


def _listed(kind: CellType, seen: tuple[Any, ...], listed: Sequence[Any]) -> Values:
    if not listed:
        raise ValueError("there is no value to choose from: list `values`, or give an x that has some")
    low, high = (min(listed), max(listed)) if kind.numeric else (listed[0], listed[-1])
    return Values(type=kind, seen=seen, listed=_distinct(listed), low=low, high=high)


def _ranged(keys: ValueKeys, kind: CellType, seen: tuple[Any, ...]) -> Values:
    least = -math.inf if keys.min is None else keys.min
    most = math.inf if keys.max is None else keys.max
    if not least <= most:
        raise ValueError("`min` is above `max`")
    finite = [cell for cell in (*seen, least, most) if not is_missing(cell) and abs(cell) != math.inf]
    reach = max([UNBOUNDED, *map(abs, finite)])
    held = kind.between(max(least, -reach), min(most, reach))
    if held.low > held.high:
        raise ValueError(f"no {kind.name} is from `min` to `max`; write the numbers of x with a decimal point")
    return Values(type=kind, seen=seen, low=held.low, high=held.high)


def _distinct(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(values))
