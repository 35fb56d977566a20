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
from dpwatch.outputs.features import cancels
from dpwatch.stores import codec
from dpwatch_probe.reading.cancelling import cancelling, totals_of
from tests.rigs.batches import monitor

EVENTS = {
    "one draw, 10 cells": "output[3] − output[2] is -24",
    "one draw, 1,000 cells": "output[333] − output[332] is 2",
    "one draw, 100,000 cells": " − ",
    "one draw, held at zero": "output[100] − ",
    "one draw, over a threshold": 'output["k30"] − ',
    "one draw, scaled to each cell": "output[166]",
    "one draw and a little more, 10,000 cells": "output[3333]",
    "one factor": "|output[66]| / ",
    "a draw for each row": "output[100][1] − output[100][0] is 2",
    "a draw for each column": "output[3][666] − ",
    "a draw for each row and each column, 10,000 cells": "output[33][33], less the noise that it shares",
    "a draw for each city, rows shuffled": 'output[city="c3", age="b"]["n"]',
    "two layers of 5,000": '["second"]',
    "two statistics": 'output["count"] − 0.0266667 × output["sum"] is 16',
    "three statistics beside 1,000 cells": 'output["in"] − output["out"] − output["net"] is ',
    "a ratio": "|output[1]| / |output[0]| is 0.",
    "an exact norm of 3": "output[0]² + output[1]² + output[2]² is ",
    "an exact norm of 400": "the sum of the squares of 400 entries",
    "an exact norm in each row": "the sum of the squares of ",
    "an exact total of 40": "the sum of ",
    "eight draws for 300 cells": "output[100], less the noise that it shares",
}


def sample(mechanism, rows, *options):
    rng = np.random.default_rng(0)
    sides = [np.array([np.ravel(mechanism(x, rng, *options)) for _ in range(rows)], float) for x in (0, 1)]
    shape = np.shape(mechanism(0, rng, *options))
    return *sides, list(totals_of(np.arange(sides[0].shape[1]), list(map(range, shape))))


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


@pytest.mark.parametrize(("leak", "words"), [(one_draw(40), "output[13]"), (exact_norm(400), "the squares")])
def test_a_deploy_that_shares_its_noise_alarms_within_three_windows_across_restarts(leak, words):
    watcher, rng = monitor(samples=300), np.random.default_rng(0)
    for seq in range(15):
        assert not watcher.state.alarm or seq > 12
        sides = [[leak(x, rng, seq < 12).tolist() for _ in range(300)] for x in (0, 1)]
        watcher.observe(batch(seq, *sides))
        watcher.state = codec.load(codec.dump(watcher.state))
    assert words in watcher.state.alarm.event
    assert any(cancels(each.feature) for each in watcher.state.pairs["default"].evidence.pooled.discovery.features)


def test_noise_that_is_only_partly_shared_is_found_among_many_places():
    assert audited(over_much_of_its_own(200), 0, 2500, False).alarm


@pytest.mark.parametrize("mechanism", CORRELATED)
def test_sound_correlated_noise_passes(mechanism):
    assert not audited(mechanism, 0, 400).alarm


@pytest.mark.parametrize("mechanism", [single_precision, large_counts, public_total])
def test_what_rounding_leaves_parts_the_sides_no_further_than_the_claim_allows(mechanism):
    *sides, totals = sample(mechanism, 1000)
    found = cancelling(*sides, totals, None)
    assert (
        not found or abs(np.diff([found.weighed(side).mean() for side in sides])) < 1.2 * found.weighed(sides[0]).std()
    )


def test_a_combination_reads_each_output_by_itself():
    x, x_prime, totals = sample(LEAKS["eight draws for 300 cells"], 30, False)
    found, rows = cancelling(x, x_prime, totals, None), np.random.default_rng(1).normal(size=(9, 300))
    assert found.weighed(rows).tolist() == [found.weighed(row[None])[0] for row in rows]
    assert cancelling(x, x_prime, totals, found) is found
