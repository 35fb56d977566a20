"""Finds the value of one choice at which the outputs change: by halving where they jump, else by trying each."""

import collections
import functools
import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.inputs import bases
from dpwatch.inputs.cell_types import Row, Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.domain import Domain, with_cell
from dpwatch.inputs.relations.people import People
from dpwatch.inputs.relations.relation import Path
from dpwatch.inputs.search.readings import Readings, moves_between, pooled, with_spread
from dpwatch.inputs.search.screen import Screen
from dpwatch.inputs.space import Space

_PARTS = 5  # with more than two, a part that jumps stands out from a steady trend in the others
_OUTPUTS = 3  # at a point: the fewest that tell the size of the noise
_CHANCE = 5  # deviations of noise that a difference may owe to chance
_SHORTEST, _LONGEST = 12, 10_000  # the edges cover fewer points, and more would take every call
_STRETCH = 128  # points compared with each other
_ALIKE_ROWS = 32  # rows given the swept value, so that what it does stands above the noise
_ODD = 3.5  # times the jump that nine steps in ten stay under
_IDENTICAL = 9  # outputs in a row that suggest there is no noise
_CATEGORY_CALLS, _CATEGORY_PASSES = 5000, 24  # at most, to see one category come out more often than the rest
_RANDOM_ROWS = 256  # for each column past the first: faults that take two values at once
_MOST_COLUMNS = 16


def paths(space: Space, rng: random.Random) -> Iterator[tuple[Path, int]]:
    """Each with the outputs to draw at a point: from the smallest input to the largest, from zeros to each bound,
    and then at random. The first comes back ever more rarely with ever more outputs, for a smaller step."""
    domain, path, ends = space.domain, space.relation.path, bases.extremes(space.domain)
    yield from ((path(*both), _OUTPUTS) for both in ends)
    for times in (4**power for power in itertools.count(1)):
        for _ in range(times):
            yield path(*sorted((bases.random_base(domain, rng) for _ in range(2)), key=len)), _OUTPUTS
        yield path(*ends[0]), _OUTPUTS * times


def steps_of(path: Path, n: int, screen: Screen, rng: random.Random) -> list[Change]:
    """The pairs at a step where some part of the output moves too fast or breaks its trend; none if none does."""
    if 2 * n * _PARTS**2 > screen.left:
        return []
    low, high, followed = 0, path.length, None
    known: dict[int, Readings] = {}
    while high - low > 1:
        cuts = sorted({low + (high - low) * part // _PARTS for part in range(_PARTS + 1)})
        points = {cut: path.point(cut) for cut in cuts if cut not in known}
        points = {cut: rows for cut, rows in points.items() if screen.space.accepts(rows)}
        known |= zip(points, screen.readings(list(points.values()), n), strict=True)
        cuts = [cut for cut in cuts if cut in known]
        if len(cuts) < 3:
            return []
        names, matrix = pooled([known[cut] for cut in cuts])
        lengths = np.array([after - before for before, after in itertools.pairwise(cuts)], float)[:, None]
        groups, names = matrix.reshape(len(cuts), n, -1), (*names, "spread", "order of spread")
        groups = with_spread(groups, groups.mean(axis=1, keepdims=True))
        oddness = _oddness(np.dstack([groups, np.log(groups[..., -1] + 1e-9)]), lengths, screen.yardstick.shift)
        odd = [name for name, most in zip(names, oddness.max(axis=0), strict=True) if most > _CHANCE]
        if odd and followed not in odd:
            followed = rng.choices(odd, [np.log(min(oddness[:, names.index(name)].max(), 1e9)) ** 2 for name in odd])[0]
        if followed not in names:
            return []
        part = int(oddness[:, names.index(followed)].argmax())
        low, high = cuts[part], cuts[part + 1]
    return screen.space.relation.across(path.point(low), path.point(high)) if high > low else []


def _oddness(groups: Floats, lengths: Floats, allowed: float) -> Floats:
    """By part and column, in deviations of noise: how much more it moves than the claim allows, or than the rest do."""
    moves, sharpness = moves_between(groups), math.sqrt(groups.shape[1] / _OUTPUTS)
    steep: Floats = sharpness * (np.abs(moves) - allowed * lengths)
    if steep.max() > _CHANCE:
        return steep
    return sharpness * np.abs(moves - np.median(moves / lengths, axis=0) * lengths)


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
