"""The inputs that a mechanism accepts: the values of each column, the sizes, and who owns a row."""

import dataclasses
import difflib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from dpwatch.inputs.candidates import ValueKeys, Values, values_of
from dpwatch.inputs.cell_types import Row, Rows, is_missing, type_of_cells
from dpwatch.inputs.layouts import Layout
from dpwatch.names import label

BY_PERSON = ("add_remove", "replace", "zero_out")
MOVING = ("one_entry", "every_entry")
MAX_CELLS = 1_000_000
"""No input is made larger than this, whatever `rows` allows."""
CROWD = 256
"""Rows in a crowd: its move stands out from the noise of ten thousand numbers, and a call on it is still quick."""


class Contradiction(ValueError):
    """A key that does not agree with x."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


@dataclasses.dataclass(frozen=True)
class Declared:
    """A `domain` as it is written. `entry` is None where it says nothing of entries."""

    entry: ValueKeys | None
    columns: Mapping[str, ValueKeys]
    rows: tuple[int, int] | None
    any_order: bool = False

    @property
    def described(self) -> list[ValueKeys]:
        return [self.entry] if self.entry else list(self.columns.values())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Domain:
    """Without `sizes`, one input of each pair is as long as the example. Unless `free`, it is the example."""

    example: Rows
    columns: tuple[Values, ...]
    sizes: tuple[int, int] | None
    fewest: int
    most: int
    unit: int | None
    any_id: bool
    """Whether a person may have an id that the unit's column neither declares nor has."""
    free: bool
    any_order: bool
    bounds: tuple[float, float] | None
    single: bool
    by_person: bool
    """Whether neighbours differ by a person's rows."""

    @functools.cached_property
    def traits(self) -> list[int]:
        """The columns that say something about a person: all but the unit."""
        return [index for index in range(len(self.columns)) if index != self.unit]

    @functools.cached_property
    def typical(self) -> Row:
        return tuple(column.typical for column in self.columns)

    def size_near(self, size: int) -> int:
        return min(max(size, self.fewest), self.most)

    def fits(self, x: Rows, x_prime: Rows) -> bool:
        """Whether the sizes of a pair are allowed."""
        if self.sizes:
            return all(self.fewest <= len(side) <= self.most for side in (x, x_prime))
        like_example = len(x) == len(self.example) if self.free else x == self.example
        return like_example and bool(x_prime or not x)

    def keeps(self, rows: Rows) -> bool:
        """Whether these rows come through the cast to the types of x unchanged."""
        by_column = zip(self.columns, zip(*rows, strict=True), strict=False)
        return all(column.type.keeps(cell) for column, cells in by_column for cell in set(cells) - column.in_x)

    def people(self, rows: Rows) -> Sequence[Sequence[int]]:
        """The places of each person's rows."""
        places: dict[Any, list[int]] = {}
        for place, row in enumerate(rows):
            places.setdefault(place if self.unit is None else row[self.unit], []).append(place)
        return list(places.values())

    def populated(self, rows: Sequence[Row], each: int = 1) -> Rows:
        """The rows, given to people who have `each` of them. One id is kept back, for a person to be added."""
        if self.unit is None or not rows:
            return tuple(rows)
        known = self._ids[: max(self.most, len(rows), len(self.columns[self.unit].seen)) + 1]
        ids = itertools.chain.from_iterable(zip(*[known[:-1] or known] * each, strict=True))
        columns: list[Iterable[Any]] = list(zip(*rows, strict=True))
        columns[self.unit] = itertools.cycle(ids)
        return tuple(zip(*columns, strict=False))

    def stranger(self, rest: Rows) -> Any:
        """An id that nobody in `rest` has; None if there is none."""
        return next(iter(self.strangers(rest, 1)), None)

    def strangers(self, rest: Rows, count: int) -> list[Any]:
        """Up to `count` such ids. Where people have no ids, each is None."""
        if self.unit is None:
            return [None] * count
        taken = {row[self.unit] for row in rest}
        return list(itertools.islice((id_ for id_ in self._ids if id_ not in taken), count))

    def copies(self, own: Rows, ids: Iterable[Any]) -> Rows:
        """One person's rows, once for each id."""
        return tuple(row if self.unit is None else with_cell(row, self.unit, id_) for id_ in ids for row in own)

    @functools.cached_property
    def _ids(self) -> list[Any]:
        assert self.unit is not None
        column = self.columns[self.unit]
        known = [cell for cell in (*column.seen, *column.listed) if not is_missing(cell)]
        ids = itertools.chain(dict.fromkeys(known), _new_ids(column, self.any_id))
        return list(itertools.islice(ids, max(self.most, len(column.seen)) + CROWD))


def _new_ids(column: Values, any_id: bool) -> Iterator[Any]:
    kind, known = column.type, {*column.seen, *column.listed}
    if kind.choices is not None:
        return (choice for choice in kind.choices if any_id and choice not in known)
    if kind.kind == "text" and any_id:
        return column.new_labels()
    if not kind.numeric or (column.listed and not any_id):
        return iter(())
    lowest = math.ceil(max(column.low, min(column.seen, default=0)))
    highest = min(kind.high, 2**63 - 1) if any_id else column.high
    numbers = itertools.chain(range(lowest, int(highest) + 1), range(lowest - 1, math.ceil(column.low) - 1, -1))
    return (id_ for id_ in map(kind.nearest, itertools.islice(numbers, MAX_CELLS)) if id_ not in known)


