"""How long a monitor with the default detector takes to catch a given violation."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpwatch.bisection import bisect
from dpwatch.claims.noise import Noise
from dpwatch.evidence.reach import growth_of
from dpwatch.experiments.simulate import batch, coin_batches
from dpwatch.limits import MAX_SAMPLES, YEAR
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.events import Event
from dpwatch.rules import Rules
from dpwatch_probe.sending.batch import Batch

_QUIET_WINDOWS = 15
_LONGEST_SIMULATED = 300
_WORK = 4000  # windows of the usual size in one estimate: more is steadier, and slower


class EventLeak(NamedTuple):
    """An event that has probability p on x and q on x′, watched as a declared event."""

    p: float
    q: float

    def information(self, rules: Rules) -> float:
        """Nats in one output a side: the divergence from the nearest rates that keep the claim. No test gets more."""
        line = rules.claim.tangent(np.asarray(min(self.p, 1 - 1e-12)), np.asarray(max(self.q, 1e-300)))
        v = np.linspace(self.q, (self.p - line.delta) / line.k, 2001).clip(1e-300)
        return float((_divergence(self.p, line.k * v + line.delta) + _divergence(self.q, v)).min())

    def watched(self, rules: Rules) -> Rules:
        return dataclasses.replace(rules, events=(Event(at_least=1),), discover=False)

    def batches(self, rules: Rules, rng: np.random.Generator) -> tuple[Iterator[Batch], Iterator[Batch]]:
        """Those of a mechanism that just keeps the claim, and those of the leak."""
        sound = float(bisect(lambda q: rules.claim.allowed(float(q)) < self.p, 1e-300, 1.0)[1])
        return coin_batches(self.p, sound, rules.samples, rng), coin_batches(self.p, self.q, rules.samples, rng)


class NoiseCut(NamedTuple):
    """A number with noise that just kept the claim at `shift`, and now has only this `share` of that scale."""

    noise: type[Noise]
    shift: float
    share: float

    @property
    def cut(self) -> Noise:
        return self.noise(self.shift / self.share)

    def information(self, rules: Rules) -> float:
        """Nats in one output a side, for the bins that discovery would choose."""
        return growth_of(self.cut, rules.claim, rules.directions)

    def watched(self, rules: Rules) -> Rules:
        return dataclasses.replace(rules, discover=True)

    def batches(self, rules: Rules, rng: np.random.Generator) -> tuple[Iterator[Batch], Iterator[Batch]]:
        def scaled(scale: float) -> Iterator[Batch]:
            while True:
                x, x_prime = (scale * self.noise.draw(rng, rules.samples) + centre for centre in (0, self.shift))
                yield batch(0, x.tolist(), x_prime.tolist())

        return scaled(1.0), scaled(self.share)


Violation = EventLeak | NoiseCut


class Delay(NamedTuple):
    """In windows: the mean, and what nine runs in ten stay within. With no `runs`, both are extrapolated."""

    mean: float
    slow: float
    runs: int


def least_windows(violation: Violation, rules: Rules) -> float:
    """What the information alone allows."""
    return math.log(rules.horizon / rules.alpha) / (rules.samples * max(violation.information(rules), 1e-300))


def delay(violation: Violation, rules: Rules) -> Delay:
    """Simulated with a real monitor, after a quiet spell exactly at the boundary."""
    least = least_windows(violation, rules)
    if least > _LONGEST_SIMULATED:
        # Delay is inversely proportional to information here, so scale up a run that has more of it.
        samples = math.ceil(rules.samples * least / (_LONGEST_SIMULATED / 2))
        near = _simulate(violation, dataclasses.replace(rules, samples=samples)) if samples <= MAX_SAMPLES else None
        factor = samples / rules.samples
        return Delay(near.mean * factor, near.slow * factor, 0) if near else Delay(least, math.inf, 0)
    return _simulate(violation, rules)


def samples_for(violation: Violation, rules: Rules, windows: float) -> tuple[int, Delay] | None:
    """About the smallest n whose mean delay is within `windows`; None if the largest allowed is not enough."""
    samples = least_windows(violation, rules) * rules.samples / windows
    while samples <= MAX_SAMPLES:
        n = math.ceil(float(f"{samples:.2g}"))
        found = delay(violation, dataclasses.replace(rules, samples=n))
        if found.mean <= windows:
            return n, found
        samples = max(n + 1, n * min(max(found.mean / windows, 1.12), 3))
    return None


def _simulate(violation: Violation, rules: Rules) -> Delay:
    rules, rng = violation.watched(rules), np.random.default_rng(0)
    delays: list[int] = []
    work = 0.0
    while len(delays) < 10 or (work < _WORK and len(delays) < 200):
        monitor, (sound, broken) = Monitor("plan", rules), violation.batches(rules, rng)
        for seq, message in enumerate(itertools.chain(itertools.islice(sound, _QUIET_WINDOWS), broken)):
            message.seq, message.time = seq, seq * YEAR / rules.horizon
            monitor.observe(message)
            if monitor.state.alarm:
                break
            if seq > 20 * _LONGEST_SIMULATED:
                return Delay(seq, math.inf, 0)
        work += monitor.state.windows * (1 + rules.discover + rules.samples / 5000)
        if monitor.state.windows > _QUIET_WINDOWS:
            delays.append(monitor.state.windows - _QUIET_WINDOWS)
    return Delay(float(np.mean(delays)), float(np.quantile(delays, 0.9, method="higher")), len(delays))


def _divergence(p: float, u: np.ndarray) -> np.ndarray:
    u = u.clip(1e-300, 1 - 1e-16)
    return sum(a * np.log(a / b) for a, b in ((p, u), (1 - p, 1 - u)) if a)  # type: ignore[return-value]
