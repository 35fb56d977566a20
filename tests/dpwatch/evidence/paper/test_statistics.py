import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpwatch.evidence.paper.statistics import d_hat, extend
from dpwatch.experiments.simulate import batch
from tests.rigs.batches import monitor

HIT = [{"equals": 1}]


@given(st.lists(st.floats(-3, 4), min_size=1, max_size=60), st.floats(0, 0.49))
def test_the_hull_gives_the_plain_formula(zs, beta):
    hull = [(0, 0.0)]
    for now, z in enumerate(zs, 1):
        extend(hull, z)
        plain = max(sum(zs[start:now]) / (now - start) ** beta for start in range(now)) / 100 ** (0.5 - beta)
        assert d_hat(hull, beta, 100)[0] == pytest.approx(max(plain, 0), abs=1e-9)


def test_the_hull_stays_small():
    hull, longest = [(0, 0.0)], 0
    for z in np.random.default_rng(0).normal(0.5, 1, 100_000).tolist():
        extend(hull, z)
        longest = max(longest, len(hull))
    assert longest < 3 * math.log(100_000)


@pytest.mark.parametrize("detector", ["retidp", "naive"])
def test_the_worst_leak_alarms_although_its_sigma_hat_is_zero(detector):
    watcher = monitor(events=HIT, detector=detector)
    watcher.observe(batch(0, [1] * 750, [0] * 750))
    assert watcher.state.alarm


def test_a_new_period_begins_at_the_horizon():
    watcher = monitor(events=HIT, detector="retidp", horizon=3, both_directions=False)
    sums = []
    for seq in range(4):
        watcher.observe(batch(seq, [1] * 28 + [0] * 722, [1] * 10 + [0] * 740))
        sums.append(watcher.state.evidence)
    assert sums[3] == sums[0] < sums[1] < sums[2]
    assert watcher.state.pairs["default"].statistics.period(watcher.rules) == 2
