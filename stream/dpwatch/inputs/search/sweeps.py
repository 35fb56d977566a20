"""Calls the mechanism at every size, category and count of a person's rows, to find the odd one out."""

import collections
import functools
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.inputs import bases
from dpwatch.inputs.cell_types import Row, Rows
from dpwatch.inputs.domain import Domain, with_cell
from dpwatch.inputs.relations.people import People
from dpwatch.inputs.search.readings import pooled
from dpwatch.inputs.search.screen import Screen
from dpwatch.inputs.space import Space

_SHORTEST, _LONGEST = 12, 10_000  # the edges cover fewer points, and more would take every call
_STRETCH = 128  # points compared with each other
_ALIKE_ROWS = 32  # rows given the swept value, so that what it does stands above the noise
_ODD = 3.5  # times the jump that nine steps in ten stay under
_IDENTICAL = 9  # outputs in a row that suggest there is no noise
_CATEGORY_CALLS, _CATEGORY_PASSES = 5000, 24  # at most, to see one category come out more often than the rest
_RANDOM_ROWS = 256  # for each column past the first: faults that take two values at once
_MOST_COLUMNS = 16


class Sweep:
    """`inputs(point)` lists the input that is called, and then any others that share what is special about it.

    One pass finds an output that is out of line. A second finds one that has no noise.
    """

    def __init__(self, points: Sequence[Any], inputs: Callable[[Any], Iterator[Rows]], passes: int = 2) -> None:
        self.points, self.passes = points, passes
        self.done = 0
        """Points called so far, over all passes."""
        self._inputs = inputs
        self._outputs: dict[Any, list[float]] = collections.defaultdict(list)

    @property
    def left(self) -> int:
        """Points in this pass."""
        return len(self.points) - self.done % len(self.points)

    @property
    def finished(self) -> bool:
        return self.done >= self.passes * len(self.points)

    def step(self, screen: Screen) -> list[Rows]:
        """Go over the next stretch, and return the inputs that stood out."""
        start, size = len(self.points) - self.left, _STRETCH if self.left > 1.5 * _STRETCH else self.left
        self.done += size
        stretch = {point: next(self._inputs(point)) for point in self.points[start : start + size]}
        stretch = {point: rows for point, rows in stretch.items() if screen.space.accepts(rows)}
        if len(stretch) < 4:
            return []
        points = list(stretch)
        odd = [points[index] for index in _outlying(self._call(screen, stretch))] + self._repeating(screen, stretch)
        return [rows for point in dict.fromkeys(odd) for rows in self._inputs(point)]

    def _call(self, screen: Screen, inputs: dict[Any, Rows]) -> Floats:
        readings = screen.readings(list(inputs.values()), 1)
        for point, each in zip(inputs, readings, strict=True):
            self._outputs[point].append(float(each.matrix[0, 0]))
        return pooled(readings).matrix

    def _repeating(self, screen: Screen, stretch: dict[Any, Rows]) -> list[Any]:
        """The point that gives one output most often, if that is far more often than the others do."""
        outputs, same = self._outputs, list(stretch)
        while same := [
            point for point in same if 1 < len(outputs[point]) < _IDENTICAL and len(set(outputs[point])) == 1
        ]:
            if len(same) > 0.6 * len(stretch):
                break
            self._call(screen, {point: stretch[point] for point in same})
        always = [point for point in stretch if outputs[point].count(outputs[point][0]) >= _IDENTICAL]
        passes = min(len(outputs[point]) for point in stretch)
        if always and passes < _IDENTICAL:
            return always[:2]
        counts = {point: max(collections.Counter(outputs[point][-passes:]).values()) for point in stretch}
        most, usual = max(counts, key=counts.__getitem__), float(np.median(list(counts.values())))
        return [most] if counts[most] > 1 + usual + 2 * usual**0.5 else []


def _outlying(matrix: Floats) -> list[int]:
    """The point at the oddest step, if it is odd. A whole number among noisy ones is odd too."""
    steps = np.diff(np.hstack([matrix, matrix % 1 == 0]), axis=0)
    jumps = np.abs(steps - np.median(steps, axis=0))
    oddness = jumps / (np.quantile(jumps, 0.9, axis=0) + 0.01 * jumps.mean(axis=0) + 1e-100)
    step, column = map(int, np.unravel_index(oddness.argmax(), oddness.shape))
    if oddness[step, column] < _ODD:
        return []
    before, _, after = np.pad(oddness[:, column], 1, constant_values=1)[step : step + 3]
    return [step if before > after or (not step and after < _ODD) else step + 1]


def sweeps(space: Space, rng: random.Random) -> list[Sweep]:
    domain, found = space.domain, []
    loud = tuple(each.outliers[0] if each.outliers and not each.listed else each.high for each in domain.columns)
    for index in sorted(domain.traits, key=lambda index: not domain.columns[index].listed)[:_MOST_COLUMNS]:
        values = domain.columns[index]
        passes = min(max(_CATEGORY_CALLS // len(values.listed), 2), _CATEGORY_PASSES) if values.listed else 2
        found.append(Sweep(values.every, functools.partial(_with_value, domain, loud, index), passes))
    mixed = _RANDOM_ROWS * min(len(domain.traits) - 1, 4)
    rows = dict.fromkeys(bases.random_row(domain, rng, 0.6) for _ in range(mixed))
    found.append(Sweep(list(rows), functools.partial(_with_row, domain), 1))
    sizes = range(max(domain.fewest, 1), domain.most + 1)[:_LONGEST]
    found.append(Sweep(sizes, functools.partial(_of_size, domain, loud)))
    if isinstance(space.relation, People) and domain.sizes:
        counts = range(1, space.relation.most_rows + 1)[:_LONGEST]
        found.append(Sweep(counts, functools.partial(_with_person, domain, loud)))
    return [sweep for sweep in found if len(sweep.points) >= _SHORTEST]


def _with_value(domain: Domain, loud: Row, index: int, value: Any) -> Iterator[Rows]:
    row = with_cell(loud, index, value)
    yield domain.populated([row] * domain.size_near(_ALIKE_ROWS))
    yield from _with_row(domain, row)


def _with_row(domain: Domain, row: Row) -> Iterator[Rows]:
    yield domain.populated([*domain.example[:-1], row])


def _of_size(domain: Domain, loud: Row, size: int) -> Iterator[Rows]:
    yield domain.populated((bases.row_of(domain, "high"),) * (size - 1) + (loud,))


def _with_person(domain: Domain, loud: Row, count: int) -> Iterator[Rows]:
    assert domain.unit is not None
    others = bases.resized(domain, min(len(domain.example), domain.most - count))
    yield others + (with_cell(loud, domain.unit, domain.stranger(others)),) * count
