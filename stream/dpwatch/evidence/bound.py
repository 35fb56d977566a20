"""The lower bound on what is spent: one bet at a time, against a ladder of claims."""

import functools
import math
from typing import NamedTuple

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims import Claim
from dpwatch.claims.claim import Ladder
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import Counts
from dpwatch.evidence.bets import forecasts
from dpwatch.evidence.payouts import MAX_WEALTH, Gamble, e_value, paid
from dpwatch.rules import Rules

RUNGS = 160
CAUTION = 3.0  # standard deviations that an event's rates are moved together before it is ranked


@functools.lru_cache(maxsize=4096)
def ladder(claim: Claim, rungs: int = RUNGS) -> tuple[Floats, Ladder]:
    """Steps of 2% of the claim up to twice the claim, then wider ones; or fine steps of one ratio throughout."""
    unit = min(max(claim.amount, claim.grain), 5.0)
    if rungs == RUNGS:
        amounts = np.concatenate([unit * np.arange(1, 101) / 50, np.geomspace(2 * unit, 16, RUNGS - 99)[1:]])
    else:
        amounts = np.geomspace(claim.grain / 25, max(32.0, 2 * claim.amount), rungs)
    return amounts, claim.ladder(amounts)


def fine_rungs(calls: int) -> int:
    """So many that a step is a small part of what these calls can resolve. Each costs time in every window."""
    return min(max(3 * math.isqrt(calls), 400), 3000)


def start_weight(t: int, horizon: int) -> float:
    """The share of the bound's money that enters at window t ≥ 1. Over all t these sum to 1."""
    return 0.5 / (t * (t + 1)) + 0.5 * horizon / ((horizon + t - 1) * (horizon + t))


class Contender(NamedTuple):
    """Cells to bet on: their `rates` among `n` earlier outputs a side, and their `counts` in the new window."""

    rank: float
    rates: Floats
    n: float
    counts: Floats
    event: tuple[int, int] | None = None
    """The side and the event, if the cells are one event and the rest."""


def event_cells(hits: Floats, side: int, event: int, n: int) -> Floats:
    """Outputs in an event and outside it, first on the side where it is likelier."""
    own, other = hits[side, event], hits[1 - side, event]
    return np.array([[own, n - own], [other, n - other]])


def best_event(past: Counts, hits: Floats, n: int, rules: Rules, caution: float = CAUTION) -> Contender:
    """The event with the surest large amount. It is chosen from `past` alone, and then looked up in `hits`."""
    a, b, seen = past.sides(rules)
    seen = seen + 1
    p, q = (a + 0.5) / seen, (b + 0.5) / seen
    cautious = np.empty((*p.shape, 2, 2))
    cautious[..., 0, 0] = np.maximum(p - caution * np.sqrt(a * (1 - p) + 1) / seen, 1e-9)
    cautious[..., 1, 0] = np.minimum(q + caution * (np.sqrt(b * (1 - q) + 1) + 1) / seen, 1 - 1e-9)
    rungs = ladder(rules.claim)[1]
    if not rungs.on_events:  # a divergence would also count rates that caution has moved past each other
        cautious[..., 0, 0] = np.maximum(cautious[..., 0, 0], cautious[..., 1, 0])
        cautious[..., 1] = 1 - cautious[..., 0]
    ranks = rungs.rank(cautious)
    best = memory, side, event = tuple(map(int, np.unravel_index(ranks.argmax(), ranks.shape)))
    rates = np.array([[p[best], 1 - p[best]], [q[best], 1 - q[best]]])
    return Contender(float(ranks[best]), rates, float(past.n[memory]), event_cells(hits, side, event, n), (side, event))


def best_of(
    binned: BinnedFeature, by_event: Counts, counts: Floats, n: int, rules: Rules, caution: float = CAUTION
) -> Contender:
    """A feature's best event or, for a claim that caps a mean over all outputs, its bins together."""
    event, rungs = best_event(by_event, binned.bins.events(counts), n, rules, caution), ladder(rules.claim)[1]
    if rungs.on_events or rules.directions == 1:
        return event
    rates, seen = forecasts(binned), binned.counts.n + 1
    ranks = rungs.rank(rates).clip(0)
    ranks -= caution * np.sqrt(2 * ranks / seen) + binned.bins.size / 2 / seen
    memory = int(ranks.argmax())
    return max(event, Contender(float(ranks[memory]), rates[memory], float(seen[memory]), counts), key=lambda c: c.rank)


def rung_payouts(lead: Contender, claim: Claim, rungs: int = RUNGS, growth: float = 0.0) -> Floats:
    """`[rung, side, cell]`, for the stakes that would be best if the past rates went on.

    Where the calls to come are known, `growth` is what each must win to refute a rung by their end. A rung that
    the past leaves in doubt then gets the one stake that suits this, in place of a stake that follows the noise.
    """
    gamble = Gamble.of(ladder(claim, rungs)[1].witness(lead.rates), lead.rates)
    stakes = gamble.kelly
    if growth:
        error = np.sqrt(gamble.square / max(lead.n, 1))
        sure = 1 - CAUTION * error / np.maximum(gamble.mean, error)
        stakes = np.maximum(sure * stakes, np.sqrt(2 * growth / gamble.square))
        stakes *= gamble.mean > error / 2
    return gamble.payouts(stakes)


class Bound(msgspec.Struct):
    """A wealth for each rung of the ladder."""

    wealth: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(RUNGS))

    def settle(self, lead: Contender, rules: Rules, growth: float = 0.0) -> None:
        self.pay(paid(rung_payouts(lead, rules.claim, len(self.wealth), growth), lead.counts))

    def pay(self, log_e: Floats) -> None:
        self.wealth = np.minimum(self.wealth * e_value(log_e), MAX_WEALTH)

    def value(self, claim: Claim, alpha: float, known: float = 0.0) -> float:
        """The highest rung that is refuted together with all below it. Those up to `known` already are."""
        amounts = ladder(claim, len(self.wealth))[0]
        rung = int(amounts.searchsorted(known, "right"))
        while rung < len(amounts) and self.wealth[rung] >= 1 / alpha:
            known, rung = float(amounts[rung]), rung + 1
        return known
