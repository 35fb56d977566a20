"""Mean delay in the paper's scenarios: `betting` on the paper's events, and discovery with no event given."""

import argparse
import itertools
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import msgspec
import numpy as np

from dpwatch.claims import ApproximateDP
from dpwatch.evidence import evidence
from dpwatch.experiments.scenarios import CHANGE, SAMPLES, SCENARIOS
from dpwatch.experiments.simulate import alarm_windows, batch
from dpwatch.rules import Rules


def windows(scenario, rng):
    """As `simulate.scenario_batches`, without the probe's checks on each output, which would take most of the time."""
    for window in itertools.count(1):
        version, mechanism = ("before", scenario.before) if window < CHANGE else ("after", scenario.after)
        sides = [mechanism(x, SAMPLES, rng=rng) for x in (scenario.x, scenario.x_prime)]
        yield batch(window, *(side if isinstance(side, list) else side.tolist() for side in sides), version)


def declared(scenario, batches):
    """The paper's events: in its one direction, in both, and in both with x and x′ given the other way round."""
    both = Rules(claim=ApproximateDP(1), events=scenario.events)
    one = Rules(claim=ApproximateDP(1), events=scenario.events, both_directions=False)
    batches, again = itertools.tee(batches)
    swapped = (msgspec.structs.replace(batch, x=batch.x_prime, x_prime=batch.x) for batch in again)
    return alarm_windows({"one direction": one, "both": both}, batches) | alarm_windows({"swapped": both}, swapped)


def discovery(scenario, batches):
    return alarm_windows({"no event": Rules(claim=ApproximateDP(1), discover=True)}, batches)


TABLES = {"declared": declared, "discovery": discovery}


def run(table, key, seed, number, at_once=evidence.AT_ONCE):
    evidence.AT_ONCE = at_once
    scenario = SCENARIOS[key]
    return TABLES[table](scenario, windows(scenario, np.random.default_rng([seed, number])))


def summary(alarms):
    delays = [window - CHANGE + 1 for window in alarms if window and window >= CHANGE]
    early = sum(1 for window in alarms if window and window < CHANGE)
    mean = f"{statistics.mean(delays):5.2f} ± {statistics.pstdev(delays) / len(delays) ** 0.5:.2f}" if delays else "-"
    return f"delay {mean:13} early {early:3}  none by 100 {alarms.count(None):3}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--at-once", type=float, default=evidence.AT_ONCE, help="the share of a deposit not saved")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for key in arguments.scenarios:
            one = partial(run, arguments.table, key, arguments.seed, at_once=arguments.at_once)
            results = list(pool.map(one, range(arguments.runs)))
            for name in results[0]:
                print(f"{key:6}{name:15}{summary([result[name] for result in results])}", flush=True)
