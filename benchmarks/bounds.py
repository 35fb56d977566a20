"""How near `audit --estimate` comes to what is really spent, on a given pair; and how often it goes past it."""

import argparse
import math
import statistics
from functools import partial

import numpy as np

import dpwatch
from dpwatch_probe import mechanisms as m

EPSILON = 0.1


def rappor(x, n, rng, f=0.75, p=0.45, q=0.55):
    """A Bloom filter of 20 bits with 4 set, randomised for good and then again for each report."""
    bits = np.isin(np.arange(20), x)
    kept = np.where(rng.random((n, 20)) < f, rng.random((n, 20)) < 0.5, bits)
    return (rng.random((n, 20)) < np.where(kept, q, p)).astype(int)


def prefix_sums(x, n, rng):
    return (np.array(x) + rng.laplace(0, 1 / EPSILON, (n, len(x)))).cumsum(axis=1)


# The mechanisms of DP-Sniper (Bichsel, Steffen, Bogunovic and Vechev, 2021), each on a pair that shows much.
CASES = {
    "Laplace": (partial(m.laplace_sum, scale=1 / EPSILON), [0], [1]),
    "noisy max value": (partial(m.noisy_max_value, epsilon=EPSILON), [1] * 5, [2] * 5),
    "SVT 4": (partial(m.svt4, epsilon=EPSILON), [1] * 5 + [0] * 5, [0] * 5 + [1] * 5),
    "SVT 6": (partial(m.svt6, epsilon=EPSILON), [1] * 5 + [0] * 5, [0] * 5 + [1] * 5),
    "RAPPOR": (rappor, [1, 6, 11, 16], [1, 8, 13, 18]),
    "prefix sums": (prefix_sums, [1] * 10, [0] * 10),
    "Laplace that spends 2": (partial(m.laplace_sum, scale=0.5), [0], [1]),
}
# Mechanisms whose true amount is known, under a claim of far less.
KNOWN = {
    "Laplace, as epsilon": ("laplace", {"epsilon": 0.1}, 1.0),
    "Gaussian, as rho": ("normal", {"rho": 0.01}, 0.5),
    "Gaussian, as mu": ("normal", {"mu": 0.1}, 1.0),
    "Laplace, as rho": ("laplace", {"rho": 0.01}, math.exp(-1)),
}


def estimate(case, seed, calls=1_000_000, alpha=0.05):
    mechanism, x, x_prime = CASES[case]
    draw = partial(mechanism, rng=np.random.default_rng(seed))
    keys = {"x": x, "x_prime": x_prime, "vectorised": True, "estimate": True, "max_calls": calls}
    return dpwatch.audit(draw, epsilon=EPSILON, alpha=alpha, **keys)


def share_of_truth(case, seed, calls=4000):
    noise, claim, truth = KNOWN[case]
    draw = getattr(np.random.default_rng(seed), noise)
    keys = {"x": 0, "x_prime": 1, "vectorised": True, "estimate": True, "max_calls": calls}
    return dpwatch.audit(lambda x, n: draw(x, 1, n), **claim, **keys).lower_bound / truth


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, *KNOWN])
    parser.add_argument("--runs", type=int, default=5, help="of each; 50 times as many where the truth is known")
    arguments = parser.parse_args()
    for case in arguments.cases:
        if case in KNOWN:
            shares = np.array([share_of_truth(case, [0, run]) for run in range(50 * arguments.runs)])
            print(
                f"{case:24} median {np.median(shares):.0%} of the truth, over it in {np.mean(shares > 1):.1%}",
                flush=True,
            )
        else:
            bounds = [estimate(case, [0, run]).lower_bound for run in range(arguments.runs)]
            print(
                f"{case:24} median {statistics.median(bounds):.4f}, from {min(bounds):.4f} to {max(bounds):.4f}",
                flush=True,
            )
