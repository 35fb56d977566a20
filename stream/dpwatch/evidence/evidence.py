"""Everything that a monitor stakes on one stream of outputs: declared events, discovered ones, and the bound."""

from typing import NamedTuple, Self

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import Counts
from dpwatch.discovery.explain import explain
from dpwatch.discovery.findings import Finding, declared
from dpwatch.discovery.learner import Discovery
from dpwatch.evidence import bets
from dpwatch.evidence.accounts import FULL, Accounts
from dpwatch.evidence.bound import Bound
from dpwatch.evidence.slate import Slate
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules

DECLARED = -1
# The share of a deposit that is staked at once, for a fault that starts now. The rest waits for a first sign of one.
AT_ONCE = 0.2
_MOST_SAVED = 100.0  # deposits. More is sooner after a long quiet spell, and bunches the chance of a false alarm.
_HALF_SPENT_AT = 0.5  # the support at which half of the savings are staked: lower is sooner, and spends them on noise


class _Play(NamedTuple):
    """One feature, or the declared events, in one window. `share` is its part of new money."""

    accounts: Accounts
    slate: Slate
    share: float
    past: Counts
    counts: Floats


class Evidence(msgspec.Struct):
    """Call `settle` on each window, and only then `learn`."""

    declared: Counts
    discovery: Discovery = msgspec.field(default_factory=Discovery)
    accounts: dict[int, Accounts] = {}
    """By the feature's serial, or `DECLARED`."""
    cash: float = 0.0
    """Wealth that is on no bet. It joins the next deposit."""
    savings: float = 0.0
    """Deposits that wait for a sign of a leak. They count as evidence only once they are staked."""
    bound: Bound = msgspec.field(default_factory=Bound)
    wealth: float = 0.0
    unearned: float = 0.0
    """The part of `wealth` that deposits alone could have brought."""

    @classmethod
    def empty(cls, rules: Rules) -> Self:
        return cls(Counts.empty(len(rules.events)))

    def slate(self, binned: BinnedFeature | None, rules: Rules) -> Slate:
        """The bets that stand on a feature, or on the declared events. They are placed now if none do."""
        serial, past = (binned.serial, binned.counts) if binned else (DECLARED, self.declared)
        accounts = self.accounts[serial] = self.accounts.get(serial) or Accounts()
        return accounts.place(binned, past, rules)

    def settle(self, table: Table, deposit: float, bound_deposit: float, rules: Rules) -> Floats:
        """Add the deposits and pay out every bet. Returns the declared events' hits, by side."""
        share, features = bets.declared_share(rules), self.discovery.features
        per_weight = (1 - share) / max(sum(each.weight for each in features), 1e-300)
        plays = [self._play(None, share, table, rules)] if rules.events else []
        plays += [self._play(each, each.weight * per_weight, table, rules) for each in features]

        self.cash += AT_ONCE * deposit
        self.savings = min(self.savings + (1 - AT_ONCE) * deposit, max(self.savings, _MOST_SAVED * deposit))
        from_savings, self.unearned = self._spend_savings(plays), 0.0
        for index, each in enumerate(plays):
            deposits = self.cash * each.share * each.slate.prior
            if index in from_savings:
                deposits += from_savings[index]
            self.unearned += each.accounts.settle(deposits, AT_ONCE * deposit * each.share / FULL, each.counts, table.n)
            each.past.add(each.counts, table.n, rules)
        self.cash *= max(0.0, 1 - sum(each.share for each in plays))
        self.wealth = self.cash + sum(self._on(serial) for serial in sorted(self.accounts))

        self.bound.wealth = self.bound.wealth + bound_deposit
        if plays:
            lead = max(plays, key=lambda each: each.slate.lead.rank)
            self.bound.pay(lead.slate.on_rungs(lead.counts, table.n))
        return plays[0].counts if rules.events else np.zeros((2, 0))

    def learn(self, table: Table, rules: Rules) -> None:
        """Let a settled window shape the events of later ones. A feature that is dropped hands its money on."""
        if not rules.discover:
            return
        before = {each.serial: (each.bins, each.counts.hits) for each in self.discovery.features}
        self.discovery.learn(table, rules)
        after = {each.serial: each for each in self.discovery.features}
        for serial, (bins, hits) in before.items():
            if serial not in after:
                self.cash += float(self.accounts.pop(serial).wealth.sum())
            elif after[serial].bins is not bins or after[serial].counts.hits is not hits:
                self.accounts[serial].withdraw()

    def branch(self) -> "Evidence":
        """One that knows what this one has learned, and owns nothing."""
        return Evidence(Counts(self.declared.hits.copy(), self.declared.n.copy()), discovery=self.discovery.branch())

    def finding(self, table: Table, rules: Rules) -> Finding:
        """The event that best accounts for the wealth, once `table` is settled."""
        features = self.discovery.features
        if not rules.events or (features and self._on(DECLARED) < self.wealth / 2):
            wealths = [self._on(each.serial) for each in features]
            rich = [each for each, wealth in zip(features, wealths, strict=True) if wealth >= max(wealths) / 1000]
            return explain(rich, table, rules)
        by_event = self.accounts[DECLARED].wealth.reshape(len(rules.events), rules.directions, -1).sum(axis=-1).T
        return declared(self.declared, table, rules, np.where(by_event >= by_event.max() / 10, 0.0, -np.inf))

    def declared_finding(self, table: Table, direction: int, column: int, rules: Rules) -> Finding:
        """What is known about one declared event."""
        only = np.full((rules.directions, len(rules.events)), -np.inf)
        only[direction, column] = 0
        return declared(self.declared, table, rules, only)

    def _on(self, serial: int) -> float:
        return float(self.accounts[serial].wealth.sum()) if serial in self.accounts else 0.0

    def _play(self, binned: BinnedFeature | None, share: float, table: Table, rules: Rules) -> _Play:
        """The bets are placed before the window is counted."""
        slate = self.slate(binned, rules)
        if binned:
            return _Play(self.accounts[binned.serial], slate, share, binned.counts, binned.count(table))
        return _Play(self.accounts[DECLARED], slate, share, self.declared, rules.counter.hits(table))

    def _spend_savings(self, plays: list[_Play]) -> dict[int, Floats]:
        """Money for the bets that were just placed, by play. The more support they have, the more is taken out."""
        supports = {
            at: each.share * each.slate.support() for at, each in enumerate(plays) if not each.accounts.stood_for
        }
        supported = sum(float(support.sum()) for support in supports.values())
        if supported < 1e-50:
            return {}
        half = _HALF_SPENT_AT * sum(each.share**2 for each in plays)  # features with small shares can each show little
        spent = self.savings * supported**4 / (supported**4 + half**4)
        self.savings = max(self.savings - spent, 0.0)
        return {at: spent / supported * support for at, support in supports.items()}