def with_cell(row: Row, column: int, cell: Any) -> Row:
    return (*row[:column], cell, *row[column + 1 :])


def domain_of(
    layout: Layout, declared: Declared | None, unit: str | int | None, bounds: tuple[float, float] | None, relation: str
) -> Domain:
    """Where the `relation` of neighbours moves numbers, they are free to move. Raises `Contradiction`."""
    said, moves = declared or Declared(None, {}, None), relation in MOVING
    if layout.single and (said.rows or said.any_order):
        raise Contradiction(f"domain.{'rows' if said.rows else 'any_order'}", "x is a single value, which has no rows")
    owner = None if unit is None else _unit(layout, unit)
    keys = _keys_by_column(layout, said, owner, moves or bounds is not None, declared is not None)
    if moves and declared is None:  # a number moves however large it is
        keys = {index: ValueKeys(beyond=True, missing=own.missing) for index, own in keys.items()}
    columns = []
    for index, column in enumerate(layout.columns):
        cells, own, kind = [row[index] for row in layout.rows], keys.get(index), column.type
        if not cells and own and kind.kind == "other":  # an empty x has no type, so the keys give it one
            kind = type_of_cells(own.values or [end for end in (own.min, own.max, *(bounds or ())) if end is not None])
        if bounds and own and kind.numeric and index != owner:
            if any(not is_missing(cell) and not bounds[0] <= cell <= bounds[1] for cell in cells):
                raise Contradiction("bounds", f"x has an entry outside [{bounds[0]:g}, {bounds[1]:g}]")
            kind = kind.between(*bounds)
        try:
            columns.append(values_of(own, kind, cells))
        except ValueError as error:
            name = layout.title(index) if column.names else ""
            key = f"domain.columns.{name}" if said.columns else "domain" if declared else "x"
            where = f"in column '{name}', " if name and not said.columns else ""
            raise Contradiction(key, f"{where}{error}") from None
    size = len(layout.rows)
    fewest, most = said.rows or (size, size)
    if not fewest <= size <= most:
        raise Contradiction("domain.rows", f"x has {size:,} rows, which is not from {fewest:,} to {most:,}")
    most = min(most, max(MAX_CELLS // len(columns), size + 1))
    return Domain(
        example=layout.rows,
        columns=tuple(columns),
        sizes=said.rows and (fewest, most),
        fewest=fewest,
        most=most,
        unit=owner,
        any_id=owner not in keys or keys[owner].beyond,
        free=declared is not None,
        any_order=said.any_order,
        bounds=bounds,
        single=layout.single,
        by_person=relation in BY_PERSON,
    )


def _keys_by_column(
    layout: Layout, said: Declared, owner: int | None, any_number: bool, declared: bool
) -> dict[int, ValueKeys]:
    """What is said of entries holds for the numbers of a table, apart from its ids and labels."""
    if said.columns:
        widest_first = sorted(said.columns, key=lambda name: -len(layout.find(name)))
        return {index: said.columns[name] for name in widest_first for index in _find(layout, name, "domain.columns")}
    plain = [index for index, column in enumerate(layout.columns) if index != owner and not column.is_label]
    numbers = [index for index in plain if layout.columns[index].type.numeric]
    if said.entry:
        ranged = said.entry.min is not None or said.entry.max is not None
        return dict.fromkeys((numbers if ranged else None) or plain, said.entry)
    if not layout.columns[0].names and len(layout.columns) == 1 and (declared or not numbers):
        return {0: ValueKeys(missing=not declared and any(is_missing(cell) for (cell,) in layout.rows))}
    gaps = {index: any(is_missing(row[index]) for row in layout.rows) for index in numbers if any_number}
    return {index: ValueKeys(missing=missing) for index, missing in gaps.items()}


def _find(layout: Layout, name: str | int, key: str) -> list[int]:
    if found := layout.find(name):
        return found
    if not layout.columns[0].names:
        raise Contradiction(key, "x has no columns: it takes rows that are all records, or lists, of one shape")
    known = list(map(layout.title, range(len(layout.columns))))
    nearest = difflib.get_close_matches(str(name)[:100], known, n=8, cutoff=0)
    listed = ", ".join(title for title in known if title in nearest) + ", …" * (len(known) > len(nearest))
    raise Contradiction(key, f"x has no column '{label(str(name))}'; it has {listed}")


def _unit(layout: Layout, unit: str | int) -> int:
    index, *others = _find(layout, unit, "unit")
    if others:
        raise Contradiction("unit", f"'{label(str(unit))}' is {1 + len(others)} columns; give the index of one")
    if any(is_missing(row[index]) for row in layout.rows):
        raise Contradiction("unit", f"a row of x has no '{label(str(unit))}', so it belongs to nobody")
    return index
