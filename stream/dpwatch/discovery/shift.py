"""Fits one noise to both sides of a number, to measure how far the sides are apart in scales of that noise."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims.noise import Noise
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.quantile_bins import QuantileBins

_FEWEST_CUTS = 5  # with fewer, anything fits
_MISFIT = 0.004  # the χ² for each output that is let pass beside chance, for rounding. The other noise has over 0.05.
_STEP = 1e-4


class Shift(NamedTuple):
    """`size` has a standard `error`. `misfit` is a χ², and `whole` says that the numbers are integers."""

    size: float
    error: float
    misfit: float
    fits: bool
    whole: bool


def fitted_shift(binned: BinnedFeature, memory: int, noise: type[Noise]) -> Shift | None:
    """By maximum likelihood on the counts of one memory. None unless the feature is a number with several values."""
    cuts, counts = _in_order(binned, memory)
    n = counts.sum(axis=1, keepdims=True)
    if len(np.unique(cuts)) < _FEWEST_CUTS or not np.abs(cuts).max() < 1e100 or n.min() < _FEWEST_CUTS:
        return None
    design = np.stack(np.broadcast_arrays((cuts - np.median(cuts)) / np.ptp(cuts), [[1], [0]], [[0], [1]]), axis=-1)
    below = counts.cumsum(axis=1)[:, :-1] / n
    z, weights = np.vectorize(NormalDist().inv_cdf)(below.clip(1e-6, 1 - 1e-6)), (below * (1 - below)).clip(0) ** 0.5
    line = np.linalg.lstsq((design * weights[..., None]).reshape(-1, 3), (z * weights).ravel(), rcond=None)[0]

    def expected(line: Floats) -> Floats:
        return (n * np.diff(noise.cdf(design @ line), prepend=0, append=1)).ravel()  # type: ignore[no-any-return]

    for _ in range(6):  # Fisher's scoring
        mean = expected(line)
        slopes = np.array([expected(line + step) - mean for step in _STEP * np.eye(3)]) / _STEP
        weighed = slopes / (np.abs(mean) + 0.05)
        information = weighed @ slopes.T
        covariance = np.linalg.inv(information + 1e-10 * (1 + np.trace(information)) * np.eye(3))
        line = line + covariance @ weighed @ (counts.ravel() - mean)
    mean, gap = expected(line), np.array([0, 1, -1])
    misfit = float(((counts.ravel() - mean) ** 2 / (np.abs(mean) + 1)).sum())
    fits = line[0] > 0 and misfit < 2.2 * np.count_nonzero(counts) + _MISFIT * n.sum()
    error = math.sqrt(abs(gap @ covariance @ gap))
    return Shift(abs(float(gap @ line)), error, misfit, bool(fits), bool((cuts % 1 == 0).all()))


def _in_order(binned: BinnedFeature, memory: int) -> tuple[Floats, Floats]:
    """Rising cuts, and by side the counts up to each and past the last."""
    bins, hits = binned.bins, binned.counts.hits[memory]
    if isinstance(bins, QuantileBins):
        return bins.cuts, hits[:, :-1]
    numbers = bins.numbers
    return np.array([number for number, _ in numbers[:-1]], float), hits[:, [cell for _, cell in numbers]]
