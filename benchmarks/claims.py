"""Calls to a proof under zCDP and Gaussian DP, with the pair given and no event."""

import argparse
import math
import statistics

import numpy as np

from dpwatch.auditing.engine import search
from dpwatch.claims import stated
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sampler

CUTS = [(0.015, 0.5), (0.05, 0.7), (0.05, 0.9), (0.5, 0.7), (0.81, 0.5), (2.63, 0.5)]
APT = [("normal", 0.5), ("normal", 0.8), ("laplace", 0.5), ("laplace", 0.8)]


def audited(keys, noise, scale, seed, calls=420_000):
    draw = getattr(np.random.default_rng(seed), noise)
    sampler = Sampler(lambda x, n: draw(x, scale, n), Pair("given", 0, 1), vectorised=True)
    return search([sampler], Rules(claim=stated(keys), discover=True), calls)


def median(keys, scale, runs):
    results = [audited(keys, "normal", scale, [0, run]) for run in range(runs)]
    missed = sum(not result.alarm for result in results)
    return f"{statistics.median(result.calls for result in results):8,.0f}" + f" ({missed} missed)" * bool(missed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    for rho, share in CUTS:
        mu = math.sqrt(2 * rho)
        calls = (median(keys, share / mu, runs) for keys in ({"rho": rho}, {"mu": mu}))
        print("ρ = {:5}, noise at {}: median calls as rho {}, as mu {}".format(rho, share, *calls), flush=True)
    print("(1, 1e-6), noise at 0.7:", median({"epsilon": 1, "delta": 1e-6, "noise": "gaussian"}, 0.7 * 4.2247, runs))
    for noise, mu in APT:
        pairs = [audited({"mu": mu}, noise, 1, [0, run]).calls / 2 for run in range(runs)]
        error = statistics.stdev(pairs) / math.sqrt(runs)
        print(
            f"{noise} noise against μ = {mu}: mean {statistics.mean(pairs):,.0f} ± {error:.0f} pairs of calls",
            flush=True,
        )
