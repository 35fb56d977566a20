"""Noise that cancels between the numbers of one output, and sound noise that is only correlated."""

import numpy as np
import pytest

from benchmarks.shared_noise import (
    CORRELATED,
    LEAKS,
    audited,
    exact_norm,
    large_counts,
    monitored,
    one_draw,
    over_much_of_its_own,
    public_total,
    single_precision,
)
from dpwatch.experiments.simulate import batch
from dpwatch.outputs.features import is_formula
from dpwatch.stores import codec
from dpwatch_probe.learning.columns import Columns, totals_of
from dpwatch_probe.learning.formulas import search
from tests.rigs.batches import monitor

EVENTS = {
    "one draw, 10 cells": "output[3] − output[2] is -24",
    "one draw, 1,000 cells": "output[333] − output[332] is 2",
    "one draw, 100,000 cells": " − ",
    "one draw, held at zero": "output[100] − ",
    "one draw, over a threshold": 'output["k30"] − ',
    "one draw, scaled to each cell": "output[166]",
    "one draw and a little more, 10,000 cells": "output[3333]",
    "one factor": "ln |output[66]| − ",
    "a draw for each row": "output[100][1] − output[100][0] is 2",
    "a draw for each column": "output[3][666] − ",
    "a draw for each row and each column, 10,000 cells": "output[33][33], less the noise that it shares",
    "a draw for each city, rows shuffled": 'output[city="c3", age="b"]["n"]',
    "two layers of 5,000": '["second"]',
    "two statistics": 'output["count"] − 0.0266667 × output["sum"] is 16',
    "three statistics beside 1,000 cells": 'output["in"] − output["out"] − output["net"] is ',
    "a ratio": "output[1]",
    "an exact norm of 3": "output[0]² + output[1]² + output[2]² is ",
    "an exact norm of 400": "the sum of 400 entries from output[0]² to",
    "an exact norm in each row": "the sum of 64 entries from output[13][0]²",
    "an exact total of 40": "the sum of ",
    "eight draws for 300 cells": "output[100], less the noise that it shares",
}


def sample(mechanism, rows, *options):
    rng = np.random.default_rng(0)
    sides = [np.array([np.ravel(mechanism(x, rng, *options)) for _ in range(rows)], float) for x in (0, 1)]
    shape = np.shape(mechanism(0, rng, *options))
    return Columns(*sides, list(totals_of(np.arange(sides[0].shape[1]), list(map(range, shape)))))


@pytest.mark.parametrize("leak", EVENTS)
def test_an_audit_convicts_and_shows_the_combination(leak):
    result = audited(LEAKS[leak], 0, 1000, False)
    assert result.alarm
    assert EVENTS[leak] in result.event


@pytest.mark.parametrize("leak", EVENTS)
def test_the_twin_with_noise_of_its_own_in_each_number_passes(leak):
    assert not audited(LEAKS[leak], 0, 60, True).alarm


@pytest.mark.parametrize("width", [10, 1000, 100_000])
def test_a_monitor_alarms_within_three_windows(width):
    assert monitored(one_draw(width), 0, 3, False, samples=50).alarm


@pytest.mark.parametrize(("leak", "words"), [(one_draw(40), "output[13]"), (exact_norm(400), "²")])
def test_a_deploy_that_shares_its_noise_alarms_within_three_windows_across_restarts(leak, words):
    watcher, rng = monitor(samples=300), np.random.default_rng(0)
    for seq in range(15):
        assert not watcher.state.alarm or seq > 12
        sides = [[leak(x, rng, seq < 12).tolist() for _ in range(300)] for x in (0, 1)]
        watcher.observe(batch(seq, *sides))
        watcher.state = codec.load(codec.dump(watcher.state))
    assert words in watcher.state.alarm.event
    assert any(is_formula(each.feature) for each in watcher.state.pairs["default"].evidence.pooled.discovery.features)


def test_noise_that_is_only_partly_shared_is_found_among_many_places():
    assert audited(over_much_of_its_own(200), 0, 2500, False).alarm


@pytest.mark.parametrize("mechanism", CORRELATED)
def test_sound_correlated_noise_passes(mechanism):
    assert not audited(mechanism, 0, 400).alarm


@pytest.mark.parametrize("mechanism", [single_precision, large_counts, public_total])
def test_what_rounding_leaves_parts_the_sides_no_further_than_the_claim_allows(mechanism):
    found = search(sample(mechanism, 1000), None)
    x, x_prime = (found.read(side) for side in sample(mechanism, 2000)[:2]) if found else np.eye(2)
    assert abs(x.mean() - x_prime.mean()) < 1.2 * x.std()


def test_a_formula_reads_each_output_by_itself_and_stays_while_it_holds():
    columns = sample(LEAKS["eight draws for 300 cells"], 30, False)
    found, rows = search(columns, None), np.random.default_rng(1).normal(size=(9, 300))
    assert found.read(rows).tolist() == [found.read(row[None])[0] for row in rows]
    assert search(columns, found) is found
