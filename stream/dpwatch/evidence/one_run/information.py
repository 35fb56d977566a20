"""Predict every canary's coin, from its rank or its log odds, and be paid by the nats that this saves.

The claim caps what a release can tell about a coin, and far more tightly what it can tell beyond odds of k.
"""

import math

import numpy as np

from dpwatch.arrays import Floats, Indices
from dpwatch_probe.canaries.release import ODDS_LEVELS

_SLOPES = np.geomspace(0.02, 8, 16)  # of a coin's log-odds, against the normal score of its rank
_BANDS = np.array([0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99])  # for a score whose extremes both mean the same
_TRUST = {0.0: 0.1, 0.25: 0.05, 0.5: 0.1, 0.75: 0.2, 1.0: 0.4, 1.5: 0.1, 3.0: 0.05}  # factors on log odds: weights
_TRUSTED = np.outer([*_TRUST], ODDS_LEVELS)


def information_beyond(k: Floats, delta: Floats) -> tuple[Floats, Floats]:
    """Odds from 1 up, and the nats that a release can hold about one fair coin beyond each, under these lines.

    That is ∫ δ(k) / (k·(1 + k)) dk from those odds up, and δ(k) is convex. From 1, it is the Jensen–Shannon divergence.
    """
    at_one = (k[0] - 1 + 2 * delta[0]) / (k[0] + 1)  # between the first line and its mirror image
    if k[0] > 1:
        k, delta = np.append(1, k), np.append(at_one, delta)
    slope = np.diff(delta) / np.diff(k)
    pieces = (delta[:-1] - slope * k[:-1]) * -np.diff(np.log1p(1 / k)) + slope * np.diff(np.log1p(k))
    return k, np.append(pieces.clip(0), delta[-1] * math.log1p(1 / k[-1]))[::-1].cumsum()[::-1]


def log_ratio(counts: Floats, k: Floats) -> Floats:
    """Of the predictions that `Tally.odds` counts, against the same predictions held to odds of `k`."""
    log_k = np.log(k)[..., None, None]
    gains = sum(
        side * (np.logaddexp(0, sign * log_k) - np.logaddexp(0, sign * _TRUSTED))
        for side, sign in zip(counts, (-1, 1), strict=True)
    )
    each = np.where(log_k < _TRUSTED, gains, 0).sum(axis=-1)
    return np.logaddexp.reduce(each + np.log([*_TRUST.values()]), axis=-1)  # type: ignore[no-any-return]


def log_payout(log_l: Floats, allowed: Floats) -> Floats:
    """ln(1 + c·L) over its cap, where the claim allows so many nats. As those go to 0, that nears L itself."""
    c = np.clip(10 * allowed, 1e-40, 1)
    return np.log((np.logaddexp(0, np.log(c) + log_l) + 1e-300) / (allowed + np.log1p(c)))


def normal_scores(edges: Indices) -> Floats:
    """Where the middle of each range of ranks lies in a normal distribution."""
    from scipy.special import ndtri

    return ndtri((edges[1:] + edges[:-1]) / (2 * edges[-1]))  # type: ignore[no-any-return]


def nats_saved(present: Floats, edges: Indices, lean: float) -> Floats:
    """log(1 + L), where L is the likelihood ratio of a mixture of predictors against fair coins."""
    from scipy.special import betaln

    absent = np.diff(edges) - present
    log_odds = np.concatenate([_SLOPES, -_SLOPES]) * normal_scores(edges)[:, None]
    sloped = -present @ np.logaddexp(0, -log_odds) - absent @ np.logaddexp(0, log_odds)
    sloped -= np.logaddexp(0, np.repeat([-1, 1], len(_SLOPES)) * lean * abs(lean) / 2)  # as the past points
    bands = _BANDS.searchsorted(edges[:-1] / edges[-1])[:, None] == np.arange(len(_BANDS) + 1)
    banded = (betaln(present @ bands + 1, absent @ bands + 1)).sum(axis=-1)
    mixed = np.logaddexp(np.logaddexp.reduce(sloped, axis=-1) - math.log(len(_SLOPES) / 0.9), banded + math.log(0.1))
    return np.logaddexp(0, mixed + edges[-1] * math.log(2))  # type: ignore[no-any-return]
