"""Two releases share their marks only if they share their noise."""

import itertools

import numpy as np
import pytest

from dpwatch_probe.repeats import marks_of, same_noise

CANARIES, EMPTY = 3000, 330


def geometric(epsilon):
    return lambda rng, n: 1.0 * np.subtract(*rng.geometric(1 - np.exp(-epsilon), (2, n)))


NOISES = {
    "floats": lambda rng, n: rng.laplace(size=n),
    "single precision": lambda rng, n: rng.normal(size=n).astype(np.float32).astype(float),
    "six decimals": lambda rng, n: rng.normal(size=n).round(6),
    "cents": lambda rng, n: rng.normal(size=n).round(2),
    "whole numbers": geometric(1),
    "a threshold": lambda rng, n: np.where((noise := geometric(1)(rng, n)) < -1, np.nan, noise),
}
OTHER_COLUMNS = {
    "coarse noise": geometric(2),
    "hardly any noise": geometric(5),
    "ranks": lambda rng, n: rng.permutation(n) / n,
    "ranks with ties in the order of the names": lambda rng, n: 1.0 * geometric(6)(rng, n).argsort(kind="stable"),
    "a serial number": lambda rng, n: np.arange(n) / 7,
}


def marks(noise, seed, shift=0):
    drawn = noise(np.random.default_rng(seed), CANARIES + EMPTY + 100)[shift:]
    return marks_of(drawn[:CANARIES], np.zeros(CANARIES), drawn[CANARIES : CANARIES + EMPTY])


@pytest.mark.parametrize("noise", NOISES)
def test_one_seed_shows_though_the_job_has_more_groups(noise):
    assert all(same_noise(marks(NOISES[noise], seed), marks(NOISES[noise], seed, 100)) for seed in range(20))


@pytest.mark.parametrize("noise", NOISES | OTHER_COLUMNS)
def test_fresh_noise_never_does(noise):
    days = [marks((NOISES | OTHER_COLUMNS)[noise], seed) for seed in range(150)]
    assert not any(itertools.starmap(same_noise, itertools.combinations(days, 2)))


@pytest.mark.parametrize("size", [200, 5000])
@pytest.mark.parametrize("noise", ["floats", "single precision"])
def test_a_bare_vector_of_noise_shows_its_seed_among_many_others(noise, size):
    steps = [marks_of(NOISES[noise](np.random.default_rng(step % 20), size)) for step in range(22)]
    earlier = (itertools.chain(*steps[:step]) for step in range(22))
    assert list(map(same_noise, steps, earlier)) == [False] * 20 + [True] * 2
