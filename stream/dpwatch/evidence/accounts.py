"""A monitor's money on one feature, or on its declared events: an account for each bet."""

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LAST, LONG, MEDIUM, SHORT, Counts
from dpwatch.evidence.payouts import MAX_WEALTH, e_value
from dpwatch.evidence.slate import Slate
from dpwatch.rules import Rules

# Bets stand until the outputs since are this share of those that they were placed on. More is faster, and staler.
_STANDING = 0.25
_MOST_HINDSIGHT = 10.0
_WINDOW = MEDIUM  # the row after LAST and SHORT
FULL = 20.0  # what all the accounts of a feature hold when deposits stop. More is sooner on a leak in a rare event.


class Accounts(msgspec.Struct):
    """`wealth` is in the order of the slate. `placed_on` holds the counts that the standing bets were made from."""

    wealth: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(0))
    placed_on: Counts | None = None
    stood_for: int = 0
    """Outputs a side."""
    slate: Slate | None = None

    def place(self, binned: BinnedFeature | None, past: Counts, rules: Rules) -> Slate:
        """The standing bets, or new ones if none stand."""
        self.placed_on = self.placed_on or Counts(past.hits.copy(), past.n.copy())
        self.slate = self.slate or Slate(binned, self.placed_on, rules)
        return self.slate

    def withdraw(self) -> None:
        """Have the bets placed anew before the next window."""
        self.placed_on, self.stood_for, self.slate = None, 0, None

    def settle(self, prior: Floats, deposits: Floats, fill: float, log_e: Floats, n: int) -> float:
        """Add the deposits, less `fill` times what is held up to `FULL`, and pay. Returns what was so held."""
        assert self.placed_on
        if len(self.wealth) < len(prior):
            self.wealth = np.pad(self.wealth, (0, len(prior) - len(self.wealth)))
        held, e = np.minimum(self.wealth, FULL * prior), e_value(log_e)
        self.wealth = np.minimum((self.wealth - fill * held + deposits) * e, MAX_WEALTH)
        self.stood_for += n
        if prior @ e > 1 or self.stood_for >= _STANDING * self.placed_on.n[LONG]:
            self.withdraw()  # bets that win together may have met a leak, and fresh ones will fit it better
        return float(held.sum())


def returns(slate: Slate, past: Counts, counts: Floats, n: int) -> tuple[Floats, Floats]:
    """Each bet's support, which is what it would have won lately, before `counts`; and its log e on those."""
    hits, sizes = past.hits[: _WINDOW + 1].copy(), past.n[: _WINDOW + 1].copy()
    hits[_WINDOW], sizes[_WINDOW] = counts, n
    log_e = slate.log_e(hits, sizes)
    lately = np.minimum(np.maximum(np.maximum(log_e[LAST], log_e[SHORT]), 0), _MOST_HINDSIGHT)
    lately[: slate.fitted] = 0  # the past flatters them
    return slate.prior * np.expm1(lately), log_e[_WINDOW]
