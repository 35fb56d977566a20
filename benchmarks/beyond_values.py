"""Verdicts that rest on a call's duration, on noise that repeats, and on state that a vectorised call shares."""

import argparse
import collections
import itertools
import subprocess
import sys
import warnings

import numpy as np

import dpwatch
from tests.dpwatch.discovery.test_reused_noise import REPEATING_SOUNDLY, SHAPES
from tests.dpwatch.outputs.test_besides_the_value import SHARED


def verdict(mechanism, calls, seed, **keys):
    """How an audit ends, and after how many calls."""
    made = itertools.count()

    def counted(*arguments):
        next(made)
        return mechanism(*arguments)

    try:
        result = dpwatch.audit(counted, x=0, x_prime=1, max_calls=calls, seed=seed, jobs=1, **keys)
    except dpwatch.DpwatchError as error:
        return "repeats" if "noise repeats" in str(error) else "no verdict", next(made)
    return "alarm" if result.alarm else "pass", result.calls


def report(title, runs):
    endings, calls = zip(*runs, strict=True)
    print(f"{title}: {dict(collections.Counter(endings))}, calls {np.median(calls):,.0f} (at most {max(calls):,})")


def timing(runs):
    from diffprivlib.mechanisms import GaussianDiscrete

    mechanism = GaussianDiscrete(epsilon=1, delta=1e-5)
    keys = {"rho": 1 / (2 * mechanism._scale**2), "timing": True}
    report("GaussianDiscrete", [verdict(mechanism.randomise, 20_000, seed, **keys) for seed in range(runs // 50 + 1)])

    def twin(seed):
        """Its noise is drawn beforehand, and it takes as long as a draw that it throws away."""
        values = np.arange(-60, 61)
        law = np.exp(-keys["rho"] * values**2)
        noise = iter(np.random.default_rng(seed).choice(values, 4000, p=law / law.sum()).tolist())
        return verdict(lambda x: (mechanism.randomise(0), x + next(noise))[1], 3000, seed, **keys)

    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            report("its twin, beside a busy process", [twin(seed) for seed in range(runs // 5 + 1)])
        finally:
            busy.kill()


def repeats(runs):
    def forked(mechanism, workers, seed):
        copies, turn = [np.random.default_rng(seed) for _ in range(workers)], np.random.default_rng([seed, 1])
        return verdict(lambda x: mechanism(x, copies[turn.integers(workers)]), 20_000, seed, epsilon=1)

    def sound(mechanism, seed):
        rng = np.random.default_rng(seed)
        return verdict(lambda x: mechanism(x, rng), 2000, seed, epsilon=1)

    for workers in (2, 16):
        seeds = zip(itertools.cycle(SHAPES.values()), range(runs // 50 + 4))
        report(f"{workers} workers with one stream", [forked(each, workers, seed) for each, seed in seeds])
    seeds = zip(itertools.cycle(REPEATING_SOUNDLY.values()), range(runs))
    report("sound outputs that repeat", list(itertools.starmap(sound, seeds)))


def sharing(runs):
    def bulk(shape, seed):
        rng = np.random.default_rng(seed)
        keys = {"epsilon": 1, "vectorised": True}
        return verdict(lambda x, n: shape(x + rng.laplace(size=n), rng.integers(3)), 2000, seed, **keys)

    seeds = zip(itertools.cycle(SHARED.values()), range(runs // 5 + 1))
    report("a vectorised call that shares a replica", list(itertools.starmap(bulk, seeds)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (timing, repeats, sharing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="of sound outputs that repeat; the rest get fewer")
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        parts[name](options.runs)
