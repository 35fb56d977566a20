"""Keeps running sums for every place of an output, to find where the sides differ without keeping outputs."""

import itertools
import math

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.outputs.features import Feature, Grid, Projection, feature_at, steps_of
from dpwatch.outputs.table import Table
from dpwatch_probe.reading.shifts import Gaps, standing_out

_COUNT, _SUM, _SQUARES, _TIES = range(4)
_SHORTEST_MEMORY = 3000  # outputs a side, or twice the places: fewer would not learn a dense shift, more would lag
_MOST_BINNED = 256  # places: more would make the state large
_BINS, _BIN_WIDTH = 16, 0.6  # in spreads
_FURTHEST = 30.0  # spreads: a further number counts as if it were here, so that one outlier drowns nothing
_TIED_ROWS = 1000  # of each side in a window: sorting is slow
_GLANCE = 128  # rows that tell whether a place's numbers have moved
_CHUNK = 30_000  # numbers that are worked on at once, which then stay in the processor's cache


class PlaceSums(msgspec.Struct):
    """`sums[kind, side, place]` over `n` outputs a side, and `bins[side, place, bin]`, a coarse histogram of each.

    Both are of distances from `origin` in units of `scale`, so that large numbers do not cancel.
    """

    grids: tuple[Grid, ...] = ()
    origin: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(0))
    scale: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(0))
    n: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(0))
    sums: np.ndarray = msgspec.field(default_factory=lambda: np.zeros((4, 2, 0)))
    bins: np.ndarray = msgspec.field(default_factory=lambda: np.zeros((2, 0, _BINS)))

    def add(self, grids: tuple[Grid, ...], table: Table, one_shot: bool) -> None:
        """Take a settled window. Places that were met before keep their sums, unless their numbers have moved far."""
        matrix = table.matrix(grids)
        if grids != self.grids:
            self._move_to(grids)
        self._follow(matrix[:: len(matrix) // _GLANCE + 1])
        kept = 1.0 if one_shot else math.exp(-table.n / max(_SHORTEST_MEMORY, 2 * len(self.n)))
        self.n, self.sums, self.bins = kept * self.n + table.n, kept * self.sums, kept * self.bins
        rows = max(16, _CHUNK // len(self.n))
        for start in range(0, table.size, rows):
            self._count(matrix[start : start + rows], table.weights[:, start : start + rows])
        if not table.merged:
            self.sums[_TIES] += [_ties(side[:_TIED_ROWS]) for side in (matrix[: table.n], matrix[table.n :])]

    def telling(self, most: int) -> list[Feature]:
        """The places that stand out by their mean, spread, absence, repeats or some range, in their own order."""
        gaps, (present, ties) = self._gaps(), self.sums[[_COUNT, _TIES]]
        sizes = np.abs([gaps.shift, gaps.widening, _rate_gap(present, self.n), _rate_gap(ties, self.n)]).max(axis=0)
        if self.bins.size:
            ranges = np.concatenate([self.bins, self.bins.cumsum(axis=-1)], axis=-1)
            sizes = np.maximum(sizes, np.abs(_rate_gap(ranges, self.n[:, None])).max(axis=-1) - 0.5)
        return [feature_at(self.grids, place) for place in standing_out(sizes, most)]

    def projection(self) -> Projection | None:
        """The weighted sum of all places that best tells the sides apart."""
        gaps = self._gaps()
        spreads = np.where(np.isfinite(gaps.spread), gaps.spread, 1.0)
        weights = gaps.direction() * spreads
        if not weights.any():
            return None
        centres = self.origin + gaps.mean * self.scale
        return Projection(self.grids, centres, spreads * self.scale, weights / np.abs(weights).max())

    def _gaps(self) -> Gaps:
        return Gaps.of(*self.sums[:_TIES])

    def _count(self, rows: Floats, weights: Floats) -> None:
        z = ((rows - self.origin) / self.scale).clip(-_FURTHEST, _FURTHEST)
        absent = np.isnan(z)
        self.sums[_COUNT] += weights.sum(axis=1, keepdims=True)
        if absent.any():
            z[absent] = 0
            self.sums[_COUNT] -= weights @ absent
        self.sums[_SUM] += weights @ z
        self.sums[_SQUARES] += weights @ z**2
        if self.bins.size:
            cells = (z / _BIN_WIDTH + _BINS / 2).clip(0, _BINS - 1).astype(np.intp) + _BINS * np.arange(len(self.n))
            for bins, seen in zip(self.bins, weights, strict=True):
                if seen.any():
                    bins += np.bincount(cells.ravel(), np.repeat(seen, len(self.n)), bins.size).reshape(bins.shape)

    def _follow(self, rows: Floats) -> None:
        """Start again at the places that are new, or whose numbers have left their origin and scale."""
        present = ~np.isnan(rows)
        counts = np.maximum(present.sum(axis=0), 1)
        means = rows.sum(axis=0, where=present) / counts
        spreads = np.sqrt(np.square(rows - means).sum(axis=0, where=present) / counts)
        off = (np.abs(rows - self.origin) > 4 * self.scale).sum(axis=0) > 0.3 * counts
        narrow = (spreads < self.scale / 4) & (counts >= 64) & (rows % 1 > 0).any(axis=0)
        if (fresh := (self.n == 0) | off | (narrow & (spreads > 1e-9 * np.abs(means)))).any():
            self.origin = np.where(fresh, means, self.origin)
            self.scale = np.where(fresh, np.where(spreads > 1e-9 * np.abs(means) + 1e-100, spreads, 1.0), self.scale)
            self.n, self.sums = self.n * ~fresh, self.sums * ~fresh
            self.bins = self.bins * ~fresh[: self.bins.shape[1], None]

    def _move_to(self, grids: tuple[Grid, ...]) -> None:
        known = {name: place for place, name in enumerate(_names(self.grids))}
        old = np.array([known.get(name, -1) for name in _names(grids)], np.intp)

        def moved(array: Floats, axis: int = -1) -> Floats:
            """With zeros for the new places."""
            padding = [(0, int(each == axis % array.ndim)) for each in range(array.ndim)]
            return np.pad(array, padding).take(np.where(old < array.shape[axis], old, -1), axis)

        self.grids, self.origin, self.scale, self.n = grids, moved(self.origin), moved(self.scale), moved(self.n)
        self.sums = moved(self.sums)
        self.bins = moved(self.bins, 1) if len(old) <= _MOST_BINNED else np.zeros((2, 0, _BINS))


def _names(grids: tuple[Grid, ...]) -> list[object]:
    return [name for grid in grids for name in itertools.product([grid.of], *map(steps_of, grid.axes))]


def _ties(side: Floats) -> Floats:
    """For each place, how many of its numbers equal another. Noise that sometimes fails leaves such ties."""
    ordered = np.sort(side, axis=0)
    return (ordered[1:] == ordered[:-1]).sum(axis=0)  # type: ignore[no-any-return]


def _rate_gap(hits: Floats, n: Floats) -> Floats:
    rate = np.clip(hits.mean(axis=0) / n, 0, 1)
    return (hits[1] - hits[0]) / np.sqrt(2 * n * rate * (1 - rate) + 0.5)  # type: ignore[no-any-return]
