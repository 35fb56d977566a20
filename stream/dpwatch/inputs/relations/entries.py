"""Neighbours whose numbers are at most `sensitivity` apart: `one_entry` and `every_entry`."""

import itertools
import math
import random
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from dpwatch.inputs import bases
from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.relations.relation import Crowd, Path, Relation, some

_Place: TypeAlias = tuple[Any, ...]  # a row and a column

_PLACES = 10  # that are moved alone: more finds a fault in one entry sooner, and thins the calls


class OneEntry(Relation):
    every = False

    def holds(self, change: Change) -> bool:
        if len(change.before) != len(change.after):
            return False
        moves = list(_differences(change.before, change.after).items())
        columns = self.domain.columns
        return (self.every or len(moves) == 1) and all(
            columns[column].type.numeric and None not in (old, new) and abs(new - old) <= self.sensitivity
            for (_, column), (old, new) in moves
        )

    def edges(self, base: Rows) -> Iterator[Change]:
        """The patterns going up and those going down take turns."""
        both = zip(*(self._patterns(base, sign, lambda *_: "") for sign in (1, -1)), strict=True)
        return (change for _, change in itertools.chain.from_iterable(both))

    def named(self, place: Callable[[int, int], str]) -> Iterator[tuple[str, Change]]:
        return itertools.chain(*(self._patterns(self.domain.example, sign, place) for sign in (1, -1)))

    def around(self, base: Rows) -> Iterator[Change]:
        last = [(len(base) - 1, index) for _, index in self._entries(base[-1:])]
        return (self._moved(base, {place: sign}) for place in last[:2] for sign in (1, -1))

    def watched(self) -> dict[str, Iterator[Change]]:
        domain = self.domain
        ends = {end: domain.populated([bases.row_of(domain, end)] * len(domain.example)) for end in ("high", "low")}
        return {name: self.edges(ends[end]) for name, end in (("above", "high"), ("below", "low"))}

    def drawn(self, base: Rows, rng: random.Random) -> Change:
        places = list(self._entries(base))
        if not self.every:
            places = rng.sample(places, min(len(places), 1))
        up = rng.random()
        return self._moved(base, {place: 1 if rng.random() < up else -1 for place in places})

    def path(self, start: Rows, end: Rows) -> Path:
        """Entries slide a full step at a time: one after another, or all at once."""
        start, columns = bases.cycled(start or end, len(end)), self.domain.columns
        goals = self._entries(end)
        slides = {}
        for place, cell in self._entries(start).items():
            column = columns[place[1]]
            step = int(self.sensitivity) if column.type.kind == "integer" else self.sensitivity
            if step and place in goals and not column.listed and math.isfinite((goals[place] - cell) / step):
                slides[place] = (step if goals[place] > cell else -step), int(abs(goals[place] - cell) // step)

        def point(steps: int) -> Rows:
            rows = list(map(list, start))
            for (row, index), (step, count) in slides.items():
                rows[row][index] = columns[index].moved(rows[row][index], step * min(steps, count))
                steps = steps if self.every else max(steps - count, 0)
            return tuple(map(tuple, rows))

        counts = [count for _, count in slides.values()]
        return Path(max(counts, default=0) if self.every else sum(counts), point)

    def crowd(self, change: Change, times: int) -> Crowd:
        """The entries go on in the same directions, and x's go back, until the first of them meets an end."""
        x, columns = change.x, self.domain.columns
        steps = {place: new - old for place, (old, new) in _differences(x, change.x_prime).items()}

        def room(sign: int) -> float:
            ends = ((columns[i].moved(x[r][i], sign * times * by) - x[r][i]) / by for (r, i), by in steps.items())
            return float(min(map(abs, ends), default=0))

        back, on = room(-1), room(1)
        sides = ({place: far * by / self.sensitivity for place, by in steps.items()} for far in (-back, on))
        low, high = (self._moved(x, signs).x_prime for signs in sides)
        return Crowd(low, high, back + on)

    def across(self, x: Rows, x_prime: Rows) -> list[Change]:
        """Rounding may have made the step a little too long."""
        return [
            self._moved(x, {place: 1 if new > old else -1 for place, (old, new) in _differences(x, x_prime).items()})
        ]

    def _patterns(self, base: Rows, sign: int, name: Callable[[int, int], str]) -> Iterator[tuple[str, Change]]:
        """Those of `every_entry` follow the StatDP benchmark."""
        entries, (way, other) = self._entries(base), ("up", "down")[::sign]
        places = list(entries)
        singles = list(dict.fromkeys(places[:1] + places[-1:])) if self.every else some(entries, _PLACES)
        yield from ((f"{name(*place)} {way}", self._moved(base, {place: sign})) for place in singles)
        if self.every:
            yield f"all {way}", self._moved(base, dict.fromkeys(places, sign))
            for place in singles:
                signs = dict.fromkeys(places, -sign) | {place: sign}
                yield f"{name(*place)} {way}, the rest {other}", self._moved(base, signs)
            signs = dict.fromkeys(places, -sign) | dict.fromkeys(places[: len(places) // 2], sign)
            yield f"half {way}, half {other}", self._moved(base, signs)

    def _entries(self, rows: Rows) -> dict[_Place, float]:
        """The numbers that can move."""
        columns = list(enumerate(self.domain.columns))
        return {(r, i): row[i] for r, row in enumerate(rows) for i, column in columns if column.can_move(row[i])}

    def _moved(self, base: Rows, signs: Mapping[_Place, float]) -> Change:
        rows = {place: list(base[place]) for place in {place for place, _ in signs}}
        for (place, index), sign in signs.items():
            rows[place][index] = self.domain.columns[index].moved(base[place][index], sign * self.sensitivity)
        return Change.between(base, tuple(tuple(rows.get(place, row)) for place, row in enumerate(base)))


class EveryEntry(OneEntry):
    every = True


def _differences(x: Rows, x_prime: Rows) -> dict[_Place, tuple[Any, Any]]:
    return {
        (place, index): (old, new)
        for place, rows in enumerate(zip(x, x_prime, strict=True))
        if rows[0] != rows[1]
        for index, (old, new) in enumerate(zip(*rows, strict=True))
        if old is not new and old != new
    }
