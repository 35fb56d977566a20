import sys

import numpy as np
import pytest
from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism
from scipy import stats

from dpwatch import DpwatchError, audit
from dpwatch.claims.dp_sgd import DPSGD
from dpwatch.cli.options import rules_from
from dpwatch.config.schema import monitor_config
from tests.dpwatch.claims.test_claims import CELLS, highest_mean, highest_on_events

RUN = {"noise_multiplier": 2.6, "sample_rate": 0.1, "steps": 500}


def one_step(noise, rate):
    """The noisy gradient along one example's direction, with and without that example."""
    cuts = np.linspace(-4, 5, CELLS - 1) * noise
    absent, sampled = (np.diff(stats.norm.cdf(cuts, mean, noise), prepend=0, append=1) for mean in (0, 1))
    return np.array([(1 - rate) * absent + rate * sampled, absent])


def test_epsilon_is_the_accountants():
    claim = monitor_config("run", {"dp_sgd": RUN}).rules.claim
    finely = from_gaussian_mechanism(2.6, sampling_prob=0.1).self_compose(500)
    assert 0 <= claim.amount - finely.get_epsilon_for_delta(1e-5) < 0.01
    assert str(claim) == "ε = 3.95, δ = 1e-05 (DP-SGD with noise 2.6, rate 0.1, 500 steps)"
    assert monitor_config("run", {"dp_sgd": RUN, "delta": 1e-7}).rules.claim.amount > 4.5


@pytest.mark.parametrize(("noise", "rate"), [(1.0, 0.3), (0.7, 0.02), (2.0, 1.0)])
def test_no_bet_gains_on_the_run_that_is_claimed_and_one_does_on_less_noise(noise, rate):
    claim, truth = DPSGD(noise, rate, 1), one_step(noise, rate)
    for sides in (truth, truth[::-1]):
        assert max(highest_mean(claim, sides), highest_on_events(claim, sides)) <= 1 + 1e-9
    assert highest_on_events(claim, one_step(0.8 * noise, rate)) > 1


@pytest.mark.parametrize("noise", [1.4, 2.3, 5.8])
def test_another_amount_is_the_same_run_with_other_noise(noise):
    exact = DPSGD(noise, 0.1, 500)
    rung = DPSGD(**RUN).at(exact.amount)
    for rate in (1e-4, 0.01, 0.3):
        assert rung.allowed(rate) == pytest.approx(exact.allowed(rate), rel=0.01)


def test_a_conviction_by_calls_has_a_bound_above_the_claim():
    rng, claim = np.random.default_rng(0), {"noise_multiplier": 2.0, "sample_rate": 1.0, "steps": 4}
    result = audit(lambda x, n: rng.normal(x, 0.5, n), dp_sgd=claim, x=0, x_prime=1, vectorised=True, seed=0)
    assert result.alarm
    assert DPSGD(**claim).amount <= result.lower_bound < DPSGD(1.0, 1.0, 4).amount


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dp_sgd": {"noise_multiplier": 1, "sample_rate": 0.1}}, "steps"),
        ({"dp_sgd": {**RUN, "sample_rate": 64}}, "sample_rate"),
        ({"dp_sgd": {**RUN, "epochs": 3}}, "epochs"),
        ({"dp_sgd": RUN, "epsilon": 4}, "only one claim"),
        ({"dp_sgd": {**RUN, "noise_multiplier": 0.3, "sample_rate": 1}}, "at most 100"),
        ({"dp_sgd": RUN, "x": [1.0], "neighbours": "replace"}, "add_remove"),
    ],
)
def test_a_run_that_cannot_be_accounted_is_refused(keys, message):
    with pytest.raises(DpwatchError, match=message):
        monitor_config("run", keys)


def test_the_extra_is_named_when_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "dp_accounting.pld.privacy_loss_distribution", None)
    with pytest.raises(DpwatchError, match="extra `dp-sgd`"):
        monitor_config("run", {"dp_sgd": {**RUN, "steps": 501}})


def test_the_flag_states_the_same_claim():
    assert rules_from(dp_sgd="2.6, 0.1, 500").claim == DPSGD(**RUN)
    with pytest.raises(DpwatchError, match="the sampling rate and the steps"):
        rules_from(dp_sgd="2.6,0.1")
