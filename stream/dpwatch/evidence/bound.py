"""The lower bound on what is spent: one bet at a time, against a ladder of claims."""

import dataclasses
import functools
import math

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims import Claim
from dpwatch.claims.claim import Ladder
from dpwatch.discovery.counts import Counts
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.discovery.value_bins import ValueBins
from dpwatch.evidence.payouts import MAX_WEALTH, Gamble, e_value
from dpwatch.evidence.shapes import from_counts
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


@dataclasses.dataclass
class Contender:
    """Cells to bet on, with their `rates` among `n` earlier outputs a side: all `bins`, or one event and the rest."""

    claim: Claim
    bins: QuantileBins | ValueBins | None
    rank: float
    rates: Floats
    n: float
    event: tuple[int, int] | None = None
    """The side where it is likelier, and its column."""

    def cells(self, counts: Floats, n: int) -> Floats:
        """A window's counts, in the cells of `rates`."""
        if not self.event:
            return counts
        side, column = self.event
        hits = self.bins.events(counts) if self.bins else counts
        own, other = hits[side, column], hits[1 - side, column]
        return np.array([[own, n - own], [other, n - other]])

    @functools.cached_property
    def usual_payouts(self) -> Floats:
        return self.payouts(RUNGS, 0.0)

    def payouts(self, rungs: int, growth: float) -> Floats:
        """`[rung, side, cell]`, for the stakes that would be best if the past rates went on.

        Where the calls to come are known, `growth` is what each must win to refute a rung by their end. A rung that
        the past leaves in doubt then gets the one stake that suits this, in place of a stake that follows the noise.
        """
        gamble = Gamble.of(ladder(self.claim, rungs)[1].witness(self.rates), self.rates)
        stakes = gamble.kelly
        if growth:
            error = np.sqrt(gamble.square / max(self.n, 1))
            sure = 1 - CAUTION * error / np.maximum(gamble.mean, error)
            stakes = np.maximum(sure * stakes, np.sqrt(2 * growth / gamble.square))
            stakes *= gamble.mean > error / 2
        return gamble.payouts(stakes)


def contender(bins: QuantileBins | ValueBins | None, past: Counts, rules: Rules) -> Contender:
    """The event with the surest large amount or, for a claim that caps a mean over all outputs, the bins together."""
    event, rungs = _best_event(bins, past, rules), ladder(rules.claim)[1]
    if not bins or rungs.on_events or rules.directions == 1:
        return event
    rates, seen = from_counts(bins.smoothed(past.hits)), past.n + 1
    ranks = rungs.rank(rates).clip(0)
    ranks -= CAUTION * np.sqrt(2 * ranks / seen) + bins.size / 2 / seen
    best = int(ranks.argmax())
    together = Contender(rules.claim, bins, float(ranks[best]), rates[best], float(seen[best]))
    return max(event, together, key=lambda each: each.rank)


def _best_event(bins: QuantileBins | ValueBins | None, past: Counts, rules: Rules) -> Contender:
    a, b, seen = Counts(bins.events(past.hits) if bins else past.hits, past.n).sides(rules)
    seen = seen + 1
    p, q = (a + 0.5) / seen, (b + 0.5) / seen
    cautious = np.empty((*p.shape, 2, 2))
    cautious[..., 0, 0] = np.maximum(p - CAUTION * np.sqrt(a * (1 - p) + 1) / seen, 1e-9)
    cautious[..., 1, 0] = np.minimum(q + CAUTION * (np.sqrt(b * (1 - q) + 1) + 1) / seen, 1 - 1e-9)
    rungs = ladder(rules.claim)[1]
    if not rungs.on_events:  # a divergence would also count rates that caution has moved past each other
        cautious[..., 0, 0] = np.maximum(cautious[..., 0, 0], cautious[..., 1, 0])
        cautious[..., 1] = 1 - cautious[..., 0]
    ranks = rungs.rank(cautious)
    best = memory, side, event = tuple(map(int, np.unravel_index(ranks.argmax(), ranks.shape)))
    rates = np.array([[p[best], 1 - p[best]], [q[best], 1 - q[best]]])
    return Contender(rules.claim, bins, float(ranks[best]), rates, float(past.n[memory]), (side, event))


class Bound(msgspec.Struct):
    """A wealth for each rung of the ladder."""

    wealth: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(RUNGS))

    def pay(self, log_e: Floats) -> None:
        self.wealth = np.minimum(self.wealth * e_value(log_e), MAX_WEALTH)

    def value(self, claim: Claim, alpha: float, known: float = 0.0) -> float:
        """The highest rung that is refuted together with all below it. Those up to `known` already are."""
        amounts = ladder(claim, len(self.wealth))[0]
        rung = int(amounts.searchsorted(known, "right"))
        while rung < len(amounts) and self.wealth[rung] >= 1 / alpha:
            known, rung = float(amounts[rung]), rung + 1
        return known
