"""False alarms on sound mechanisms of every shape, and on those whose outputs follow the order of calls."""

import argparse
import itertools
import warnings

import numpy as np

import dpwatch
from tests.dpwatch.outputs.test_verdicts import CASES

# What the call with this number adds to, or puts beside, a Laplace mechanism that spends all of its claim.
IN_ORDER = {
    "a request counter": lambda call, y: {"id": call, "count": y},
    "two servers in turn": lambda call, y: y + 1000 * (call % 2),
    "a drift": lambda call, y: y + call,
}


def in_order(case, epsilon, seed, calls):
    rng, numbers = np.random.default_rng(seed), itertools.count()

    def mechanism(x):
        return IN_ORDER[case](next(numbers), x + rng.laplace(0, 1 / epsilon))

    return dpwatch.audit(mechanism, epsilon=epsilon, x=0, x_prime=1, max_calls=calls, seed=seed).alarm


def twin(case, seed):
    (mechanism, calls, _), rng = CASES[case], np.random.default_rng(seed)
    return dpwatch.audit(lambda x: mechanism(x, rng, False), epsilon=1, x=0, x_prime=1, max_calls=calls // 3).alarm


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="of each that follows the order of calls")
    parser.add_argument("--twins", type=int, default=20, help="runs of each shape")
    parser.add_argument("--calls", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for case, epsilon in itertools.product(IN_ORDER, (0.02, 1)):
        alarms = sum(in_order(case, epsilon, seed, options.calls) for seed in range(options.runs))
        print(f"{case}, ε = {epsilon}: {alarms} false alarms in {options.runs}", flush=True)
    alarms = [case for case in CASES for seed in range(1, 1 + options.twins) if twin(case, seed)]
    print(f"{len(CASES)} shapes: {len(alarms)} false alarms in {len(CASES) * options.twins}", *alarms)
