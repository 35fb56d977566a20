"""Predict every canary's coin from its rank, and be paid by the nats that this saves.

The claim caps what a release can tell about a coin. This bet is the quickest where that is very little.
"""

import math

import numpy as np

from dpwatch.arrays import Floats, Indices

_SLOPES = np.geomspace(0.02, 8, 16)  # of a coin's log-odds, against the normal score of its rank
_BANDS = np.array([0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99])  # for a score whose extremes both mean the same


def most_information(k: Floats, delta: Floats) -> float:
    """The nats that a release can hold about one fair coin, under these lines with rising k ≥ 1.

    That is the Jensen–Shannon divergence, ∫ δ(k) / (k·(1 + k)) dk from 1 up, and δ(k) is convex.
    """
    at_one = (k[0] - 1 + 2 * delta[0]) / (k[0] + 1)  # between the first line and its mirror image
    if k[0] > 1:
        k, delta = np.append(1, k), np.append(at_one, delta)
    slope = np.diff(delta) / np.diff(k)
    pieces = (delta[:-1] - slope * k[:-1]) * -np.diff(np.log1p(1 / k)) + slope * np.diff(np.log1p(k))
    return float(pieces.sum() + delta[-1] * math.log1p(1 / k[-1]))


def normal_scores(edges: Indices) -> Floats:
    """Where the middle of each range of ranks lies in a normal distribution."""
    from scipy.special import ndtri

    return ndtri((edges[1:] + edges[:-1]) / (2 * edges[-1]))  # type: ignore[no-any-return]


def nats_saved(present: Floats, edges: Indices) -> Floats:
    """log(1 + L), where L is the likelihood ratio of a mixture of predictors against fair coins."""
    from scipy.special import betaln

    absent = np.diff(edges) - present
    log_odds = np.concatenate([_SLOPES, -_SLOPES]) * normal_scores(edges)[:, None]
    sloped = -present @ np.logaddexp(0, -log_odds) - absent @ np.logaddexp(0, log_odds)
    bands = _BANDS.searchsorted(edges[:-1] / edges[-1])[:, None] == np.arange(len(_BANDS) + 1)
    banded = (betaln(present @ bands + 1, absent @ bands + 1)).sum(axis=-1)
    mixed = np.logaddexp(np.logaddexp.reduce(sloped, axis=-1) - math.log(2 * len(_SLOPES)), banded)
    return np.logaddexp(0, mixed + (edges[-1] - 1) * math.log(2))  # type: ignore[no-any-return]
