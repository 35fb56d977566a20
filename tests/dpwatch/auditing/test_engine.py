import itertools
import math

import numpy as np
import pytest
from scipy import stats

import dpwatch
from benchmarks import audit_calls, false_alarms
from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.claims import ApproximateDP
from dpwatch.outputs.events import Event
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sampler


def coins(hits, hits_prime, n):
    return Table(Outputs(*([1] * count + [0] * (n - count) for count in (hits, hits_prime))))


@pytest.mark.parametrize("delta", [0, 0.1])
def test_a_window_cannot_gain_in_the_mean_while_the_claim_holds_whatever_hindsight_showed(delta):
    rules = Rules(claim=ApproximateDP(1, delta), events=(Event(equals=1),), discover=True, one_shot=True)

    def e_value(hits, hits_prime):
        audit = PairAudit(Sampler(float, Pair("p", 0, 1)), rules)
        for _ in range(2):
            audit.settle(coins(18, 1, 20))
            audit.prepare()
        return audit.settle(coins(hits, hits_prime, 4))

    e = np.reshape(list(itertools.starmap(e_value, np.ndindex(5, 5))), (5, 5))

    def mean(p, q):
        return stats.binom.pmf(range(5), 4, p) @ e @ stats.binom.pmf(range(5), 4, q)

    assert max(mean(p, (p - delta) / math.e) for p in np.linspace(delta, 0.73, 20)) <= 1 + 1e-9
    assert mean(0.9, 0.05) > 1.5


def test_sound_mechanisms_at_the_boundary_are_seldom_convicted():
    runs = enumerate(list(false_alarms.MECHANISMS) * 2)
    alarms = np.sum([false_alarms.audited(mechanism, seed) for seed, mechanism in runs], axis=0)
    assert (alarms <= stats.binom.isf(0.001, 12, 0.05)).all()


@pytest.mark.parametrize("name", ["noisy_max_value", "histogram_wrong_scale", "svt4", "svt5", "svt6"])
def test_convicts_the_statdp_benchmark_unaided(name):
    result = audit_calls.statdp(name, 0)
    assert result.alarm
    assert result.epsilon_lower >= audit_calls.EPSILON


def test_tells_two_laplace_distributions_apart_in_few_calls():
    assert np.mean([audit_calls.laplaces(0.1, seed).calls / 2 for seed in range(40)]) <= 114


def test_counts_every_call_and_spends_them_on_the_pair_that_leaks():
    rng, calls = np.random.default_rng(0), []

    def mechanism(x):
        calls.append(x)
        return rng.laplace(1.5 if x == 7 else x / 100)

    result = dpwatch.audit(mechanism, epsilon=1, pairs=[(f"to {x}", 0, x) for x in range(1, 11)])
    assert (result.pair.name, result.calls) == ("to 7", len(calls))
    assert calls.count(7) > 2 * (len(calls) / 2) / 10


def test_never_exceeds_max_calls():
    rng = np.random.default_rng(0)
    result = dpwatch.audit(lambda x: x + rng.laplace(0, 2), epsilon=1, x=0, x_prime=1, max_calls=1001)
    assert (result.alarm, result.calls) == (False, 1000)
    assert str(result).startswith("No violation of ε = 1 found in 1,000 calls.\nTried 1 pair(s): 'default'.\n")


def test_the_assertions_message_is_the_counterexample():
    with pytest.raises(AssertionError, match=r"(?s)x = \[0\], x′ = \[1\].*The event: the output is.*100% of"):
        dpwatch.assert_no_violation(sum, epsilon=1, x=[0], neighbours="one_entry", bounds=[0, 1])


@pytest.mark.parametrize(
    ("mechanism", "keys", "cause"),
    [
        (lambda x: 1 / 0, {}, "raised an exception.*ZeroDivisionError: division by zero"),
        (float, {"x_prime": 0}, "are the same"),
        (float, {"events": [{"above": 5}]}, "hit a declared event"),
        (float, {"events": [{"of": "type", "equals": "number"}]}, "hit by all of 500 calls or by none"),
        (float, {"epsilon": 6}, "too few to test ε = 6: any proof takes 1,210"),
        (float, {"max_calls": 3}, "too few"),
        (float, {"neighbors": "one_entry"}, "neighbours"),
    ],
)
def test_an_audit_that_could_not_judge_does_not_pass(mechanism, keys, cause):
    with pytest.raises(dpwatch.DpwatchError, match=cause):
        dpwatch.assert_no_violation(mechanism, x=0, **{"epsilon": 1, "x_prime": 1, "max_calls": 500, **keys})


@pytest.mark.parametrize(
    ("draw", "epsilon", "calls", "warning"),
    [
        (lambda rng: None, 1, 500, "every call returned None"),
        (lambda rng: rng.normal(), 4, 500, "may miss even a total leak"),
    ],
)
def test_a_doubtful_pass_warns(draw, epsilon, calls, warning):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match=warning):
        dpwatch.assert_no_violation(lambda x: draw(rng), epsilon=epsilon, x=0, x_prime=1, max_calls=calls)


def test_long_arrays_that_print_alike_are_still_a_pair():
    x, rng = np.zeros(2000), np.random.default_rng(0)
    x_prime = x + (np.arange(2000) == 1000)
    result = dpwatch.audit(lambda x: x.sum() + rng.laplace(0, 9), epsilon=1, x=x, x_prime=x_prime, max_calls=500)
    assert (result.alarm, result.warnings) == (False, ())
