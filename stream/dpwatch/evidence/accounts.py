"""A monitor's way to stake on one subject: an account for each bet."""

import math

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.counts import LAST, LONG, SHORT, Counts
from dpwatch.evidence.bets import FeatureBets, Stakes, Subject
from dpwatch.evidence.payouts import MAX_WEALTH, e_value
from dpwatch.rules import Rules

# A stake of z is best against a violation of z standard deviations a window. The small ones find slow leaks.
_DEVIATIONS = np.array([0.08, 0.3, 0.7, 1.3, 2.2, 4.0])
_PRIOR = np.array([0.03, 0.05, 0.13, 0.42, 0.29, 0.08])
# Bets stand until the outputs since are this share of those that they were placed on. More is faster, and staler.
_REFIT_AFTER_SHARE = 0.5
_REFIT_AFTER_GAIN = 0.2  # or until the winners among them gain this share of a deposit. Less is sooner on a faint leak.
_MOST_HINDSIGHT = 10.0
FULL = 20.0  # what all the accounts of a feature hold when deposits stop. More is sooner on a leak in a rare event.


class Accounts(msgspec.Struct):
    """`wealth` is in the order of `bets`, which after a restart are made again from the counts in `placed_on`."""

    wealth: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(0))
    placed_on: Counts | None = None
    stood_for: int = 0
    """Outputs a side."""
    bets: FeatureBets | None = None

    def place(self, subject: Subject, rules: Rules) -> FeatureBets:
        """The standing bets, or new ones for windows like the last: a version's own may be far under `samples`."""
        if not self.bets:
            past = self.placed_on = self.placed_on or Counts(subject.past.hits.copy(), subject.past.n.copy())
            halvings = round(math.log2(rules.samples / past.n[LAST])) if past.n[LAST] else 0
            growths = _DEVIATIONS**2 / (2 * rules.samples / 2**halvings)
            self.bets = FeatureBets(subject.bins, past, Stakes(tuple(growths.tolist()), _PRIOR), rules)
        return self.bets

    def withdraw(self) -> None:
        """Have the bets placed anew before the next window."""
        self.placed_on, self.stood_for, self.bets = None, 0, None

    def support(self) -> Floats:
        """What each bet would have won on the last few windows before it was placed."""
        assert self.placed_on
        assert self.bets
        last, short = (self.bets.log_e(self.placed_on.hits[each], self.placed_on.n[each]) for each in (LAST, SHORT))
        lately = np.maximum(last, short).clip(0, _MOST_HINDSIGHT)
        lately[: self.bets.fitted] = 0
        return self.bets.prior * np.expm1(lately)  # type: ignore[no-any-return]

    def settle(self, deposits: Floats, fill: float, counts: Floats, n: int) -> float:
        """Add the deposits, less `fill` times what is held up to `FULL`, and pay. Returns what was so held."""
        assert self.placed_on
        assert self.bets
        prior = self.bets.prior
        if len(self.wealth) < len(prior):
            self.wealth = np.pad(self.wealth, (0, len(prior) - len(self.wealth)))
        held, e = np.minimum(self.wealth, FULL * prior), e_value(self.bets.log_e(counts, n))
        self.wealth = np.minimum((self.wealth - fill * held + deposits) * e, MAX_WEALTH)
        self.stood_for += n
        gained = prior.dot(np.maximum(e, 1)) - 1
        if gained > _REFIT_AFTER_GAIN or self.stood_for >= _REFIT_AFTER_SHARE * self.placed_on.n[LONG]:
            self.withdraw()  # winners may have met a leak: fresh bets will fit it better, and can get savings
        return float(held.sum())
