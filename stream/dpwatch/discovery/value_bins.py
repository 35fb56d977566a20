"""Cells for the commonest values of a feature."""

import itertools

import msgspec
import numpy as np

from dpwatch.arrays import Floats, Indices
from dpwatch.outputs.features import AnyFeature
from dpwatch.outputs.table import Table
from dpwatch.outputs.values import Key

MAX_CHOICES = 128


class ValueBins(msgspec.Struct, tag="values"):
    """Cell i + 1 holds `keys[i]`, and cell 0 every other value. Each cell is an event."""

    keys: list[Key] = []

    @property
    def size(self) -> int:
        return len(self.keys) + 1

    @property
    def prior(self) -> Floats:
        return np.ones(self.size)

    @property
    def numbers(self) -> list[tuple[float, int]]:
        """The values that are numbers, in order, with their cells."""
        return sorted((key, cell) for cell, key in enumerate(self.keys, 1) if not isinstance(key, str))

    def cells(self, table: Table, feature: AnyFeature) -> Indices:
        """The cell of each row."""
        distinct, codes = table.categories(feature)
        cell_of = {key: cell for cell, key in enumerate(self.keys, 1)}
        return np.fromiter(map(cell_of.get, distinct, itertools.repeat(0)), np.intp, len(distinct))[codes]

    def events(self, counts: Floats) -> Floats:
        """Counts by cell, on the last axis, as counts by event."""
        return counts

    def smoothed(self, counts: Floats) -> Floats:
        """Values have no neighbours."""
        return counts

    def admit(self, sample: Table, feature: AnyFeature, rates: Floats) -> list[int]:
        """Give cells to values that repeat in `sample`, in place of those with far lower `rates` if need be.

        Returns the cells that have a new value.
        """
        distinct, codes = sample.categories(feature)
        strangers = np.bincount(codes, sample.seen * (self.cells(sample, feature) == 0))
        rarest = (rates[1:].argsort(kind="stable") + 1).tolist()
        changed = []
        for code in np.argsort(-strangers, kind="stable")[:MAX_CHOICES].tolist():
            key, count = distinct[code], strangers[code]
            if count < 2:
                break
            if len(self.keys) < MAX_CHOICES:
                self.keys.append(key)
                changed.append(len(self.keys))
            elif rarest and count > 2 + 3 * rates[rarest[0]] * 2 * sample.n:
                changed.append(rarest.pop(0))
                self.keys[changed[-1] - 1] = key
        return changed
