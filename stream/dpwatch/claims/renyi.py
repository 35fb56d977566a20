"""Claims that cap Rényi divergences: zCDP (Bun and Steinke, 2016) and Rényi DP (Mironov, 2017)."""

import abc
import dataclasses
import functools
from typing import Any

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.bisection import bisect
from dpwatch.claims.claim import Claim, Divergence, Ladder, Tangent
from dpwatch.claims.lines import TOTALS, Lines, log_ratios
from dpwatch.claims.noise import Noise

_KL = 1 + 1e-6  # the order that stands in for 1
_ZCDP_ORDERS = 1 + np.geomspace(1e-3, 3000, 40)
_TEMPERATURES = np.array([1.0, 0.6])[:, None, None]  # the best ratio lies between the forecast's and the claim's
# How far a log-ratio may pass the claimed divergence. More of it sees more, but forces smaller stakes.
_HEADROOMS = np.array([1.0, 2.5, 4.0])[:, None]


def variational(log_h: Floats, order: float, divergence: Floats | float) -> Floats:
    """The witness of λ·E_P h^(λ−1) − (λ − 1)·E_Q h^λ ≤ exp((λ − 1)·D_λ(P‖Q)), which holds for every h > 0."""
    log_h = log_h.clip(-50 / order, 50 / order)
    cap = np.expm1(np.minimum((order - 1) * divergence, 100))  # beyond what the left side can reach
    return np.stack([(order * np.expm1((order - 1) * log_h) - cap) / (order - 1), -np.expm1(order * log_h)], axis=-2)


class _Renyi(Claim):
    """With probability 1 − `delta`, the divergence of each order is at most `divergences`, in both directions."""

    delta: float

    @property
    @abc.abstractmethod
    def orders(self) -> Floats:
        """Rising."""

    @property
    @abc.abstractmethod
    def divergences(self) -> Floats: ...

    @abc.abstractmethod
    def _easiest(self) -> dict[float, float]:
        """The orders that fewest outputs can test, with their divergences. The first is the amount's."""

    @property
    def most_information(self) -> float:
        """The Jensen–Shannon divergence is at most an eighth of the two Kullback–Leibler divergences together."""
        return (1 - self.delta) * float(self.divergences.min()) / 4 + self.delta * super().most_information

    def tangent(self, p: Floats, q: Floats) -> Tangent:
        return _lines(self).tangent(p, q)

    def witnesses(self, rates: Floats, directions: int) -> Floats:
        forecast, found = _TEMPERATURES * log_ratios(rates)[..., None, None, :], []
        for order, divergence in self._easiest().items():
            log_h = forecast.clip(-divergence - _HEADROOMS, divergence + _HEADROOMS)
            ahead, back = _both_ways(log_h.reshape(*rates.shape[:-2], -1, rates.shape[-1]), order, divergence)
            found += [ahead, back, ahead + back] if directions == 2 else [ahead]
        return self._allowing_failure(np.concatenate(found, axis=-3))

    def ladder(self, amounts: Floats) -> Ladder:
        order = next(iter(self._easiest()))
        caps = amounts[:, None] * _KL

        def witness(rates: Floats) -> Floats:
            forward, reverse = _divergence(rates, order).clip(0), _divergence(rates[::-1], order).clip(0)
            temperature = np.sqrt(caps / np.maximum(max(forward, reverse), caps))
            log_h = (temperature * log_ratios(rates)).clip(-caps - _HEADROOMS[-1], caps + _HEADROOMS[-1])
            ahead, back = _both_ways(log_h, order, caps)
            return self._allowing_failure(ahead * (reverse <= 1.2 * forward) + back * (forward <= 1.2 * reverse))

        def rank(rates: Floats) -> Floats:
            return np.maximum(_divergence(rates, order), _divergence(rates[..., ::-1, :], order))

        return Ladder(rank, witness, on_events=False)

    def capped_divergences(self, rates: Floats) -> list[Divergence]:
        found = []
        for order, cap in self._easiest().items():
            value = float(_divergence(rates, order))
            influence = variational(log_ratios(rates), order, value) * np.exp((1 - order) * value)
            centred = influence - (rates * influence).sum(axis=-1, keepdims=True)
            found.append(Divergence(order, value, float((rates * centred**2).sum()), cap))
        return found

    def admits(self, noise: Noise) -> bool:
        return bool((noise.renyi(self.orders) <= self.divergences * (1 + 1e-9)).all())

    def _allowing_failure(self, witness: Floats) -> Floats:
        """Where the claim fails, each side may land on its best cell."""
        return witness - self.delta * witness.max(axis=-1, keepdims=True)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True)
