"""What an audit says beside its verdict: the bound on what is spent, and the reach of a pass."""

import numpy as np
import pytest
from scipy import stats

import dpwatch
from benchmarks import bounds, reach


@pytest.mark.parametrize("case", bounds.KNOWN)
def test_the_estimate_is_near_the_truth_and_seldom_over_it(case):
    shares = np.array([bounds.share_of_truth(case, seed) for seed in range(15)])
    assert np.median(shares) > 0.6
    assert (shares > 1).sum() <= stats.binom.isf(0.001, len(shares), 0.05)


def test_an_estimate_spends_its_calls_and_its_bound_only_rises():
    result = bounds.estimate("Laplace that spends 2", 0, calls=50_000, alpha=1e-4)
    calls, amounts = np.transpose(result.bounds)
    assert 49_000 < result.calls <= 50_000
    assert 1.7 < result.lower_bound == result.epsilon_lower == amounts[-1] <= 2
    assert (np.diff(calls) >= 0).all()
    assert (np.diff(amounts) >= 0).all()


@pytest.mark.parametrize(("case", "most"), [("μ = 1", 1.5), ("5 pairs", 2), ("a far tail", 2)])
def test_noise_that_spends_the_reach_is_convicted_about_nine_times_in_ten(case, most):
    amount, share = reach.convicted(*reach.CASES[case], runs=30)
    assert 1 < amount < most
    assert share * 30 >= stats.binom.ppf(0.001, 30, 0.9)


def test_reach_owns_up_to_a_useless_event_and_to_delta():
    rng = np.random.default_rng(0)

    def audit(**keys):
        pair = {"x": 0, "x_prime": 1, "vectorised": True}
        return dpwatch.audit(lambda x, n: x + rng.laplace(0, 1.5, n), epsilon=1, max_calls=4000, **pair, **keys)

    assert audit(events=[{"above": 8}]).reach is None
    assert "It says nothing about δ" in audit(delta=1e-6).text
    assert "δ" not in audit().text


def test_a_large_claim_that_a_total_leak_could_outlast_has_no_verdict():
    with pytest.raises(dpwatch.DpwatchError, match="even a total leak"):
        dpwatch.audit(lambda x, n: np.zeros(n), epsilon=8, x=0, x_prime=1, vectorised=True, max_calls=20_000)
