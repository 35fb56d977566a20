"""What an audit has shown to be spent, for the whole claim or for one part's."""

import math

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.claims import Claim
from dpwatch.evidence.bound import Bound, Contender
from dpwatch.evidence.payouts import paid


class LowerBound:
    """It is bet on only in the windows of the pair that led before them."""

    def __init__(self, claim: Claim, alpha: float, rungs: int) -> None:
        self.value = 0.0
        self.ranks: dict[PairAudit, float] = {}
        """How much each pair seems to spend."""
        self._claim, self._alpha, self._bound = claim, alpha, Bound(np.ones(rungs))

    def settle(self, audit: PairAudit, lead: Contender, counts: Floats, lost: int, couples: float) -> bool:
        """Bet against the ladder, and say whether the claim is refuted. `couples` are those planned, or infinity."""
        if self.ranks.get(audit, math.inf) >= max(self.ranks.values(), default=0):
            growth = math.log(1 / self._alpha) / couples
            self._bound.pay(paid(lead.payouts(len(self._bound.wealth), growth), counts, lost))
            self.value = self._bound.value(self._claim, self._alpha, self.value)
        self.ranks[audit] = lead.rank
        return self.value >= self._claim.amount > 0

    def after(self, convicted: bool) -> float:
        """A conviction is itself a bound, paid for by its own α."""
        claim = self._claim
        return max(self.value, claim.amount) if convicted and claim.at(claim.amount) == claim else self.value
