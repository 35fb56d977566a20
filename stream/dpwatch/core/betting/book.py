"""Bets on a list of events: a wealth for each direction, event and size of stake."""

from typing import Self

import msgspec
import numpy as np

from dpwatch.core.arrays import Floats
from dpwatch.core.betting import bets
from dpwatch.core.betting.tally import LAST, SHORT, Tally
from dpwatch.core.rules import Rules

# A stake of z is best against a violation of z standard deviations a window. The small ones find slow leaks.
STAKES = np.array([0.08, 0.3, 0.7, 1.3, 2.2, 4.0])[:, None, None]
_STAKE_PRIOR = np.array([0.03, 0.07, 0.2, 0.33, 0.25, 0.12])[:, None, None]


class Book(msgspec.Struct):
    """`wealth[stake, direction, event]`."""

    wealth: np.ndarray

    @classmethod
    def empty(cls, events: int, rules: Rules) -> Self:
        return cls(np.zeros((len(STAKES), rules.directions, events)))

    def settle(self, past: Tally, counts: Floats, n: int, deposit: float, prior: Floats, rules: Rules) -> None:
        """Spread `deposit` over the bets, place them knowing only `past`, and pay them out on `counts[side, event]`."""
        k = rules.k
        a, b, seen = past.sides(rules)
        p, q = (a[SHORT] + 0.5) / (seen[SHORT] + 1), (b[SHORT] + 0.5) / (seen[SHORT] + 1)
        u, v = bets.boundary_point(p, q, k, rules.delta)
        usual_n = past.n[LAST] or rules.samples
        deviation = np.sqrt(usual_n * (u * (1 - u) + k * k * v * (1 - v)))
        stakes = np.minimum(STAKES / np.maximum(deviation, 1e-9), bets.max_stake(u, v, k))

        # New money goes where the claim has little slack, and more so where it has lately been exceeded.
        tightness = np.minimum(p / (k * q + rules.delta), 1)
        excess = np.clip(past.excess(rules)[SHORT:].max(axis=0), 0, 4)
        promise = prior * (0.02 + tightness**2) * np.exp(excess**2 / 2)
        self.wealth += _STAKE_PRIOR * (promise * (deposit / promise.sum()))

        n_x, n_y = counts[: rules.directions], counts[::-1][: rules.directions]
        self.wealth = np.minimum(self.wealth * bets.event_e(n_x, n_y, n, u, v, stakes, k), bets.MAX_WEALTH)
