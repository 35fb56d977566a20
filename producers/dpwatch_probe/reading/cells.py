"""The values at one place, or at a grid of places, in every output."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from dpwatch_probe.reading import tabular, texts
from dpwatch_probe.reading.kinds import KIND, LIST, MISSING, TABLE, TEXT
from dpwatch_probe.reading.levels import Index, Level, kinds_among, some_of_each
from dpwatch_probe.reading.numeric import Floats, Indices
from dpwatch_probe.reading.paths import Axis, steps_of
from dpwatch_probe.sending.batch import CALL_KEY, Output, tag_of

_ALL = slice(None)
GLANCE = 64
"""So many values are looked at to tell what a place holds."""


class Cells:
    """`index` says where in `level` each cell's value is, and is −1 where an output has no such part.

    Cells that a key or a row led to also know their `positions` among their neighbours, and the `counts` of matches.
    """

    def __init__(self, level: Level, chosen: Indices | slice = _ALL, calls: "Cells | None" = None) -> None:
        """If the values are whole outputs, `calls` holds what else was seen of their calls."""
        self._calls = calls
        self.level = level
        self.size = len(range(level.size)[chosen] if isinstance(chosen, slice) else chosen)
        self.counts: Indices | None = None
        self._offsets: Indices | None = None
        self._chosen = chosen
        self._steps: dict[Axis, Cells] = {}
        self._whole = chosen is _ALL
        self._gaps = not isinstance(chosen, slice) and bool(chosen.min(initial=0) < 0)

    @functools.cached_property
    def index(self) -> Indices:
        return np.arange(*self._chosen.indices(self.level.size)) if isinstance(self._chosen, slice) else self._chosen

    @property
    def positions(self) -> Floats:
        if self._offsets is None:
            return np.full(self.size, np.nan)
        return np.where(self.index.reshape(-1, self._offsets.shape[1]) < 0, np.nan, self._offsets).ravel()

    def gather(self, by_value: np.ndarray, absent: float) -> np.ndarray:
        """For each cell, what an array over the level has for its value."""
        if not self.level.size:
            return np.full(self.size, absent, by_value.dtype)
        taken = by_value[self._chosen]
        if self._gaps:
            taken[self.index < 0] = absent
        return taken

    @functools.cached_property
    def values(self) -> list[Output]:
        """`MISSING` where there is none."""
        return self.level.values if self._whole else self.take(slice(None))

    def take(self, chosen: Any) -> list[Output]:
        """The values of some cells."""
        index = self.index[chosen]
        if not self._gaps:
            return self.level.take(index)
        found = iter(self.level.take(index[index >= 0]))
        return [next(found) if there else MISSING for there in (index >= 0).tolist()]

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        return self.gather(self.level.kinds, KIND["missing"])

    @functools.cached_property
    def present(self) -> frozenset[int]:
        """The kinds that occur."""
        uniform = len(self.level.present) == 1 and not self._gaps
        return self.level.present if self._whole or uniform else kinds_among(self.kinds)

    @functools.cached_property
    def lengths(self) -> Indices:
        """The entries of each list or table, and 0 for anything else."""
        return self.gather(self.level.lengths, 0)

    @functools.cached_property
    def starts(self) -> Indices:
        return self.gather(self.level.starts, 0)

    @property
    def opened(self) -> "Cells":
        """With the list or table that a text or bytes spell in place of them."""
        return self._opened if self.present & {TEXT, KIND["bytes"]} else self

    @property
    def rows(self) -> "Cells":
        """With a list of rows in place of each table of columns, in a level that holds little else.

        Rows are indexed a whole level at a time, which would be slow for each of the many lists in a model.
        """
        return self._rows if TABLE in self.present or 2 * self.lengths.sum() < self.level.below.size else self

    # These are cached apart: cells that held themselves would keep a window in memory until the next full collection.
    @functools.cached_property
    def _opened(self) -> "Cells":
        once = functools.cache(texts.opened)
        return self._mapped(lambda value: once(value) if type(value) is str else texts.opened(value))

    @functools.cached_property
    def _rows(self) -> "Cells":
        return self._mapped(_as_rows)

    def entries(self, kind: int) -> tuple[Indices, Indices]:
        """Of every entry of the cells of one kind: which cell it is in, and its position in the level below."""
        lengths = np.where(self.kinds == kind, self.lengths, 0)
        owners = np.repeat(np.arange(len(lengths)), lengths)
        return owners, np.arange(len(owners)) + (self.starts - (lengths.cumsum() - lengths))[owners]

    def groups(self, columns: tuple[str, ...]) -> Index:
        """Finds the entries of these lists by what they hold in some columns."""
        below = self.level.below
        if columns not in below.groups:
            codes = below.codes(columns)
            labels = below.labels(columns, some_of_each(codes))
            below.groups[columns] = Index(labels, codes, np.arange(below.size))
        return below.groups[columns]

    def glance(self, *kinds: int, most: int = GLANCE) -> list[Output]:
        """A few of the values of these kinds, from all over the sample."""
        among = np.flatnonzero(self.among(*kinds))
        return self.take(among[:: len(among) // most + 1])

    def among(self, *kinds: int) -> np.ndarray:
        """Which cells are of these kinds."""
        wanted = np.zeros(len(KIND), bool)
        wanted[list(kinds)] = True
        return wanted.take(self.kinds)

    @property
    def holds_bits(self) -> bool:
        """Whether the texts here are strings of bits, which only look like numbers. It guides no reading."""
        return TEXT in self.present and all(map(texts.is_bits, self.glance(TEXT)))

    def grid(self, axes: tuple[Axis, ...]) -> "Cells":
        """The cells at every place that takes one step from each axis, those of one cell side by side."""
        cells = self
        for axis in axes:
            if (below := cells._steps.get(axis)) is None:
                below = cells._steps[axis] = cells._step(axis)
            cells = below
        return cells

    def _step(self, axis: Axis) -> "Cells":
        if axis == (CALL_KEY,):
            return self._calls or Cells(Level([{}] * self.size))
        if axis == ({},):
            return self.opened._mapped(_as_columns)
        source = self.opened
        if regular := source._regular(axis):
            return regular
        if isinstance(axis, int):
            return source._spelled(axis)._by_index(np.arange(axis))
        if isinstance(axis[0], int):
            return source._spelled(max(map(abs, axis)) + 1)._by_index(np.array(axis))  # type: ignore[arg-type]
        steps: Any = axis
        if isinstance(steps[0], dict):
            return source.rows._by_label(source.rows.groups(tuple(steps[0])), [tuple(row.values()) for row in steps])
        if texts.NUMBERS in axis and TEXT in source.present:
            source = source._mapped(
                lambda value: {texts.NUMBERS: texts.numbers_in(value)} if type(value) is str else value
            )
        return source._by_label(source.level.names, list(map(str, axis)))

    def _regular(self, axis: Axis) -> "Cells | None":
        """Values that are all alike have each step's entry at one offset, so nothing need be looked up."""
        steps: Any = steps_of(axis)
        columns = None if isinstance(steps[0], dict) else self.level.columns
        if not columns or not all(map(columns.__contains__, steps)):
            return None
        offsets = list(map(columns.__getitem__, steps))
        if self._whole and len(steps) == 1:
            cells = Cells(self.level.below, slice(offsets[0], None, len(columns)))
        elif self._whole and offsets == list(columns.values()):
            cells = Cells(self.level.below)
        else:
            index = self.index[:, None]
            cells = Cells(self.level.below, np.where(index < 0, -1, index * len(columns) + offsets).ravel())
        if isinstance(steps[0], str):
            cells._offsets = np.array([offsets])
        return cells

    def _by_index(self, steps: Indices) -> "Cells":
        below, lengths, starts = self.level.below, self.lengths[:, None], self.starts[:, None]
        places = np.where(steps < 0, lengths + steps, steps)
        index = np.where((self.kinds == LIST)[:, None] & (places >= 0) & (places < lengths), starts + places, -1)
        if TABLE in self.present:
            named = self._by_label(self.level.names, list(map(str, steps.tolist())))
            index = np.maximum(index, named.index.reshape(index.shape))
        return Cells(below, index.ravel())

    def _by_label(self, index: Index, labels: list[Any]) -> "Cells":
        found, counts = index.find(labels, self.starts, self.starts + self.lengths)
        cells = Cells(self.level.below, found.ravel())
        cells._offsets, cells.counts = found - self.starts[:, None], counts.ravel()
        return cells

    def _spelled(self, reach: int) -> "Cells":
        """With the characters of a text in place of it, as far as `reach` from either end."""
        if TEXT not in self.present:
            return self
        return self._mapped(
            lambda value: (
                list(value if len(value) < 2 * reach else value[:reach] + value[-reach:])
                if type(value) is str
                else value
            )
        )

    def _mapped(self, change: Callable[[Output], Output]) -> "Cells":
        return Cells(Level(list(map(change, self.values))))


def _as_rows(value: Output) -> Output:
    return tabular.rows_of(tabular.columns_of(value)) if type(value) is dict else value


def _as_columns(value: Output) -> Output:
    columns = tabular.columns_of(value)
    return columns if columns and tag_of(value) is None else MISSING
