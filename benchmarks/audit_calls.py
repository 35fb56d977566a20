"""Mechanism calls to a proof: the StatDP benchmark with no pair or event given, and two Laplace distributions."""

import argparse
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import dpwatch
from dpwatch_probe import mechanisms as m

EPSILON = 0.7
BROKEN = ("noisy_max_value", "noisy_max_exponential_value", "histogram_wrong_scale", "svt3", "svt4", "svt5", "svt6")
SOUND = ("noisy_max", "noisy_max_exponential", "histogram", "svt1", "svt2")
VARIANTS = {
    "statdp": {},
    "five": {"size": 5},
    "threshold-0": {"threshold": 0},
    "threshold-3": {"threshold": 3},
    "booleans": {"booleans": True},
}


def statdp(name, seed, epsilon=EPSILON, calls=420_000, size=None, booleans=False, **options):
    """StatDP's input of ones: ten for the sparse vector technique, five for the rest."""
    draw = partial(getattr(m, name), epsilon=epsilon, rng=np.random.default_rng(seed), **options)

    def with_booleans(x, n):
        return [[bool(answer) for answer in answers] for answers in draw(x, n)]

    x = [1] * (size or (10 if name.startswith("svt") else 5))
    neighbours = "one_entry" if name.startswith("histogram") else "every_entry"
    mechanism = with_booleans if booleans else draw
    keys = {"x": x, "neighbours": neighbours, "vectorised": True, "max_calls": calls, "seed": int(np.ravel(seed)[-1])}
    return dpwatch.audit(mechanism, epsilon=epsilon, **keys)


def laplaces(epsilon, seed):
    rng, pair = np.random.default_rng(seed), {"x": (0, 2 / epsilon), "x_prime": (0.5, 1 / epsilon)}
    return dpwatch.audit(lambda x: rng.laplace(*x), epsilon=epsilon, seed=int(np.ravel(seed)[-1]), **pair)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["laplace", *BROKEN, *SOUND])
    parser.add_argument("--runs", type=int, default=20, help="of each StatDP mechanism; 50 times as many of Laplace")
    parser.add_argument("--variant", choices=VARIANTS, default="statdp", help="the others are for svt1 to svt6")
    parser.add_argument("--epsilon", type=float, default=EPSILON, help="of the StatDP mechanisms")
    parser.add_argument("--max-calls", type=int, default=420_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for case in arguments.cases:
            seeds = [[arguments.seed, run] for run in range(arguments.runs * (50 if case == "laplace" else 1))]
            if case == "laplace":
                for epsilon in (0.01, 0.1):
                    pairs = [result.calls / 2 for result in pool.map(partial(laplaces, epsilon), seeds, chunksize=10)]
                    error = statistics.stdev(pairs) / len(pairs) ** 0.5
                    print(f"Laplace, ε = {epsilon}: mean {statistics.mean(pairs):.1f} ± {error:.1f} pairs of calls")
                continue
            keys = {"epsilon": arguments.epsilon, "calls": arguments.max_calls, **VARIANTS[arguments.variant]}
            results = list(pool.map(partial(statdp, case, **keys), seeds))
            calls = [result.calls for result in results]
            print(
                f"{case:28} convicted {sum(result.alarm for result in results)}/{len(results)}"
                f"  median {statistics.median(calls):9,.0f}  most {max(calls):7,}",
                flush=True,
            )
