"""The usual ways in which a number differs between two inputs, as forecasts for any bins of it.

A forecast is a pair of distribution functions. Only how they compare matters, so it fits a number of any scale.
"""

import functools
from collections.abc import Callable

import numpy as np

from dpwatch.arrays import Floats, Mask
from dpwatch.bisection import bisect
from dpwatch.claims import Claim
from dpwatch.claims.noise import Gaussian, Laplace, Noise
from dpwatch.discovery.quantile_bins import LEVELS
from dpwatch.evidence.payouts import Gamble

_Shape = Callable[[Floats], Floats]
_Table = tuple[Floats, Floats]
_EVEN = np.linspace(-1, 1, 81)
MOST_STRENGTH = 24.0
_SHRINKAGE = 0.15  # shrinks a bin's ratio towards 1
_DRIFT = 0.012  # bins this near their intended quantiles share one set of bets, which saves time and memory


def _shift(noise: type[Noise]) -> _Shape:
    def shape(strength: Floats) -> Floats:
        below = noise.cdf(_EVEN * (strength / 2 + (3.5 if noise is Gaussian else 7)) + strength / 2)
        return np.stack([below, 1 - below[:, ::-1]], axis=1)

    return shape


def _spread(strength: Floats) -> Floats:
    values = np.sinh(_EVEN * (strength + 3))
    return Laplace.cdf(np.stack([values, values * np.exp(-strength)], axis=1))


def _largest_of_more(strength: Floats) -> Floats:
    """The distribution function raised to a power, which parts the lower tails most."""
    logs = -np.exp((1 - _EVEN) / 2 * (strength + 9) - strength - 7)
    return np.exp(np.stack([logs, logs * np.exp(strength)], axis=1))  # type: ignore[no-any-return]


SHIFTS = {Laplace: _shift(Laplace), Gaussian: _shift(Gaussian)}
# Each shape, its share of the money, and whether it runs from the top down. More shapes thin out the others' money.
_SHAPES = (
    (SHIFTS[Laplace], 0.28, False),
    (SHIFTS[Gaussian], 0.36, False),
    (_spread, 0.18, False),
    (_largest_of_more, 0.09, False),
    (_largest_of_more, 0.09, True),
)
PRIOR = np.repeat([share / 2 for _, share, _ in _SHAPES], 2)
"""By shape, each as it is and with the sides swapped."""


def forecast(shape: _Shape, strengths: Floats, levels: Floats = LEVELS, mirrored: bool = False) -> Floats:
    """`[strength, side, bin]`, for bins that end at these quantiles of both sides together."""
    below = shape(strengths[:, None])
    if mirrored:
        below = 1 - below[..., ::-1]
    below = np.concatenate([np.zeros((len(below), 2, 1)), below, np.ones((len(below), 2, 1))], axis=-1)
    apart = 2.0 * np.arange(len(below))[:, None]  # so that one interpolation serves every strength
    own = np.interp(levels + apart, (below.mean(axis=1) + apart).ravel(), below[:, 0].ravel())
    at_cuts = np.stack([own, 2 * levels - own], axis=1)
    return np.maximum(np.diff(at_cuts, prepend=0, append=1), 1e-12)


def from_counts(hits: Floats) -> Floats:
    """Rates by memory, side and bin, with a difference between the sides shrunk where it could be noise."""
    counts = hits + 0.5
    both = counts.sum(axis=1, keepdims=True)
    gap = counts - both / 2
    rates = both / 2 + gap * gap**2 / (gap**2 + _SHRINKAGE * both)
    return rates / rates.sum(axis=-1, keepdims=True)  # type: ignore[no-any-return]


def gamble(claim: Claim, directions: int, rates: Floats) -> Gamble:
    """The best bet against the claim on each of these forecasts."""
    return Gamble.best(claim.witnesses(rates, directions), rates)


def strengths(claim: Claim, directions: int, shape: _Shape, growths: Floats, swapped: bool = False) -> Floats:
    """How strong a shape must be for a bet on it to win these nats from one output a side; else the strongest."""

    def too_weak(strength: Floats) -> Mask:
        return gamble(claim, directions, forecast(shape, strength)[:, :: -1 if swapped else 1]).growth < growths

    return bisect(too_weak, np.full(len(growths), 1e-3), MOST_STRENGTH, steps=13)[1]


def payouts(claim: Claim, directions: int, growths: tuple[float, ...], shares: Floats) -> _Table:
    """`[growth, shape, side, bin]`, for quantile bins that hold these shares, and the growth that those bins allow."""
    levels = shares[:-2].cumsum() / max(shares[:-1].sum(), 1e-300)
    drifted = np.abs(levels - LEVELS) > _DRIFT
    key = np.where(drifted, levels.round(2), LEVELS).tobytes() if drifted.any() else b""
    return _payouts(claim, directions, growths, key, round(float(shares[-1]), 1))


@functools.lru_cache(maxsize=1024)
def _strengths(claim: Claim, directions: int, growths: tuple[float, ...]) -> dict[tuple[_Shape, bool], Floats]:
    shapes, targets = {shape for shape, _, _ in _SHAPES}, np.array(growths)
    found = {(shape, False): strengths(claim, directions, shape, targets) for shape in shapes}
    for shape in shapes:
        found[shape, True] = found[shape, False] if directions == 2 else strengths(claim, 1, shape, targets, True)
    return found


@functools.lru_cache(maxsize=1024)
def _payouts(claim: Claim, directions: int, growths: tuple[float, ...], key: bytes, absent: float) -> _Table:
    levels, found = np.maximum.accumulate(np.frombuffer(key)) if key else LEVELS, _strengths(claim, directions, growths)
    forecasts = [
        forecast(shape, found[shape, swapped], levels, mirrored)[:, :: -1 if swapped else 1]
        for shape, _, mirrored in _SHAPES
        for swapped in (False, True)
    ]
    rates = np.stack(forecasts, axis=1).reshape(-1, 2, len(levels) + 1) * max(1 - absent, 0.03)
    rates = np.pad(rates, ((0, 0), (0, 0), (0, 1)), constant_values=min(max(absent, 1e-12), 0.97))
    best = gamble(claim, directions, rates)
    table, size = best.payouts(best.kelly), (len(growths), len(PRIOR))
    return table.reshape(*size, 2, -1), (rates * table).sum(axis=(1, 2)).reshape(size)
