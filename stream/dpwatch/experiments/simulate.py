"""Feeds simulated windows to real monitors."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from dpwatch.experiments.scenarios import CHANGE, HORIZON, Scenario
from dpwatch.monitoring.monitor import Monitor
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sampler
from dpwatch_probe.sending.batch import FORMAT, Batch


def batch(seq: int, x: Any, x_prime: Any, version: str = "1", monitor: str = "simulated") -> Batch:
    """A batch from one producer that sends a window a minute."""
    return Batch(
        format=FORMAT,
        monitor=monitor,
        version=version,
        producer="simulated",
        seq=seq,
        time=60.0 * seq,
        x=x,
        x_prime=x_prime,
    )


def sampler(mechanism: Callable[..., Any], x: Any, x_prime: Any, rng: np.random.Generator) -> Sampler:
    """A sampler for a vectorised mechanism that takes `rng`."""
    return Sampler(
        functools.partial(mechanism, rng=rng),
        Pair("simulated", x, x_prime),
        vectorised=True,
        rng=rng.spawn(1)[0],
        trusted=True,
    )


def scenario_batches(scenario: Scenario, n: int, rng: np.random.Generator, change: int = CHANGE) -> Iterator[Batch]:
    """A window a batch, without end: version `before` up to the change, then version `after`."""
    for window in itertools.count(1):
        version, mechanism = ("before", scenario.before) if window < change else ("after", scenario.after)
        yield batch(window, *sampler(mechanism, scenario.x, scenario.x_prime, rng).draw(n), version)


def coin_batches(p: float, q: float, n: int, rng: np.random.Generator) -> Iterator[Batch]:
    """A window a batch, without end, of outputs that are 1 with probability p on x and q on x′, and else 0."""
    for seq in itertools.count():
        hits, hits_prime = rng.binomial(n, (p, q)).tolist()
        yield batch(seq, [1] * hits + [0] * (n - hits), [1] * hits_prime + [0] * (n - hits_prime))


def alarm_windows(
    rules: Mapping[str, Rules], batches: Iterable[Batch], windows: int = HORIZON
) -> dict[str, int | None]:
    """When a monitor under each of `rules` alarms on the same batches; None if not within `windows`."""
    monitors = [Monitor(name, each) for name, each in rules.items()]
    for message in itertools.islice(batches, windows):
        quiet = [monitor for monitor in monitors if monitor.state.alarm is None]
        if not quiet:
            break
        for monitor in quiet:
            monitor.observe(message)
    return {monitor.name: monitor.state.alarm.window if monitor.state.alarm else None for monitor in monitors}
