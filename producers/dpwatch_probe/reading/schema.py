"""Named places, and the matrix of what some outputs hold at them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import force_setattr

from dpwatch_probe.learning.columns import Totals, totals_of
from dpwatch_probe.reading.cells import Cells
from dpwatch_probe.reading.levels import Level
from dpwatch_probe.reading.measures import Reading, entries_of
from dpwatch_probe.reading.numeric import Floats, Indices
from dpwatch_probe.reading.paths import Axis, Path, path_at, path_of, size_of, steps_of
from dpwatch_probe.sending.batch import Output


class Grid(msgspec.Struct, frozen=True, cache_hash=True):
    """The same reading at every place that takes one step from each axis: a vector, or a column of a table."""

    axes: tuple[Axis, ...]
    of: Reading = "value"

    def __post_init__(self) -> None:
        if any(type(axis) is tuple and type(axis[0]) is dict for axis in self.axes):  # as it was stored
            force_setattr(self, "axes", tuple(path_of(axis) if type(axis) is tuple else axis for axis in self.axes))

    @property
    def size(self) -> int:
        return size_of(self.axes)


class Schema:
    """The places of some grids, counted through them all."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        self.grids = grids
        *self._starts, self.size = itertools.accumulate((grid.size for grid in grids), initial=0)

    def encode(self, outputs: Sequence[Output] | Cells) -> Floats:
        """By output and place: numbers within `LARGE`, 0 and 1 for booleans, else NaN. Do not write to it."""
        top = outputs if isinstance(outputs, Cells) else Cells(Level.of(outputs))
        blocks = [entries_of(top.grid(grid.axes), grid.of).reshape(top.size, -1) for grid in self.grids]
        return blocks[0] if len(blocks) == 1 else np.concatenate([np.zeros((top.size, 0)), *blocks], axis=1)

    def place(self, position: int) -> tuple[Path, Reading]:
        """Where a column of the matrix is read, and what is read there."""
        start, grid = next((start, grid) for start, grid in self._spans() if position < start + grid.size)
        return path_at(grid.axes, position - start), grid.of

    def totals(self) -> Iterator[Totals]:
        """The ways to add up the outputs' own numbers."""
        for start, grid in self._spans():
            if grid.of == "value":
                yield from totals_of(np.arange(start, start + grid.size), list(map(_labels, grid.axes)))

    def positions_in(self, other: "Schema") -> Indices:
        """Where each place is in another schema; −1 if it is not there."""
        positions = np.full(self.size, -1)
        ours, others = ([(start, grid, _outline(grid)) for start, grid in each._spans()] for each in (self, other))
        for (start, grid, outline), (first, theirs, their_outline) in itertools.product(ours, others):
            if len(outline) == len(their_outline) and not any(map(set.isdisjoint, outline, their_outline)):
                found = _positions(grid.axes, theirs.axes)
                positions[start + np.flatnonzero(found >= 0)] = first + found[found >= 0]
        return positions

    def _spans(self) -> Iterator[tuple[int, Grid]]:
        return zip(self._starts, self.grids, strict=True)


def _outline(grid: Grid) -> list[set[Any]]:
    """The reading and each axis's keys, with 0 for any index. Most pairs of a forest's grids differ in these."""
    return [{grid.of}, *({0} if isinstance(axis, int) or isinstance(axis[0], int) else set(axis) for axis in grid.axes)]


def _labels(axis: Axis) -> Sequence[Any]:
    return range(axis) if isinstance(axis, int) else [tuple(s.values()) if isinstance(s, dict) else s for s in axis]


def _positions(axes: tuple[Axis, ...], among: tuple[Axis, ...]) -> Indices:
    """For each place of a grid, its position in another or a negative number. Empty if they share none."""
    found = np.zeros(1, np.intp)
    for ours, theirs in zip(axes, among, strict=True):
        if isinstance(ours, int) and isinstance(theirs, int):
            steps = np.where(np.arange(ours) < theirs, np.arange(ours), -1)
        else:
            known = dict(zip(steps_of(theirs), itertools.count()))
            steps = np.array([known.get(step, -1) for step in steps_of(ours)])
        if steps.max() < 0:
            return found[:0]
        found = np.where(steps < 0, -1, found[:, None] * len(steps_of(theirs)) + steps).ravel()
    return found
