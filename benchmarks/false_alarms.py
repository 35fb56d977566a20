"""False alarms, and ε bounds that reach the true ε, on sound mechanisms that spend exactly what they claim."""

import argparse
import itertools
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import NormalDist

import numpy as np

import dpwatch
from dpwatch.claims import ApproximateDP
from dpwatch.config.inputs import inputs_of
from dpwatch.experiments.simulate import batch, coin_batches
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.events import Event
from dpwatch.rules import Rules

GRID = {"ε": (0.1, 1, 3, 5), "P(E|x)": (0.005, 0.1, 0.9), "n": (20, 750, 5000), "δ": (0, 0.002)}
EPSILON, K = 1.0, math.e
HORIZON, SAMPLES, AUDIT_CALLS = 50, 300, 4000


def laplace(x, n, rng):
    return (x[0] + rng.laplace(0, 1 / EPSILON, n)).tolist()


def geometric(x, n, rng):
    return (x[0] + rng.geometric(1 - 1 / K, n) - rng.geometric(1 - 1 / K, n)).tolist()


def histogram(x, n, rng):
    return (np.append(x, 0) + rng.laplace(0, 1 / EPSILON, (n, 2))).tolist()


def labelled(x, n, rng):
    """Randomised response beside a Laplace answer, each with half of ε."""
    flipped = rng.random(n) < 1 / (1 + math.sqrt(K))
    answers = x[0] + rng.laplace(0, 2 / EPSILON, n)
    return list(map(list, zip((flipped ^ (x[0] != 0)).astype(int).tolist(), answers.tolist(), strict=True)))


def gaussian(x, n, rng):
    return (x[0] + rng.normal(0, 1, n)).tolist()


def leaky(x, n, rng):
    """Randomised response that gives its input away with probability 0.02."""
    answers = ((rng.random(n) < 1 / (1 + K)) ^ (x[0] != 0)).tolist()
    return [f"it is {x[0]}" if leak else answer for answer, leak in zip(answers, rng.random(n) < 0.02, strict=True)]


# Each with its exact δ at ε = 1.
MECHANISMS = {
    laplace: 0.0,
    geometric: 0.0,
    histogram: 0.0,
    labelled: 0.0,
    gaussian: NormalDist().cdf(0.5 - EPSILON) - K * NormalDist().cdf(-0.5 - EPSILON),
    leaky: 0.02,
}


def watch(rules, batches):
    """Whether the monitor alarmed, and whether its bound ever reached the true ε."""
    monitor = Monitor("sound", rules)
    for message in batches:
        monitor.observe(message)
    return monitor.state.alarm is not None, monitor.state.lower_bound >= rules.claim.amount - 1e-9


def on_declared(setting, seed):
    epsilon, p, n, delta = setting
    rules = Rules(claim=ApproximateDP(epsilon, delta), samples=n, events=(Event(at_least=1),))
    batches = coin_batches(p, (p - delta) * math.exp(-epsilon), n, np.random.default_rng(seed))
    return watch(rules, itertools.islice(batches, rules.horizon))


def monitored(mechanism, seed):
    """A whole horizon on each of the pairs that are generated from [0]."""
    rng, pairs = np.random.default_rng(seed), inputs_of({"x": [0], "neighbours": "one_entry"}, Path()).pairs
    names = tuple(pair.name for pair in pairs)
    rules = Rules(
        claim=ApproximateDP(EPSILON, MECHANISMS[mechanism]),
        samples=SAMPLES,
        discover=True,
        horizon=HORIZON,
        pairs=names,
    )
    batches = []
    for seq, pair in enumerate(pairs * HORIZON):
        batches.append(batch(seq, mechanism(pair.x, SAMPLES, rng), mechanism(pair.x_prime, SAMPLES, rng)))
        batches[-1].pair = pair.name
    return watch(rules, batches)


def audited(mechanism, seed):
    result = dpwatch.audit(
        partial(mechanism, rng=np.random.default_rng(seed)),
        epsilon=EPSILON,
        delta=MECHANISMS[mechanism],
        x=[0],
        neighbours="one_entry",
        vectorised=True,
        max_calls=AUDIT_CALLS,
    )
    return result.alarm, result.epsilon_lower >= EPSILON - 1e-9


def show(name, results):
    alarms, reached = np.sum(results, axis=0)
    shares = (
        f"alarms {alarms:3} ({alarms / len(results):5.1%})  bound reached ε {reached:3} ({reached / len(results):5.1%})"
    )
    print(f"{name:36} runs {len(results):5}  {shares}", flush=True)


def declared(repeat):
    results = {setting: repeat(on_declared, setting) for setting in itertools.product(*GRID.values())}
    for axis, (name, levels) in enumerate(GRID.items()):
        for level in levels:
            show(f"{name} = {level}", [run for key, runs in results.items() if key[axis] == level for run in runs])
    show("all", [run for runs in results.values() for run in runs])


def discovery(repeat):
    results = []
    for how, mechanism in itertools.product((monitored, audited), MECHANISMS):
        results.append(repeat(how, mechanism))
        show(f"{mechanism.__name__}, {how.__name__}", results[-1])
    show("all", [run for runs in results for run in runs])


if __name__ == "__main__":
    tables = {"declared": declared, "discovery": discovery}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--runs", type=int, default=100, help="of each setting or mechanism")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cases = itertools.count()

    def repeat(function, setting):
        case = next(cases)
        seeds = [[arguments.seed, case, run] for run in range(arguments.runs)]
        return list(pool.map(partial(function, setting), seeds, chunksize=5))

    with ProcessPoolExecutor() as pool:
        tables[arguments.table](repeat)