class ZCDP(_Renyi):
    """D_λ ≤ λ·ρ at every order λ."""

    rho: float
    delta: float = 0.0

    def __str__(self) -> str:
        return f"ρ = {self.rho:.4g}" + (f", δ = {self.delta:.3g} (approximate zCDP)" if self.delta else " (zCDP)")

    @property
    def keys(self) -> dict[str, Any]:
        return {"rho": self.rho, "delta": self.delta}

    @property
    def amount(self) -> float:
        return self.rho

    @property
    def unit(self) -> str:
        return "ρ"

    @property
    def grain(self) -> float:
        return 0.001

    def at(self, amount: float) -> "ZCDP":
        return ZCDP(amount, self.delta)

    @property
    def orders(self) -> Floats:
        return _ZCDP_ORDERS

    @property
    def divergences(self) -> Floats:
        return _ZCDP_ORDERS * self.rho

    def _easiest(self) -> dict[float, float]:
        return {order: order * self.rho for order in (_KL, 2.0)}


@dataclasses.dataclass(frozen=True)
class RenyiDP(_Renyi):
    """`points` are orders, rising, each with its ε. The amount is the first one's, which is the easiest to test."""

    points: tuple[tuple[float, float], ...]
    delta = 0.0

    def __str__(self) -> str:
        order, epsilon = self.points[0]
        more = f" and {len(self.points) - 1} more" * (len(self.points) > 1)
        return f"ε = {epsilon:.4g} at order {order:.4g}{more} (Rényi DP)"

    @property
    def keys(self) -> dict[str, Any]:
        return {"rdp": list(map(list, self.points))}

    @property
    def amount(self) -> float:
        return self.points[0][1]

    @property
    def unit(self) -> str:
        return f"ε at order {self.points[0][0]:.4g}"

    @property
    def grain(self) -> float:
        return 0.001

    def at(self, amount: float) -> "RenyiDP":
        return RenyiDP(((self.points[0][0], amount),))

    @property
    def orders(self) -> Floats:
        return np.array(self.points)[:, 0]

    @property
    def divergences(self) -> Floats:
        return np.array(self.points)[:, 1]

    def _easiest(self) -> dict[float, float]:
        """A divergence grows with its order, so each listed one also caps all lower orders."""
        low = [point for point in self.points if point[0] <= 4] or self.points[:1]
        tightest = min(low, key=lambda point: point[1] / point[0])
        return dict([self.points[0], tightest, (_KL, min(epsilon for _, epsilon in self.points))])


def _both_ways(log_h: Floats, order: float, divergence: Floats | float) -> tuple[Floats, Floats]:
    """Witnesses of P against Q, and of Q against P."""
    return variational(log_h, order, divergence), variational(-log_h, order, divergence)[..., ::-1, :]


def _divergence(rates: Floats, order: float | Floats) -> Floats:
    """D_λ of side 0 from side 1."""
    logs = np.log(rates)
    terms = logs[..., 0, :] + (np.asarray(order)[..., None] - 1) * (logs[..., 0, :] - logs[..., 1, :])
    return np.logaddexp.reduce(terms, axis=-1) / (order - 1)  # type: ignore[no-any-return]


@functools.lru_cache(maxsize=4096)
def _lines(claim: _Renyi) -> Lines:
    """Tangents to the rates that an event may have. They touch just outside that convex set, so each one holds."""
    totals, orders, caps = TOTALS[1:-1:2], claim.orders, np.maximum(claim.divergences, 1e-8)
    lowest, room = np.maximum(totals - 1, 0), np.minimum(totals, 2 - totals) / 2

    def rates(share: Floats) -> Floats:
        """From q as low as p + q allows, at share 0, to q = p."""
        q, not_p = lowest + share * room, np.maximum(1 - totals, 0) + share * room
        return np.array([[totals - q, not_p], [q, 1 - q]]).transpose(2, 0, 1)

    def excess(share: Floats) -> Floats:
        return _divergence(rates(share)[:, None], orders) / caps

    share = bisect(lambda share: excess(share).max(axis=1) > 1, np.full(len(totals), 1e-60), 1.0, steps=36)[0]
    outside = excess(share).max(axis=1) > 1
    order, touch = orders[excess(share).argmax(axis=1)][outside], rates(share)[outside]
    log_h = np.log(touch[:, 0] / touch[:, 1])
    gap = log_h[:, 1] - log_h[:, 0]
    k = (order - 1) / order * np.exp(log_h[:, 0]) * np.expm1(order * gap) / np.expm1((order - 1) * gap)
    delta = touch[:, 0, 0] - k * touch[:, 1, 0]
    # The last line always holds, and is all that is left of a claim too weak to give any other.
    return Lines(np.append(k, 1), np.append(claim.delta + (1 - claim.delta) * delta, 1))
