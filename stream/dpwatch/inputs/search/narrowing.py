"""Finds where on a path the outputs change: by cutting it down to a jump, or else by calling every point."""

import collections
import itertools
import math
import random

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.relations.relation import Path
from dpwatch.inputs.search.readings import Readings, moves_between, pooled, with_spread
from dpwatch.inputs.search.screen import Screen

_PARTS = 5  # with more than two, a part that jumps stands out from a steady trend in the others
_OUTPUTS = 3  # at a point: the fewest that tell the size of the noise
_CHANCE = 5  # deviations of noise that a difference may owe to chance
_STRETCH = 128  # points of a sweep that are compared with each other
_ODD = 3.5  # times the jump that nine steps in ten stay under
_IDENTICAL = 9  # outputs in a row that suggest there is no noise


def at_jump(path: Path, effort: int, screen: Screen, rng: random.Random) -> list[Change]:
    """The pairs at a step where some part of the output moves too fast or breaks its trend; none if none does."""
    low, high, followed, n = 0, path.length, None, effort * _OUTPUTS
    known: dict[int, Readings] = {}
    if high < 2 or 2 * n * _PARTS**2 > screen.left:
        return []
    while high - low > 1:
        cuts = sorted({low + (high - low) * part // _PARTS for part in range(_PARTS + 1)})
        points = _callable(path, [cut for cut in cuts if cut not in known], screen)
        known |= zip(points, screen.readings(list(points.values()), n), strict=True)
        if len(cuts := [cut for cut in cuts if cut in known]) < 3:
            return []
        names, matrix = pooled([known[cut] for cut in cuts])
        groups, names = matrix.reshape(len(cuts), n, -1), (*names, "spread", "order of spread")
        groups = with_spread(groups, groups.mean(axis=1, keepdims=True))
        groups = np.dstack([groups, np.log(groups[..., -1] + 1e-9)])
        oddness = _oddness(groups, np.diff(np.array(cuts, float))[:, None], screen.yardstick.shift)
        odd = {name: most for name, most in zip(names, oddness.max(axis=0), strict=True) if most > _CHANCE}
        if odd and followed not in odd:
            [followed] = rng.choices(list(odd), [math.log(min(most, 1e9)) ** 2 for most in odd.values()])
        if followed not in names:
            return []
        part = int(oddness[:, names.index(followed)].argmax())
        low, high = cuts[part : part + 2]
    relation, ends = screen.space.relation, (path.point(low), path.point(high))
    return [*relation.across(*ends), *itertools.islice(relation.around(ends[1]), 1)]


def _oddness(groups: Floats, lengths: Floats, allowed: float) -> Floats:
    """By part and column, in deviations of noise: how much more it moves than the claim allows, or than the rest do."""
    moves, sharpness = moves_between(groups), math.sqrt(groups.shape[1] / _OUTPUTS)
    steep: Floats = sharpness * (np.abs(moves) - allowed * lengths)
    if steep.max() > _CHANCE:
        return steep
    return sharpness * np.abs(moves - np.median(moves / lengths, axis=0) * lengths)


def _callable(path: Path, steps: list[int], screen: Screen) -> dict[int, Rows]:
    points = {step: path.point(step) for step in steps}
    return {step: rows for step, rows in points.items() if len(rows) <= screen.most_rows and screen.space.accepts(rows)}


class Sweep:
    """One pass finds an output that is out of line, a second one with no noise, and more one that is too common."""

    def __init__(self, path: Path, passes: int) -> None:
        self.points, self.done = path.length + 1, 0
        self._path, self._passes = path, passes
        self._outputs: dict[int, list[float]] = collections.defaultdict(list)

    @property
    def left(self) -> int:
        """Points in this pass; none after the last."""
        return (self.points - self.done % self.points) * (self.done < self._passes * self.points)

    def step(self, screen: Screen) -> list[Change]:
        """Go over the next stretch, and return the pairs around the points that stood out."""
        start, size = self.points - self.left, _STRETCH if self.left > 1.5 * _STRETCH else self.left
        self.done += size
        if len(stretch := _callable(self._path, list(range(start, start + size)), screen)) < 4:
            return []
        odd = [list(stretch)[index] for index in _outlying(self._call(screen, stretch))]
        odd += self._repeating(screen, stretch)
        return [change for point in dict.fromkeys(odd) for change in screen.space.relation.around(stretch[point])]

    def _call(self, screen: Screen, inputs: dict[int, Rows]) -> Floats:
        readings = screen.readings(list(inputs.values()), 1)
        for point, each in zip(inputs, readings, strict=True):
            self._outputs[point].append(float(each.matrix[0, 0]))
        return pooled(readings).matrix

    def _repeating(self, screen: Screen, stretch: dict[int, Rows]) -> list[int]:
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
    usual = min(0.9, 1 - 3 / len(jumps))  # the two steps at an odd point must not be among the usual ones
    oddness = jumps / (np.quantile(jumps, usual, axis=0) + 0.01 * jumps.mean(axis=0) + 1e-100)
    step, column = map(int, np.unravel_index(oddness.argmax(), oddness.shape))
    if oddness[step, column] < _ODD:
        return []
    before, _, after = np.pad(oddness[:, column], 1, constant_values=1)[step : step + 3]
    return [step if before > after or (not step and after < _ODD) else step + 1]
