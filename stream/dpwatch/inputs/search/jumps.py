"""Narrows a path between two distant inputs down to the one step at which the outputs jump."""

import itertools
import math
import random
from collections.abc import Iterator

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.inputs import bases
from dpwatch.inputs.change import Change
from dpwatch.inputs.relations.relation import Path
from dpwatch.inputs.search.readings import Readings, moves_between, pooled, with_spread
from dpwatch.inputs.search.screen import Screen
from dpwatch.inputs.space import Space

_PARTS = 5  # with more than two, a part that jumps stands out from a steady trend in the others
_OUTPUTS = 3  # at a point: the fewest that tell the size of the noise
_CHANCE = 5  # deviations of noise that a difference may owe to chance


def paths(space: Space, rng: random.Random) -> Iterator[tuple[Path, int]]:
    """Each with the outputs to draw at a point: from the smallest input to the largest, from zeros to each bound,
    and then at random. The first comes back ever more rarely with ever more outputs, for a smaller step."""
    domain, path, ends = space.domain, space.relation.path, bases.extremes(space.domain)
    yield from ((path(*both), _OUTPUTS) for both in ends)
    for times in (4**power for power in itertools.count(1)):
        for _ in range(times):
            start = bases.random_base(domain, rng)
            end = bases.random_base(domain, rng) if rng.random() < 0.6 else bases.varied(domain, start, rng)
            yield path(*sorted((start, end), key=len)), _OUTPUTS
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
        groups, names = matrix.reshape(len(cuts), n, -1), (*names, "spread")
        oddness = _oddness(with_spread(groups, groups.mean(axis=1, keepdims=True)), lengths, screen.yardstick.shift)
        odd = [name for name, most in zip(names, oddness.max(axis=0), strict=True) if most > _CHANCE]
        if not odd and followed is None:
            return []
        if odd and followed not in odd:
            followed = rng.choices(odd, [np.log(min(oddness[:, names.index(name)].max(), 1e9)) ** 2 for name in odd])[0]
        if not odd and (followed not in names or high - low > _PARTS**2):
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
