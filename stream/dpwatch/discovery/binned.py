"""A feature of the output, cut into bins, with the counts that have fallen into them."""

from typing import Self

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.counts import LAST, MEDIUM, MEMORIES, SHORT, Counts
from dpwatch.discovery.quantile_bins import QuantileBins, worth_refitting
from dpwatch.discovery.value_bins import ValueBins
from dpwatch.outputs.features import AnyFeature, Feature, Learned, is_score
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules

_FLATTERING = 24  # outputs a side that a projection was fitted on, from which later ones take long to outweigh them


class BinnedFeature(msgspec.Struct):
    """`serial` stays while the feature is refitted. `weight` is its share of new money."""

    serial: int
    feature: AnyFeature
    bins: QuantileBins | ValueBins
    counts: Counts
    weight: float = 1.0
    idle: int = 0
    """Windows since a sample last proposed it."""
    fitted_on: int = 0

    @classmethod
    def fit(cls, serial: int, feature: AnyFeature, numeric: bool, sample: Table) -> Self:
        rich = is_score(feature) or (isinstance(feature, Feature) and not feature.at)
        bins = QuantileBins.fit(sample, feature, rich) if numeric else ValueBins()
        if isinstance(bins, ValueBins):
            bins.admit(sample, feature, np.zeros(1))
        binned = cls(serial, feature, bins, Counts.empty(bins.size), fitted_on=sample.n)
        counts, n = binned.count(sample), float(sample.n)
        if isinstance(feature, Learned) and n > _FLATTERING:  # it must show on new outputs what it is worth
            counts, n = np.tile(counts.mean(axis=0) / n, (2, 1)), 1.0
        binned.counts = Counts(np.repeat(counts[None], MEMORIES, axis=0), np.full(MEMORIES, n))
        return binned

    @property
    def by_event(self) -> Counts:
        return Counts(self.bins.events(self.counts.hits), self.counts.n)

    def count(self, table: Table) -> Floats:
        """The table's outputs by side and bin."""
        if isinstance(self.bins, QuantileBins) and not table.merged:
            return self.bins.count(table.numbers(self.feature).reshape(2, -1))
        cells = self.bins.cells(table, self.feature)
        return np.array([np.bincount(cells, side, self.bins.size) for side in table.weights])

    def refit(self, feature: AnyFeature, sample: Table, rules: Rules) -> None:
        """Follow the outputs: move the cuts if they no longer fit, or give cells to new values."""
        moved, self.feature = feature != self.feature, feature
        if isinstance(self.bins, ValueBins):
            self._admit(self.bins, sample)
        elif moved and is_score(feature):
            # Its counts stay: those on the sample that a score was trained on would flatter it.
            self.bins = QuantileBins.fit(sample, feature, self.bins.rich)
        elif worth_refitting(self.fitted_on, sample) or (not rules.one_shot and self._outgrown(self.bins)):
            self.bins = QuantileBins.fit(sample, feature, self.bins.rich)
            self.counts.n = np.minimum(self.counts.n, sample.n)
            self.counts.hits = self.count(sample) * (self.counts.n / sample.n)[:, None, None]
            self.fitted_on = sample.n

    def _outgrown(self, bins: QuantileBins) -> bool:
        return any(bins.outgrown(self.counts.hits[memory]) for memory in (LAST, SHORT))

    def _admit(self, bins: ValueBins, sample: Table) -> None:
        counts = self.counts
        changed = bins.admit(sample, self.feature, counts.hits[MEDIUM].mean(axis=0) / counts.n[MEDIUM])
        if not changed:
            return
        more = ((0, 0), (0, 0), (0, bins.size - counts.hits.shape[-1]))
        counts.hits = np.pad(counts.hits, more)
        # The new values were counted as "other" until now, so they can only take a share of what that cell holds.
        other = counts.hits[..., [0, *changed]].sum(axis=-1, keepdims=True)
        wanted = self.count(sample)[:, changed] * np.minimum(counts.n / sample.n, 1)[:, None, None]
        taken = wanted * np.minimum(other / np.maximum(wanted.sum(axis=-1, keepdims=True), 1e-300), 1)
        counts.hits[..., changed] = taken
        counts.hits[..., 0] = np.maximum(other[..., 0] - taken.sum(axis=-1), 0)
