"""Leaks that no one number shows. Each mechanism takes x in {0, 1}, a generator and whether to leak."""

import numpy as np
import pytest

import dpwatch
from benchmarks.unseen_leaks import LEAKS, audited

BITS = np.random.default_rng(1).permuted(np.tile(np.arange(32), (8, 1)), axis=1)[:, :4].reshape(8, 2, 2)


def cohort(x, rng, leak):
    """Two bits of 32 stand for the input, and which two depends on a public cohort. It spends ε = 8, or 4."""
    chosen, flipped = rng.integers(8), rng.random(32) < 1 / (1 + np.exp(2 if leak else 1))
    return {"cohort": int(chosen), "bits": (np.isin(np.arange(32), BITS[chosen, x]) ^ flipped).astype(int).tolist()}


def true_size(x, rng, leak):
    """A statistic of noisy cells, which divides by their true total or by their noisy one."""
    cells = np.array([15 + x, 15, 14, 19]) + rng.laplace(0, 3, 4)
    expected = (63 + x if leak else cells.sum()) / 4
    return {"cells": cells.tolist(), "chi2": float(((cells - expected) ** 2 / expected).sum())}


def geometric_mean(x, rng, leak):
    logs = rng.normal(size=12)
    return np.exp(logs - leak * logs.mean()) * (30 + x)


@pytest.mark.parametrize("leak", [True, False])
@pytest.mark.parametrize(
    ("mechanism", "claim", "calls"),
    [(cohort, {"epsilon": 4}, 30_000), (true_size, {"epsilon": 1}, 1000), (geometric_mean, {"mu": 1}, 1000)],
)
def test_a_leak_in_some_view_is_convicted_and_its_sound_twin_is_not(mechanism, claim, calls, leak):
    rng, keys = np.random.default_rng(0), {"x": 0, "x_prime": 1, "max_calls": calls if leak else calls // 4, "seed": 0}
    assert dpwatch.audit(lambda x: mechanism(x, rng, leak), **claim, **keys).alarm == leak


@pytest.mark.parametrize(
    "name",
    ["covariance with its true determinant", "rows with the true correlation", "zero with the sign of the true change"],
)
def test_a_true_value_in_a_determinant_a_correlation_or_a_zero_is_convicted_and_a_noisy_one_is_not(name):
    assert audited(LEAKS[name], sound=False, calls=600).endswith("calls")
    assert audited(LEAKS[name], sound=True, calls=300) == "quiet"
