"""What a conviction shows is true on fresh calls."""

import numpy as np
import pytest
from scipy import stats

import dpwatch
from benchmarks import verdicts


@pytest.mark.parametrize("convict", [verdicts.audited, verdicts.monitored])
@pytest.mark.parametrize("claim", ["epsilon", "rho"])
def test_the_event_its_rates_and_the_factor_hold_on_fresh_calls(claim, convict):
    runs = [verdicts.checked(verdicts.CLAIMS[claim], convict, run) for run in range(1, 7)]
    assert all(said.keys() & {"event", "no event"} for said in runs)
    assert sum("factor" in said for said in runs) >= 4
    truths = [true for said in runs for true in said.values()]
    assert truths.count(False) <= stats.binom.isf(0.001, len(truths), 0.05)


@pytest.mark.parametrize("keys", [{"rho": 0.5}, {"rdp": [[2, 1]]}], ids=str)
def test_noise_that_breaks_a_divergence_and_no_event_is_shown_as_such(keys):
    rng = np.random.default_rng(0)
    pair = {"x": 0, "x_prime": 1, "vectorised": True, "seed": 0}
    results = [dpwatch.audit(lambda x, n: x + rng.normal(0, 0.85, n), **pair, **keys) for _ in range(5)]
    whole = [result for result in results if result.event == "the whole distribution of the output"]
    assert len(whole) >= 3  # by chance, about one conviction in twenty shows an event instead
    for result in whole:
        assert "No single event clearly breaks the claim" in result.text
        assert (result.event_toml, "It happens in" in result.text) == (None, False)


@pytest.mark.parametrize("rho", [0.05, 2.6])
def test_a_total_leak_under_rho_still_shows_its_event(rho):
    result = dpwatch.audit(lambda x: "ab"[x], rho=rho, x=0, x_prime=1)
    assert "It happens in 100% of recent calls" in result.text
