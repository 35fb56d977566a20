"""One pair in an audit: what its outputs have shown, and the bets that stand on its next window.

A pair's stake is spread anew before each window by what each bet would have won on the pair's past.
That hindsight only chooses the bets. They are paid on outputs that are drawn afterwards.
"""

import math

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.counts import LONG, Counts
from dpwatch.discovery.explain import explain
from dpwatch.discovery.findings import Finding, declared
from dpwatch.discovery.learner import Discovery
from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.evidence.bets import DECLARED, FeatureBets, Stakes, subjects
from dpwatch.evidence.bound import Contender, contender
from dpwatch.evidence.payouts import e_value
from dpwatch.inputs.search.caller import Source as Source
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules

# From a leak that takes millions of calls to one that takes ten. Money on faint ones makes gross ones cost more calls.
_GROWTHS = np.geomspace(4e-6, 0.6, 11)
_STAKES = Stakes(tuple(_GROWTHS.tolist()), _GROWTHS**0.15 / (_GROWTHS**0.15).sum(), by_growth=True)
_RELEARN_SHARE = 0.3  # features are fitted again when this share of the outputs is new to them,
_RELEARN_OUTPUTS, _RELEARN_BYTES = 20_000, 24_000_000  # or this much is, which bounds what is held
_QUIET_RELEARN_SHARE = 0.75  # with parts, until one shows something: fits are most of the cost of each
_MOST_HINDSIGHT = 300.0
# Sides that plainly differ are likelier to differ too much. A bet counts in full at this many standard deviations;
_PLAIN_GAP, _GAPS = 4.0, (1.2, 8.0)  # outside these, the gap makes no more difference
_TRUST_FOR_STAKES, _TRUST_FOR_CALLS = 4, 2  # powers of it. Higher is sooner on most leaks, and later on rare events.


class PairAudit:
    """Call `settle` on each window, and only then `prepare`. Each part has one of its own, and a share of the stake."""

    def __init__(self, source: Source, rules: Rules, part: str | None = None) -> None:
        self.source, self.part, self._share = source, part, rules.shares[part]
        self.parts = {name: PairAudit(source, rules, name) for name, _ in rules.parts if part is None}
        self.rules = rules = rules.of_part(part)
        self.n = self.errors = 0
        self.declared = Counts.empty(len(rules.events))
        self.discovery = Discovery.for_inputs(source.pair.x, source.pair.x_prime)
        self.latest = Table(Outputs())
        self.reused_noise = ReusedNoise()
        self.lead: tuple[Contender, Floats] | None = None
        """The best cells for a bound before the latest window, and their counts in it."""
        self.own_support = self.support = 0.0
        """What the standing bets would have won on this pair's past. It is hindsight, and proves nothing.

        `support` includes the parts', as do `promise` and `growth`.
        """
        self.promise = math.inf
        """The evidence that one more output a side is expected to bring."""
        self.growth = 0.0
        """The same, if the bets that have done well are right."""
        self._unlearned = self._crowd = Outputs()
        self._subjects = list(subjects(self.declared, [], rules))
        self._bets: dict[int, FeatureBets] = {}
        self._winnings: dict[int, Floats] = {}
        self._records: dict[int, Floats] = {}
        """What fitted bets really won, in logarithms. They are judged by that, since the past flatters them."""

    @property
    def all(self) -> list["PairAudit"]:
        return [self, *self.parts.values()]

    def settle(self, table: Table, lost: int = 0) -> float:
        """The e-value of a new window under the standing bets.

        Each bet also pays for the `lost` couples of calls, as if they had held the worst outputs for it.
        """
        won, leads = 0.0, []
        for each in self._subjects:
            lead, counts = contender(each.bins, each.past, self.rules), each.counts_in(table, self.rules)
            leads.append((lead, lead.cells(counts, table.n)))
            if bets := self._bets.get(each.serial):
                log_e = bets.log_e(counts, table.n, lost)
                won += float(self._winnings[each.serial].dot(e_value(log_e)))
                # What they lost while they were still learning says nothing of what they will win.
                self._records[each.serial] = np.maximum(self._records.get(each.serial, 0), 0) + log_e[: bets.fitted]
            each.past.add(counts, table.n, self.rules)
        self.n, self.errors, self.latest = self.n + table.n, self.errors + table.errors, table
        self.lead = max(leads, key=lambda each: each[0].rank, default=None)
        for name, outputs in table.outputs.cut(self.parts).items():
            won += self.parts[name].support * self.parts[name].settle(Table(outputs), lost)
        return won / self.support if self.support else 1.0

    def prepare(self) -> None:
        """Learn from the settled windows, and spread the money for the next."""
        if (crowd := getattr(self.source, "crowd", None)) and crowd is not self._crowd and self.part is None:
            self._crowd, taught = (
                crowd,
                crowd.ignoring(self.rules.ignore),
            )  # it only teaches: it is no pair of neighbours
            for audit, outputs in zip(self.all, (taught, *taught.cut(self.parts).values()), strict=True):
                audit.discovery.proposer.crowd = outputs
        self._unlearned += self.latest.outputs
        quiet = self._share < 1 and self.own_support < self._share
        enough = min((_QUIET_RELEARN_SHARE if quiet else _RELEARN_SHARE) * self.n, _RELEARN_OUTPUTS)
        if len(self._unlearned) >= enough or self._unlearned.nbytes > _RELEARN_BYTES:
            self._learn()
        self._winnings = {}
        self.support = self.promise = self.growth = 0.0
        for serial, _, past, share in self._subjects:
            bets = self._bets[serial]
            log_returns = bets.log_e(past.hits[LONG], past.n[LONG])
            log_returns[: bets.fitted] = self._records.get(serial, 0)
            returns = np.exp(np.minimum(log_returns, _MOST_HINDSIGHT))
            prior, trust = self._share * share * bets.prior, bets.gaps(past).clip(*_GAPS) / _PLAIN_GAP
            winnings = self._winnings[serial] = prior * trust**_TRUST_FOR_STAKES * np.maximum(returns - 1, 0)
            self.support += float(winnings.sum())
            self.growth += float(winnings.dot(bets.growth))
            self.promise += float((prior * np.minimum(trust, 1) ** _TRUST_FOR_CALLS * returns).dot(bets.growth))
        self.own_support = self.support
        for part in self.parts.values():
            part.prepare()
            self.support, self.promise = self.support + part.support, self.promise + part.promise
            self.growth += part.support * part.growth
        self.growth /= self.support or 1

    def finding(self) -> tuple[Finding, Table]:
        """The event that best accounts for the support, and the recent outputs that it was marked in."""
        support = {serial: float(winnings.sum()) for serial, winnings in self._winnings.items()}
        if support.pop(DECLARED, -1) >= self.own_support / 2:
            return declared(self.declared, self.latest, self.rules, 0.0), self.latest
        rich = [each for each in self.discovery.features if support[each.serial] >= max(support.values()) / 1000]
        recent = Table(self.discovery.recent + self.latest.outputs)
        return explain(rich, recent, self.rules), recent

    def _learn(self) -> None:
        """Fit features again, and place bets on them. That is the slow part, so bets stand for several windows."""
        rules = self.rules
        table = self.latest if len(self._unlearned) == self.latest.n else Table(self._unlearned)
        self.reused_noise.add(table, rules)
        if rules.discover:
            self.discovery.learn(table, rules)
        self._subjects = list(subjects(self.declared, self.discovery.features, rules))
        self._bets = {each.serial: FeatureBets(each.bins, each.past, _STAKES, rules) for each in self._subjects}
        self._unlearned = Outputs()
