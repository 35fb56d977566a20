"""The paper's experiments, and the false alarms at the boundary that it does not measure."""

import itertools
import math
import multiprocessing
import statistics
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np

from dpwatch.claims import ApproximateDP
from dpwatch.experiments.scenarios import CHANGE, HORIZON, SAMPLES, SCENARIOS
from dpwatch.experiments.simulate import coin_batches, scenario_batches
from dpwatch.monitoring.detectors import DETECTORS
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import estimates
from dpwatch.outputs.events import Event
from dpwatch.rules import Rules
from dpwatch_probe.sending.batch import DEFAULT_PAIR, Batch

ORDER = ("retidp", "betting", "naive")
SWEEP = (200, 500, 1000, 2000)


class Change(NamedTuple):
    """A scenario at a sample size."""

    scenario: str
    n: int = SAMPLES


class Boundary(NamedTuple):
    """A sound mechanism whose event has this probability on x, and e^−ε times that on x′."""

    epsilon: float
    probability: float


Experiment: TypeAlias = Change | Boundary
Alarms: TypeAlias = dict[str, list[int | None]]
"""For each detector, and each event of a panel by itself: the window of each run's first alarm."""

EXPERIMENTS: list[Experiment] = [
    *map(Change, SCENARIOS),
    *(Change(scenario, n) for scenario in "bd" for n in SWEEP),
    *itertools.starmap(Boundary, [(1, 0.5), (2, 0.5), (3, 0.5), (1, 0.02), (3, 0.1), (5, 0.5)]),
]


class Summary(NamedTuple):
    """Shares of runs that alarm `early` and `ever`; the mean delay, with its standard error, of those on time."""

    early: float
    ever: float
    delay: float | None
    error: float | None


def summary(windows: list[int | None]) -> Summary:
    """The window of the change counts as a delay of 1."""
    alarms = [window for window in windows if window]
    delays = [window - CHANGE + 1 for window in alarms if window >= CHANGE]
    return Summary(
        (len(alarms) - len(delays)) / len(windows),
        len(alarms) / len(windows),
        statistics.fmean(delays) if delays else None,
        statistics.stdev(delays) / math.sqrt(len(delays)) if len(delays) > 1 else None,
    )


def run_all(runs: int, seed: int, jobs: int | None, on_run: Callable[[], None]) -> dict[Experiment, Alarms]:
    """The result depends on `runs` and `seed` alone."""
    results: dict[Experiment, Alarms] = {experiment: {} for experiment in EXPERIMENTS}
    tasks = [(experiment, seed, number) for experiment in EXPERIMENTS for number in range(runs)]
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for (experiment, _, _), firsts in zip(tasks, pool.map(run_one, *zip(*tasks, strict=True)), strict=True):
            for name, window in firsts.items():
                results[experiment].setdefault(name, []).append(window)
            on_run()
    return results


def run_one(experiment: Experiment, seed: int, number: int) -> dict[str, int | None]:
    """One monitor, testing x against x′ only as the paper does, with each detector's verdict read every window."""
    rng = np.random.default_rng([seed, zlib.crc32(repr(experiment).encode()), number])
    rules, batches = _set_up(experiment, rng)
    monitor = Monitor("simulated", rules)
    firsts: dict[str, int | None] = dict.fromkeys(ORDER + (rules.titles if len(rules.events) > 1 else ()))
    for window, batch in enumerate(itertools.islice(batches, HORIZON), 1):
        monitor.observe(batch)
        track = monitor.state.pairs[DEFAULT_PAIR]
        alarms = {str(name): decide(track, [track], rules).alarm for name, decide in DETECTORS.items()}
        alarms |= {each.event: each.statistic > each.threshold for each in estimates(monitor, DEFAULT_PAIR)}
        firsts = {name: first or (window if alarms[name] else None) for name, first in firsts.items()}
        if all(firsts.values()):
            break
    return firsts


def _set_up(experiment: Experiment, rng: np.random.Generator) -> tuple[Rules, Iterator[Batch]]:
    if isinstance(experiment, Boundary):
        epsilon, p = experiment
        rules = Rules(claim=ApproximateDP(epsilon), events=(Event(at_least=1),), both_directions=False, horizon=HORIZON)
        return rules, coin_batches(p, p * math.exp(-epsilon), rules.samples, rng)
    scenario = SCENARIOS[experiment.scenario]
    rules = Rules(
        claim=ApproximateDP(1), samples=experiment.n, events=scenario.events, both_directions=False, horizon=HORIZON
    )
    return rules, scenario_batches(scenario, experiment.n, rng)
