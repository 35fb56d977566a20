"""The low bits of floats are tested apart, with an α of their own."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
from scipy import stats

import dpwatch
from dpwatch.evidence.float_bits import FloatBits, _Lead
from dpwatch.experiments.simulate import batch
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.events import Event
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.stores import codec
from tests.rigs.batches import monitor

KEYS = {"epsilon": 1, "x": 0, "x_prime": 1, "vectorised": True, "max_calls": 20_000, "alpha": 0.001, "seed": 0}


def audited(mechanism, **keys):
    rng = np.random.default_rng(0)
    return dpwatch.audit(lambda x, n: mechanism(x, n, rng), **{k: v for k, v in (KEYS | keys).items() if v is not None})


def textbook(x, n, rng):
    return x + rng.laplace(size=n)


def feed(watcher, windows, mechanism=textbook):
    for seq in windows:
        rng = np.random.default_rng(seq)
        watcher.observe(batch(seq, *(mechanism(x, watcher.rules.samples, rng).tolist() for x in (0, 1))))
    return watcher.state


LEAKS = {
    "a number": (textbook, {}),
    "a declared event": (textbook, {"events": [{"above": 0.5}]}),
    "gaussian": (lambda x, n, rng: x + rng.normal(size=n), {"epsilon": None, "rho": 0.5}),
    "single precision": (lambda x, n, rng: np.float32(x) + rng.laplace(size=n).astype(np.float32), {}),
    "one entry of many": (lambda x, n, rng: x * np.eye(40)[17] + rng.laplace(size=(n, 40)), {}),
    "a key": (lambda x, n, rng: [{"unit": "m", "sum": each} for each in textbook(x, n, rng).tolist()], {}),
    "far from 0": (lambda x, n, rng: 100 * x + rng.laplace(0, 100, n), {}),
}
TWINS = {
    "whole": lambda x, n, rng: np.rint(textbook(x, n, rng)),
    "snapped": lambda x, n, rng: np.rint(textbook(x, n, rng) * 64) / 64,
    "discrete": lambda x, n, rng: (x + rng.geometric(1 - 1 / math.e, n) - rng.geometric(1 - 1 / math.e, n)) / 10,
    "bits that tell no more than the claim": lambda x, n, rng: (
        (2**20 + 2 * rng.integers(2**18, size=n) + (x ^ (rng.random(n) < 1 / (1 + math.e)))) / 2**20
    ),
}


@pytest.mark.parametrize("name", LEAKS)
def test_a_pass_tells_of_bits_that_give_the_input_away(name):
    result = audited(LEAKS[name][0], **LEAKS[name][1])
    assert not result.alarm
    assert "bit" in result.float_leak
    assert result.float_leak in result.text


@pytest.mark.parametrize("name", TWINS)
def test_sound_floats_have_no_leak(name):
    result = audited(TWINS[name])
    assert (result.alarm, result.float_leak) == (False, None)


def test_opendp_s_laplace_has_no_leak():
    dp = pytest.importorskip("opendp.prelude")
    dp.enable_features("contrib")
    space = dp.vector_domain(dp.atom_domain(T=float, nan=False)), dp.l1_distance(T=float)
    noisy = dp.m.make_laplace(*space, 1.0)
    assert audited(lambda x, n, _: noisy([float(x)] * n), max_calls=4000, alpha=1e-6).float_leak is None


def test_the_key_makes_the_bits_convict_or_leaves_them_untested():
    results = [audited(textbook, float_bits=each) for each in (True, False)]
    assert [(each.alarm, each.float_leak) for each in results] == [(True, None), (False, None)]
    assert monitor().rules.fingerprint == monitor(float_bits=False).rules.fingerprint


def test_too_little_noise_is_not_blamed_on_the_bits():
    state = feed(monitor(), range(10), lambda x, n, rng: np.floor((x + rng.laplace(0, 0.3, n)) * 2**20) / 2**20)
    assert state.alarm
    assert state.float_leak is None


def test_a_monitor_keeps_its_proof_over_a_restart_until_it_is_resolved():
    watcher = monitor(samples=200)
    for seq in range(8):
        watcher = Monitor(watcher.name, watcher.rules, codec.load(codec.dump(feed(watcher, [seq]))))
    assert watcher.state.float_leak == feed(monitor(samples=200), range(8)).float_leak is not None
    assert watcher.state.alarm is None
    untested = dataclasses.replace(watcher.rules, bits_apart=False)
    assert Monitor("m", untested, codec.load(codec.dump(watcher.state))).state.float_leak is None
    watcher.resolve()
    assert feed(watcher, range(8, 48), TWINS["snapped"]).float_leak is None
    assert feed(watcher, range(48, 90)).float_leak


def test_the_main_bets_are_the_same_with_and_without():
    apart, untested = (feed(monitor(**keys), range(6)) for keys in ({}, {"float_bits": False}))
    apart.float_bits, apart.float_leak = FloatBits(), None
    assert codec.dump(apart) == codec.dump(untested)


def test_a_lead_cannot_gain_in_the_mean_and_pays_the_worst_for_lost_calls():
    def e_value(hits, hits_prime, lost=0):
        lead = _Lead(Event(of="significant_bits", above=1), None, np.array([[60.0, 40], [0, 100]]))
        sides = ([0.75] * count + [0.5] * (4 - count) for count in (hits, hits_prime))
        lead.settle(Table(Outputs(*sides)), lost, monitor().rules)
        return math.exp(lead.log_wealth)

    e = np.reshape(list(itertools.starmap(e_value, np.ndindex(5, 5))), (5, 5))
    means = [stats.binom.pmf(range(5), 4, p) @ e @ stats.binom.pmf(range(5), 4, p / math.e) for p in (0.1, 0.4, 0.73)]
    assert max(means) <= 1 + 1e-9 < e[4, 0]
    assert e_value(2, 2, lost=4) == pytest.approx(e[2, 2] * e.min())


def test_each_new_lead_needs_more_evidence():
    rules, window = monitor().rules, Table(Outputs([0.75] * 20, [0.5] * 20))
    event, counts = Event(of="significant_bits", above=1), np.array([[60.0, 40], [0, 100]])
    first, late = (FloatBits({"p": _Lead(event, None, counts, number=k)}) for k in (1, 10**6))
    assert first.settle("p", window, rules)
    assert late.settle("p", window, rules) is None
