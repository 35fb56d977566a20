"""From a claim's inequalities to what a bet pays. The guarantee rests on this, and on bets preceding their window.

A stake s on a witness (a, b) multiplies wealth by 1 + s·a for each output on x, and by 1 + s·b for each on x′.
"""

from typing import NamedTuple, Self

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims.claim import Tangent

_MARGIN = 0.95  # the most that one output may cost a bet: higher wins faster on a gross leak, and loses more to chance
_MAX_LOG_E = 100.0
MAX_WEALTH = 1e40


def e_value(log_e: Floats) -> Floats:
    """Giving winnings away keeps the guarantee, and keeps wealth finite."""
    return np.exp(np.minimum(log_e, _MAX_LOG_E))


class EventPayouts(NamedTuple):
    """Stakes, and logarithms: for a miss on both sides, and what a hit on each side adds to that."""

    stakes: Floats
    misses: Floats
    own_hit: Floats
    other_hit: Floats

    @classmethod
    def of(cls, line: Tangent, stakes: Floats) -> Self:
        """Stakes that would risk too much are cut."""
        s = np.minimum(stakes, _MARGIN / np.maximum(line.u, line.k * (1 - line.v)))
        own, other = 1 - s * line.u, 1 + s * (line.k * line.v)
        return cls(s, np.log(own * other), np.log1p(s / own), np.log1p(s * -line.k / other))

    def log_e(self, own: Floats, other: Floats, n: float) -> Floats:
        """On an event with these hits among n outputs a side."""
        return n * self.misses + own * self.own_hit + other * self.other_hit


class Gamble(NamedTuple):
    """Witnesses `[..., side, cell]` as a forecast sees them: what a unit stake brings on one output a side."""

    gains: Floats
    rates: Floats
    mean: Floats
    square: Floats
    worst_loss: Floats

    @classmethod
    def of(cls, witness: Floats, rates: Floats) -> Self:
        means = (rates * witness).sum(axis=-1)
        # Moving a constant from one side to the other leaves the sum, and so the guarantee, as it is.
        gains = witness - (means - means[..., ::-1])[..., None] / 2
        square = (rates * gains * gains).sum(axis=(-2, -1)) + 1e-300
        return cls(gains, rates, means.sum(axis=-1), square, np.maximum(-gains.min(axis=(-2, -1)), 1e-100))

    @classmethod
    def best(cls, witnesses: Floats, rates: Floats) -> Self:
        """For each of `rates[forecast]`, the one of `witnesses[forecast, candidate]` that would grow wealth fastest."""
        if witnesses.shape[1] == 1:
            return cls.of(witnesses[:, 0], rates)
        chosen = cls.of(witnesses, rates[:, None]).growth.argmax(axis=1)
        return cls.of(witnesses[np.arange(len(rates)), chosen], rates)

    @property
    def kelly(self) -> Floats:
        """About the stake that grows wealth fastest: two Newton steps, each damped so that it cannot overshoot."""
        edge = np.maximum(self.mean, 0)
        stake = np.minimum(edge / (self.square + edge * self.worst_loss), _MARGIN / self.worst_loss)
        gains = self.gains / (1 + stake[..., None, None] * self.gains)
        edge = np.maximum((self.rates * gains).sum(axis=(-2, -1)), 0)
        square, worst_loss = (
            (self.rates * gains * gains).sum(axis=(-2, -1)),
            self.worst_loss / (1 - stake * self.worst_loss),
        )
        return stake + edge / (square + edge * worst_loss + 1e-300)  # type: ignore[no-any-return]

    @property
    def growth(self) -> Floats:
        """The nats that the Kelly stake wins."""
        return (self.rates * self.payouts(self.kelly)).sum(axis=(-2, -1))  # type: ignore[no-any-return]

    def payouts(self, stakes: Floats) -> Floats:
        """The log of what one output, by side and cell, multiplies each bet by. Risky stakes are cut."""
        return np.log1p(np.minimum(stakes, _MARGIN / self.worst_loss)[..., None, None] * self.gains)


def paid(payouts: Floats, counts: Floats, lost: int = 0) -> Floats:
    """The log of each bet's e-value on `counts[side, cell]`. `lost` couples of calls pay the least that any could."""
    log_e: Floats = payouts.reshape(-1, counts.size).dot(counts.ravel()).reshape(payouts.shape[:-2])
    return log_e + lost * payouts.min(axis=-1).sum(axis=-1) if lost else log_e
