"""Whether a pass's `reach` is true: how often the same calls convict plain noise that spends that much."""

import argparse

import numpy as np

import dpwatch
from dpwatch.claims import stated

# The claim, the calls, the pairs, of which one leaks, and any declared events.
CASES = {
    "ε = 1": ({"epsilon": 1}, 4000),
    "ε = 0.1": ({"epsilon": 0.1}, 40_000),
    "ρ = 0.05": ({"rho": 0.05}, 4000),
    "μ = 1": ({"mu": 1}, 1000),
    "5 pairs": ({"mu": 1}, 10_000, 5),
    "20 pairs": ({"epsilon": 1}, 20_000, 20),
    "a far tail": ({"epsilon": 1}, 20_000, 1, [{"above": 2}]),
    "a near tail": ({"rho": 0.5}, 4000, 1, [{"above": 0.7}]),
}


def convicted(keys, calls, pairs=1, events=(), *, runs):
    """The reach of sound noise that spends all its claim, and the share of runs that convict when it is that small."""
    claim = stated(keys)
    noise = claim.usual_noise

    def audit(amount, seed):
        rng = np.random.default_rng(seed)
        scales = [1 / claim.largest_shift(noise)] * (pairs - 1) + [1 / claim.at(amount).largest_shift(noise)]
        return dpwatch.audit(
            lambda x, n: x[1] + scales[x[0]] * noise.draw(rng, n),
            **keys,
            pairs=[(f"pair {each}", (each, 0.0), (each, 1.0)) for each in range(pairs)],
            events=list(events),
            vectorised=True,
            max_calls=calls,
            seed=0,
        )

    reach = next(result.reach for run in range(runs) if not (result := audit(claim.amount, [0, run])).alarm)
    return reach, np.mean([audit(reach, [1, run]).alarm for run in range(runs)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.cases:
        reach, share = convicted(*CASES[name], runs=arguments.runs)
        print(f"{name:12}{CASES[name][1]:7,} calls: reach {reach}, convicted in {share:.0%}", flush=True)
