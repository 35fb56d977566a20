import numpy as np
import pytest

from dpwatch_probe.reading.directions import COUNT, DirectionLearner


def taught(learner, x, x_prime):
    """The score after one more window."""
    plain = np.ones(x.shape[1], bool)
    if learner.places:
        learner.add(np.vstack([x, x_prime]), np.eye(2).repeat(len(x), axis=1))
    else:
        learner.rearrange(np.full(x.shape[1], -1))
    learner.follow(x, x_prime, plain)
    return learner.direction(x, x_prime, plain).weights


@pytest.mark.parametrize("width", [4, 32, 33, 36, 37, 300, 3000])
def test_a_shift_at_one_place_is_learned_as_well_at_any_width(width):
    rng, shift = np.random.default_rng(0), np.arange(width) == 2
    score = taught(DirectionLearner(), rng.normal(size=(400, width)) + shift, rng.normal(size=(400, width)))
    on_x, on_x_prime = (score.read(rng.normal(size=(1000, width)) + side * shift) for side in (1, 0))
    assert on_x.mean() - on_x_prime.mean() > 0.7 * on_x.std()


def test_old_sums_are_dropped_when_many_places_change_at_once_and_only_then():
    rng, learner = np.random.default_rng(0), DirectionLearner()
    for _ in range(4):
        sides = rng.normal(size=(2, 200, 10))
        sides[:, 20:, 5:] = np.nan
        taught(learner, *sides)
    assert learner.sums[COUNT].min() > 700
    taught(learner, *rng.normal(size=(2, 200, 10)))
    assert learner.sums[COUNT].max() == 200
