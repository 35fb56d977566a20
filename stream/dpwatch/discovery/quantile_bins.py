"""Cells between the quantiles of a numeric feature, and the tails and intervals that they make."""

import functools
import math
from typing import Self

import msgspec
import numpy as np

from dpwatch.arrays import Floats, Indices
from dpwatch.outputs.events import Event
from dpwatch.outputs.features import AnyFeature
from dpwatch.outputs.table import Table

_LOWER = [0.002, 0.005, 0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.21, 0.28, 0.35, 0.425]
LEVELS = np.array([*_LOWER, 0.5, *(1 - level for level in reversed(_LOWER))])
_BINS = len(LEVELS) + 1


@functools.cache
def _family(rich: bool) -> tuple[list[tuple[int, int, bool]], Floats, Floats]:
    """The events as (first bin, bin after the last, outside), their membership by cell, and their prior."""
    half = len(_LOWER)
    kinds = [
        (4.0, [(0, end, False) for end in range(1, _BINS)] + [(start, _BINS, False) for start in range(1, _BINS)]),
        (1.0, [(cut, _BINS - cut, True) for cut in range(1, half + 1, 1 if rich else 2)]),
        (1.0, [(cut, _BINS - cut, False) for cut in range(half, 5, -1 if rich else -2)]),
        (0.3, [(0, _BINS, False), (_BINS, _BINS + 1, False)]),
    ]
    if rich:
        widths = {1: 1, 3: 2, 6: 3}
        kinds.append((0.7, [(at, at + w, False) for w, step in widths.items() for at in range(1, _BINS - w, step)]))
    spans = [span for _, members in kinds for span in members]
    membership = np.zeros((_BINS + 1, len(spans)))
    for column, (start, end, outside) in enumerate(spans):
        membership[start:end, column] = 1
        if outside:
            membership[:_BINS, column] = 1 - membership[:_BINS, column]
    return spans, membership, np.array([weight / len(members) for weight, members in kinds for _ in members])


@functools.cache
def _kernel() -> Floats:
    offsets = np.subtract.outer(np.arange(_BINS), np.arange(_BINS))
    kernel = np.eye(_BINS + 1)
    kernel[:_BINS, :_BINS] = np.exp(-0.5 * (offsets / 1.5) ** 2)
    return kernel


def worth_refitting(fitted_on: int, sample: Table) -> bool:
    """Whether what was fitted on few outputs should start again from this larger sample."""
    return fitted_on < 1200 and sample.n > 1.2 * fitted_on


class QuantileBins(msgspec.Struct, tag="quantiles"):
    """Cell i holds the numbers above cut i − 1 and at most cut i; the last cell holds whatever is no number.

    An event is a span of quantiles, so it keeps its meaning, and its wealth, when the cuts are moved.
    """

    cuts: np.ndarray
    shares: np.ndarray
    rich: bool

    @classmethod
    def fit(cls, sample: Table, feature: AnyFeature, rich: bool) -> Self:
        numbers = sample.numbers(feature)
        finite = np.isfinite(numbers)
        ordered = np.sort(np.repeat(numbers[finite], sample.seen[finite].astype(int)))
        cuts = ordered[(LEVELS * len(ordered)).astype(int)] if len(ordered) else np.zeros(len(LEVELS))
        fitted = cls(_rounded(cuts), np.zeros(0), rich)
        fitted.shares = np.bincount(fitted.cells(sample, feature), sample.seen, fitted.size) / (2 * sample.n)
        return fitted

    @property
    def size(self) -> int:
        return _BINS + 1

    @property
    def prior(self) -> Floats:
        return _family(self.rich)[2]

    def cells(self, table: Table, feature: AnyFeature) -> Indices:
        """The cell of each row."""
        numbers = table.numbers(feature)
        return np.where(np.isnan(numbers), _BINS, self.cuts.searchsorted(numbers))

    def count(self, sides: Floats) -> Floats:
        """`sides[side, output]` by side and cell. Sorting them is far quicker than finding the cell of each."""
        ordered, up_to = np.sort(sides), np.zeros((2, _BINS + 2))
        for side in (0, 1):
            up_to[side, 1:_BINS] = ordered[side].searchsorted(self.cuts, "right")
            up_to[side, _BINS] = ordered[side].searchsorted(np.nan)
        up_to[:, -1] = sides.shape[1]
        return up_to[:, 1:] - up_to[:, :-1]

    def events(self, counts: Floats) -> Floats:
        """Counts by cell, on the last axis, as counts by event."""
        return counts @ _family(self.rich)[1]

    def smoothed(self, counts: Floats) -> Floats:
        """Counts by cell, each with a share of its neighbours'."""
        return counts @ _kernel()

    def outgrown(self, counts: Floats) -> bool:
        """Whether far more of the counts, by side and cell, fell into some cell than it was cut for."""
        seen = counts.sum(axis=0)
        return bool((seen > 3 * (self.shares * seen.sum() + 4))[:_BINS].any())

    def event(self, column: int) -> Event | None:
        """An event's bounds; None for all numbers, and for whatever is no number."""
        start, end, outside = _family(self.rich)[0][column]
        if start == _BINS or (start, end) == (0, _BINS):
            return None
        above = float(self.cuts[start - 1]) if start else None
        return Event(above=above, at_most=float(self.cuts[end - 1]) if end < _BINS else None, outside=outside)


def _rounded(cuts: Floats) -> Floats:
    """Cuts with no more digits than tell them apart, for the people who will read them."""
    gaps = np.diff(cuts.clip(-1e300, 1e300))
    if not (gaps > 0).any():
        return cuts
    digits = 1 - math.floor(math.log10(gaps[gaps > 0].min()))
    return np.array([round(cut, max(digits, 0)) + 0.0 for cut in cuts.tolist()])  # never −0
