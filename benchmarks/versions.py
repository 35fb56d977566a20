"""Versions side by side, at ε = 1 with no event given: a broken rollout, a fault through deploys, sound mixtures."""

import argparse
import itertools
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from dpwatch.claims import ApproximateDP
from dpwatch.experiments.simulate import batch
from dpwatch.monitoring.monitor import Monitor
from dpwatch.rules import Rules

RULES = Rules(claim=ApproximateDP(1), discover=True)


def rollout(scale, usual, seq, rng):
    return ("rollout", scale, 0) if rng.random() < 0.1 else ("stable", usual, 0)


def deploys(scale, seq, rng):
    return f"deploy {seq}", scale, 0


def shifted(seq, rng):
    version = int(rng.integers(3))
    return f"shifted by {version}", 1.0, version


# Each case is its batch size, and what gives a batch its version, Laplace scale and shift. Scale 1 is the boundary.
CASES = {
    "rollout 0.6 beside 1.5, batches of 750": (750, partial(rollout, 0.6, 1.5)),
    "rollout 0.6 beside 1.5, batches of 25": (25, partial(rollout, 0.6, 1.5)),
    "0.9, a new version every window": (750, partial(deploys, 0.9)),
    "sound: rollout 1 beside 1.5, batches of 25": (25, partial(rollout, 1.0, 1.5)),
    "sound: 1, a new version every window": (750, partial(deploys, 1.0)),
    "sound: three shifted versions, batches of 250": (250, shifted),
}


def run(case, seed, number):
    """The alarm within the horizon, if any."""
    size, deploy = CASES[case]
    monitor, rng = Monitor("versions", RULES), np.random.default_rng([seed, number])
    for seq in itertools.count():
        version, scale, shift = deploy(seq, rng)
        monitor.observe(batch(seq, *rng.laplace([[shift], [shift + 1]], scale, (2, size)).tolist(), version))
        if monitor.state.alarm or monitor.state.windows == RULES.horizon:
            break
    return monitor.state.alarm


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for case in CASES:
            alarms = [alarm for alarm in pool.map(partial(run, case, arguments.seed), range(arguments.runs)) if alarm]
            line = f"{case:47} alarms {len(alarms):3}/{arguments.runs}"
            if alarms and not case.startswith("sound"):
                line += f"  mean window {statistics.mean(alarm.window for alarm in alarms):.1f}"
            if case.startswith("rollout"):
                line += f"  rollout named {sum(alarm.version == 'rollout' for alarm in alarms)}"
            print(line, flush=True)
