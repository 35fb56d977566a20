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
    for _ in range(2):
        result = dpwatch.audit(lambda x, n: x + rng.normal(0, 0.88, n), x=0, x_prime=1, vectorised=True, **keys)
        assert (result.event, result.event_toml) == ("the whole distribution of the output", None)
        assert "No single event clearly breaks the claim" in result.text
        assert "It happens in" not in result.text


@pytest.mark.parametrize("rho", [0.05, 2.6])
def test_a_total_leak_under_rho_still_shows_its_event(rho):
    result = dpwatch.audit(lambda x: "ab"[x], rho=rho, x=0, x_prime=1)
    assert "It happens in 100% of recent calls" in result.text
