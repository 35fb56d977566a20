"""Jobs that give each canary a score. Each takes the coins and a generator."""

import numpy as np

from dpwatch_probe.canaries.own_scores import scored


def gaussian(mu):
    return lambda coins, rng: mu * coins + rng.normal(size=len(coins))


def laplace(epsilon):
    return lambda coins, rng: epsilon * coins + rng.laplace(size=len(coins))


def reveals_all(coins, rng):
    """With chance 0.02 every coin is told; otherwise randomised response at ε = 0.5."""
    return (coins ^ (rng.random(len(coins)) < (rng.random() > 0.02) / (1 + np.exp(0.5)))).astype(float)


def one_scale(coins, rng):
    """Laplace noise that spends 2 in one release of twenty and 0.4 in the others. At ε = 0.5, δ is under 0.027."""
    return laplace(2 if rng.random() < 0.05 else 0.4)(coins, rng)


def tied(coins, rng):
    return np.round(laplace(0.3)(coins, rng) / 8)


def tied_together(coins, rng):
    """Post-processing: blocks of a hundred are made to sum to a noisy total, and small values are dropped."""
    blocks = gaussian(1)(coins, rng).reshape(-1, 100)
    blocks = blocks - blocks.mean(axis=1, keepdims=True) + blocks.mean()
    return np.where(blocks > np.median(blocks) - 1, blocks, np.nan).ravel()


SOUND = {
    "Gaussian noise, as mu": (gaussian(1), {"mu": 1}),
    "Gaussian noise, as rho": (gaussian(0.03**0.5), {"rho": 0.015}),
    "Laplace noise": (laplace(1), {"epsilon": 1}),
    "every coin told with chance delta": (reveals_all, {"epsilon": 0.5, "delta": 0.02}),
    "one random scale a release": (one_scale, {"epsilon": 0.5, "delta": 0.027}),
    "tied scores, sorted by membership": (tied, {"epsilon": 0.3}),
    "groups tied together": (tied_together, {"mu": 1}),
    "Gaussian noise, with independent": (gaussian(0.03**0.5), {"rho": 0.015, "independent": True}),
}


def run(job, rng, canaries=10_000):
    """The members, sorted as a careless file would have them, and their scores."""
    coins = rng.random(canaries) < 0.5
    scores, order = job(coins, rng), np.argsort(coins)
    return coins[order], scores[order]


def runs(job, rng, releases, canaries=10_000):
    return [list(side) for side in zip(*(run(job, rng, canaries) for _ in range(releases)), strict=True)]


def release(job, rng, *, day=0, version="v1", monitor="job", canaries=2000):
    coins = rng.random(canaries) < 0.5
    made = scored(coins, job(coins, rng), monitor=monitor, version=version, rng=rng)
    made.time = 1.8e9 + 86_400 * day
    return made
