"""Everything that a monitor stakes on one stream of outputs: declared events, discovered ones, and the bound."""

from typing import Self

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims.claim import Tangent
from dpwatch.discovery.counts import Counts
from dpwatch.discovery.explain import explain
from dpwatch.discovery.findings import Finding, declared
from dpwatch.discovery.learner import Discovery
from dpwatch.evidence.accounts import FULL, Accounts
from dpwatch.evidence.bets import DECLARED, Subject, subjects
from dpwatch.evidence.bound import Bound
from dpwatch.evidence.payouts import paid
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules

# The share of a deposit that is staked at once, for a fault that starts now. The rest waits for a first sign of one.
AT_ONCE = 0.2
_MOST_SAVED = 100.0  # deposits. More is sooner after a long quiet spell, and bunches the chance of a false alarm.
_HALF_SPENT_AT = 0.5  # the support at which half of the savings are staked: lower is sooner, and spends them on noise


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

    def settle(self, table: Table, deposit: float, bound_deposit: float, rules: Rules) -> Floats:
        """Place the bets, add the deposits, and only then count the window. Returns the declared events' hits."""
        played = list(subjects(self.declared, self.discovery.features, rules))
        self.accounts |= {each.serial: Accounts() for each in played if each.serial not in self.accounts}
        placed = {each.serial: self.accounts[each.serial].place(each, rules) for each in played}
        self.cash += AT_ONCE * deposit
        self.savings = min(self.savings + (1 - AT_ONCE) * deposit, max(self.savings, _MOST_SAVED * deposit))
        from_savings, self.unearned = self._spend_savings(played), 0.0

        counts = {each.serial: each.counts_in(table, rules) for each in played}
        for serial, _, past, share in played:
            deposits = self.cash * share * placed[serial].prior
            if serial in from_savings:
                deposits += from_savings[serial]
            fill = AT_ONCE * deposit * share / FULL
            self.unearned += self.accounts[serial].settle(deposits, fill, counts[serial], table.n)
            past.add(counts[serial], table.n, rules)
        self.cash *= max(0.0, 1 - sum(each.share for each in played))
        self.wealth = self.cash + sum(self._on(serial) for serial in sorted(self.accounts))

        self.bound.wealth = self.bound.wealth + bound_deposit
        if played:
            serial = max(placed, key=lambda serial: placed[serial].lead.rank)
            lead = placed[serial].lead
            self.bound.pay(paid(lead.usual_payouts, lead.cells(counts[serial], table.n)))
        return counts.get(DECLARED, np.zeros((2, 0)))

    def line(self, rules: Rules) -> Tangent:
        """What the paper's statistics test each declared event against in the next window."""
        accounts = self.accounts[DECLARED] = self.accounts.get(DECLARED) or Accounts()
        return accounts.place(next(subjects(self.declared, [], rules)), rules).line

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

    def _spend_savings(self, played: list[Subject]) -> dict[int, Floats]:
        """Money for the bets that were just placed. The more support they have, the more is taken out."""
        fresh = [each for each in played if not self.accounts[each.serial].stood_for]
        supports = {each.serial: each.share * self.accounts[each.serial].support() for each in fresh}
        supported = sum(float(support.sum()) for support in supports.values())
        if supported < 1e-50:
            return {}
        half = _HALF_SPENT_AT * sum(each.share**2 for each in played)  # a small share can show little
        spent = self.savings * supported**4 / (supported**4 + half**4)
        self.savings = max(self.savings - spent, 0.0)
        return {serial: spent / supported * support for serial, support in supports.items()}
