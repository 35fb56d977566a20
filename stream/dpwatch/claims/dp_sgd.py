"""A whole run of DP-SGD: Poisson-sampled Gaussian noise, accounted by the `dp-accounting` library."""

import dataclasses
import functools
from typing import Any

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims.claim import Ladder
from dpwatch.claims.lines import TradeOff, on_event
from dpwatch.errors import DpwatchError

USUAL_DELTA = 1e-5
_SHARES = np.linspace(0, 2, 81)  # of a run's ε, at which its curve is taken; beyond them δ is too small to matter
_NOISE_STEP = 1.25  # between the runs that are accounted for the ladder; the others are interpolated
_MOST_STEPS = 24  # of that size, each way
_HIGHEST = 32.0  # ε that a ladder reaches


@dataclasses.dataclass(frozen=True)
class DPSGD(TradeOff):
    """The amount is ε at `delta`. Another amount stands for the same run with the noise that spends it."""

    noise_multiplier: float
    sample_rate: float
    steps: int
    delta: float = USUAL_DELTA
    other_amount: float | None = None

    def __str__(self) -> str:
        run = f"noise {self.noise_multiplier:.4g}, rate {self.sample_rate:.4g}, {self.steps:,} steps"
        return f"ε = {self.amount:.3g}, δ = {self.delta:.3g} (DP-SGD with {run})"

    @property
    def keys(self) -> dict[str, Any]:
        run = {"noise_multiplier": self.noise_multiplier, "sample_rate": self.sample_rate, "steps": self.steps}
        return {"dp_sgd": run, "delta": self.delta}

    @property
    def amount(self) -> float:
        return self._accounted()[0] if self.other_amount is None else self.other_amount

    @property
    def unit(self) -> str:
        return f"ε at δ = {self.delta:.3g}"

    def at(self, amount: float) -> "DPSGD":
        return dataclasses.replace(self, other_amount=None if amount == self._accounted()[0] else amount)

    def profile(self) -> tuple[Floats, Floats]:
        deltas = self._accounted()[1] if self.other_amount is None else self._deltas(np.array([self.amount]))[0]
        return np.minimum(self.amount * _SHARES, 200), deltas

    def ladder(self, amounts: Floats) -> Ladder:
        from scipy.special import ndtri

        k, deltas, rungs = np.exp(amounts[:, None] * _SHARES), self._deltas(amounts), np.arange(len(amounts))

        def witness(rates: Floats) -> Floats:
            p, q = rates[:, 0]
            line = ((p - k * q - deltas) / np.sqrt(p * (1 - p) + k * k * q * (1 - q))).argmax(axis=1)
            return on_event(k[rungs, line], deltas[rungs, line])

        return Ladder(lambda rates: ndtri(rates[..., 0, 0]) - ndtri(rates[..., 1, 0]), witness, on_events=True)

    def _accounted(self, times: float = 1.0) -> tuple[float, Floats]:
        return _accounted(self.noise_multiplier * times, self.sample_rate, self.steps, self.delta)

    def _deltas(self, amounts: Floats) -> Floats:
        """`[amount, share]`."""
        runs = [self._accounted()]
        for step in range(1, _MOST_STEPS):
            if runs[-1][0] < _HIGHEST:
                runs.append(self._accounted(_NOISE_STEP**-step))
            if runs[0][0] > self._accounted()[0] / 50 and (noisier := self._accounted(_NOISE_STEP**step))[0] > 0:
                runs.insert(0, noisier)
        epsilons, deltas = (np.log(np.array(each).clip(1e-300)) for each in zip(*runs, strict=True))
        place = np.interp(np.log(amounts), epsilons, np.arange(len(runs)))
        below, share = place.astype(int), place[:, None] % 1
        return np.asarray(np.exp((1 - share) * deltas[below] + share * deltas[np.minimum(below + 1, len(runs) - 1)]))


@functools.lru_cache(maxsize=4096)
def _accounted(noise_multiplier: float, sample_rate: float, steps: int, delta: float) -> tuple[float, Floats]:
    """ε at `delta`, and δ at each share of that ε. The library rounds towards a weaker claim."""
    try:
        from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism
    except ImportError:
        raise DpwatchError("it needs the library dp-accounting: install dpwatch with its extra `dp-sgd`") from None
    # A tenth of one step's usual loss keeps ε within a thousandth, in a few milliseconds.
    loss = min(sample_rate * np.expm1(min(noise_multiplier**-2, 50)) ** 0.5, 1 / noise_multiplier)
    one = from_gaussian_mechanism(
        noise_multiplier, sampling_prob=sample_rate, value_discretization_interval=min(max(loss / 10, 1e-6), 0.05)
    )
    run = one.self_compose(steps)
    epsilon = float(run.get_epsilon_for_delta(delta))
    return epsilon, np.array([run.get_delta_for_epsilon(each) for each in min(epsilon, 100) * _SHARES]).clip(0, 1)
