"""Without `horizon`, α is for a year of the batches' own time."""

import msgspec
import numpy as np
import pytest
from scipy import stats

from benchmarks.many_probes import alarms_in_a_year
from dpwatch.config.schema import monitor_config
from dpwatch.limits import YEAR
from dpwatch.monitoring.allowance import Allowance
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.state import State
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec, from_3
from tests.rigs.batches import laplace_lines, line


def deposits(times, horizon):
    allowance = Allowance()
    return np.array([allowance.deposit(time, horizon) for time in times])


@pytest.mark.parametrize("horizon", [1, 12, 365])
@pytest.mark.parametrize("probes", [1, 30, 300])
def test_a_years_deposits_stay_within_the_horizon(probes, horizon):
    times = np.linspace(0, 2 * YEAR, 2 * probes * horizon)
    paid = deposits(times + np.random.default_rng(0).uniform(-60, 0, len(times)), horizon)
    for year in (times < YEAR, times >= YEAR):
        assert paid[year].sum() <= horizon * 1.001
    assert paid[times < YEAR].sum() > 0.9 * horizon


@pytest.mark.parametrize("probes", [1, 30, 300])
@pytest.mark.parametrize("fault", ["first at zero", "first far ahead", "one probe far ahead", "an outage"])
def test_a_wrong_clock_neither_stops_the_deposits_nor_floods_them(fault, probes):
    horizon, times = 8760 // probes, 50 * YEAR + np.linspace(0, YEAR, 8760 // probes * probes)
    if fault == "one probe far ahead":
        times[::probes] += 20 * YEAR
    else:
        times[0] = {"first at zero": 0, "first far ahead": 1000 * times[0], "an outage": 49 * YEAR}[fault]
    assert 0.7 * horizon < deposits(times, horizon).sum() < 1.01 * horizon + 1


def test_a_clock_that_stands_still_leaves_something_to_bet():
    assert deposits(np.zeros(100_000), 525_600)[-1] > 0.005


def test_thirty_probes_raise_no_more_false_alarms_than_one_unless_the_horizon_is_given():
    assert sum(alarms_in_a_year(30, 6, seed) for seed in range(60)) <= stats.binom.isf(0.01, 60, 0.05)
    assert sum(alarms_in_a_year(30, 6, seed, horizon=6) for seed in range(30)) > stats.binom.isf(0.01, 30, 0.05)


def test_when_batches_arrive_plays_no_part_in_the_evidence():
    monitors = [Monitor("m", monitor_config("m", {"epsilon": 1, "samples": 50, "interval": 1e6}).rules) for _ in "ab"]
    for number, each in enumerate(laplace_lines([1] * 20, 50)):
        monitors[0].observe(parse(each))
        monitors[1].observe(parse(each), now=1e7 * number)
        monitors[1].state = codec.load(codec.dump(monitors[1].state))
    first, second = (each.state.pairs["default"].evidence.pooled.wealth for each in monitors)
    assert first == second > 0


@pytest.mark.parametrize("per_second", [1e3, 1e6, 1e9])
def test_times_in_smaller_units_bring_the_same_deposits(per_second):
    def drained(per_second):
        watcher = Monitor("m", monitor_config("m", {"epsilon": 1, "samples": 2, "interval": 600}).rules)
        for seq in range(5):
            watcher.observe(parse(line([0, 1], [0, 1], seq, time=(1_797_724_800 + 20 * seq) * per_second)))
        return watcher.state.pairs["default"].allowance.drained, watcher.state.history.deploys[0].time

    assert drained(per_second) == pytest.approx(drained(1))


def test_state_that_holds_milliseconds_locks_no_producer_out():
    rules = monitor_config("m", {"epsilon": 1}).rules
    earlier = msgspec.msgpack.decode(msgspec.msgpack.encode(Monitor("m", rules).state))  # empty, it is as in format 3
    earlier["alarm"], earlier["repeats"]["forgotten_until"] = None, 1_797_724_000_000.0
    watcher = Monitor("m", rules, msgspec.convert(from_3.migrated(earlier), State))
    watcher.observe(parse(line([0], [0], time=1_797_724_800_000)))
    assert watcher.state.pairs["default"].buffer.size == 1
