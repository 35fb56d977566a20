"""All that the rest of dpwatch knows about a claim.

P and Q are a mechanism's outputs on x and on x′, and `rates[..., side, cell]` forecasts both on some partition.
A *witness* is an array `[..., side, cell]` whose mean under P on side 0, plus its mean under Q on side 1, is at most 0
whenever the claim holds. A forecast decides only how good a witness is, never whether it is valid.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.bisection import bisect
from dpwatch.claims.noise import Gaussian, Noise


class Tangent(NamedTuple):
    """A line that the claim puts over every event's rates: p − u ≤ k·(q − v)."""

    k: Floats | float
    u: Floats
    v: Floats

    @property
    def delta(self) -> Floats:
        return self.u - self.k * self.v

    @property
    def variance(self) -> Floats:
        """Of p − k·q as one output a side estimates it, at (u, v)."""
        return self.u * (1 - self.u) + self.k * self.k * self.v * (1 - self.v)


class Ladder(NamedTuple):
    """Claims of one kind, for rising amounts.

    `rank(rates)` is larger for a forecast that needs a larger amount, and `witness(rates)` has one for each rung.
    If `on_events`, both are for two cells: an event that is likelier on side 0, and the rest.
    """

    rank: Callable[[Floats], Floats]
    witness: Callable[[Floats], Floats]
    on_events: bool


class Divergence(NamedTuple):
    """A Rényi divergence of side 0 from side 1, its variance as one output a side estimates it, and the claim's cap."""

    order: float
    value: float
    variance: float
    cap: float


class Claim(abc.ABC):
    """A convex set of pairs (P, Q). Its `str` says it in words."""

    usual_noise: ClassVar[type[Noise]] = Gaussian
    """What a plain mechanism with such a claim adds."""

    @property
    @abc.abstractmethod
    def keys(self) -> dict[str, Any]:
        """The config keys that state it."""

    @property
    @abc.abstractmethod
    def amount(self) -> float:
        """How much is claimed, in `unit`."""

    @property
    @abc.abstractmethod
    def unit(self) -> str:
        """Such as "ρ", or "ε at order 2"."""

    @abc.abstractmethod
    def at(self, amount: float) -> "Claim":
        """The claim of another amount in the same unit."""

    @abc.abstractmethod
    def tangent(self, p: Floats, q: Floats) -> Tangent:
        """The line that best tests an event with these rates, which lie strictly between 0 and 1."""

    @abc.abstractmethod
    def witnesses(self, rates: Floats, directions: int) -> Floats:
        """Candidates to bet on, as `[..., candidate, side, cell]`. With one direction, only of P against Q."""

    @abc.abstractmethod
    def ladder(self, amounts: Floats) -> Ladder:
        """`at` each of these amounts."""

    @abc.abstractmethod
    def admits(self, noise: Noise) -> bool:
        """Whether adding this noise keeps the claim."""

    @property
    def grain(self) -> float:
        """An amount so small that a bound need not resolve it more finely than in fiftieths."""
        return 0.05

    @property
    def most_information(self) -> float:
        """A cap on the nats that an output tells about a fair coin between x and x′, beyond what the lines imply."""
        return math.log(2)

    def in_words(self, amount: float) -> str:
        """Such as "ρ = 0.2", or "ε = 3 at order 2"."""
        symbol, at, rest = self.unit.partition(" at ")
        return f"{symbol} = {amount:.3g}{at}{rest}"

    def capped_divergences(self, rates: Floats) -> list[Divergence]:
        """What the claim caps about a partition as a whole. Nothing, for a claim that speaks of single events only."""
        return []

    def allowed(self, rate: float) -> float:
        """How likely an event may be on one input, if it has this rate on the other."""
        p, q = 1.0, np.clip(np.asarray(rate), 1e-300, 1 - 1e-12)
        for _ in range(12):  # each tangent is a bound, and points to a tighter one
            line = self.tangent(np.clip(np.asarray(p), 1e-300, 1 - 1e-12), q)
            p = min(p, max(float(line.delta + line.k * rate), rate))
        return p

    def fewest_calls(self, odds: float) -> float:
        """No valid test reaches these odds in fewer calls, even on a mechanism with no noise.

        Some randomised response keeps the claim, and it looks noiseless until its first lie.
        """
        line = self.tangent(np.asarray(1 - 1e-9), np.asarray(1e-9))
        lies = max(float((1 - line.delta) / (1 + line.k)), 1e-300)
        return math.log(odds) / -math.log1p(-lies)

    def largest_shift(self, noise: type[Noise]) -> float:
        """The sensitivity, in scales of this noise, at which it just keeps the claim."""
        return float(bisect(lambda shift: self.admits(noise(float(shift))), 1e-9, 1e3)[0])

    def spent_by(self, noise: Noise) -> float:
        """The least amount that admits this noise."""
        return float(bisect(lambda amount: not self.at(float(amount)).admits(noise), 1e-12, 500, steps=30)[1])
