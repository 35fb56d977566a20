"""A monitor's money on one feature, or on its declared events: an account for each bet."""

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG, Counts
from dpwatch.evidence.payouts import MAX_WEALTH, e_value
from dpwatch.evidence.slate import Slate
from dpwatch.rules import Rules

# Bets stand until the outputs since are this share of those that they were placed on. More is faster, and staler.
_STANDING = 0.5
_STIRRING = 0.2  # or until the winners among them gain this share of a deposit. Less is sooner on a faint leak.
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

    def settle(self, deposits: Floats, fill: float, counts: Floats, n: int) -> float:
        """Add the deposits, less `fill` times what is held up to `FULL`, and pay. Returns what was so held."""
        assert self.placed_on
        assert self.slate
        prior = self.slate.prior
        if len(self.wealth) < len(prior):
            self.wealth = np.pad(self.wealth, (0, len(prior) - len(self.wealth)))
        held, e = np.minimum(self.wealth, FULL * prior), e_value(self.slate.log_e(counts, n))
        self.wealth = np.minimum((self.wealth - fill * held + deposits) * e, MAX_WEALTH)
        self.stood_for += n
        if prior.dot(np.maximum(e, 1)) > 1 + _STIRRING or self.stood_for >= _STANDING * self.placed_on.n[LONG]:
            self.withdraw()  # winners may have met a leak: fresh bets will fit it better, and can get savings
        return float(held.sum())
