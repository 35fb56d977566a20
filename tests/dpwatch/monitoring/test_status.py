"""No blind pass: what a monitor could not have seen, it does not vouch for."""

import numpy as np
import pytest

from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from tests.rigs.batches import laplace_lines, line, monitor

ERROR = {"$error": "BudgetSpent"}


def finished(lines, **keys):
    watcher = monitor(**keys)
    for each in lines:
        watcher.observe(parse(each))
    watcher.finish()
    return Status.of(watcher)


@pytest.mark.parametrize("n", [200, 1400])
def test_the_outputs_of_a_last_short_window_are_used(n):
    assert finished(laplace_lines([0.01], n)).alarm
    sound = finished(laplace_lines([1], n))
    assert (sound.alarm, sound.blind, sound.windows) == (None, None, n // 750)
    assert sound.verdict().reach > 1


@pytest.mark.parametrize(
    ("lines", "keys", "cause"),
    [
        ([], {}, "no_window"),
        (laplace_lines([0.01]), {}, "untested"),
        (laplace_lines([0.01], 752), {}, "too_few"),
        (laplace_lines([0.01] * 3), {"epsilon": 8}, "too_few"),
        ([line([0] * 10 + [ERROR] * 740, [0] * 10 + [ERROR] * 740, seq) for seq in range(3)], {}, "raising"),
        (
            [line([{"$unread": "too large"}] * 750, [{"$unread": "too large"}] * 750, seq) for seq in range(3)],
            {},
            "unreadable",
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_no_verdict(lines, keys, cause):
    status = finished(lines, **keys)
    assert (status.alarm, status.blind[0]) == (None, cause)


def gaussian(sigma):
    return lambda rng, n: rng.normal([[0], [1]], sigma, (2, n))


@pytest.mark.parametrize(
    ("draw", "advice"),
    [
        (gaussian(0.7 * 4.2247), 'add `noise = "gaussian"`'),
        (lambda rng, n: gaussian(0.7 * 4.2247)(rng, n).round(), "state `rho = 0.028`"),
        (gaussian(4.2247), None),
        (lambda rng, n: rng.laplace([[0], [1]], 1, (2, n)), None),
        (lambda rng, n: rng.laplace([[0], [1]], 2.5, (2, n)), None),
        (lambda rng, n: rng.laplace([[[0]], [[1]]], 12, (2, n, 12)), None),
    ],
)
def test_the_hint_is_for_gaussian_noise_that_is_too_small_and_is_no_alarm(draw, advice):
    rng = np.random.default_rng(0)
    status = finished([line(*draw(rng, 2500).tolist(), seq) for seq in range(8)], delta=1e-6, samples=2500)
    assert not status.alarm
    assert advice in status.hint if advice else status.hint is None
