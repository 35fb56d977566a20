"""One pair in an audit: what its outputs have shown, and the bets that stand on its next window.

A pair's stake is spread anew before each window by what each bet would have won on the pair's past.
That hindsight only chooses the bets. They are paid on outputs that are drawn afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG, Counts
from dpwatch.discovery.explain import explain
from dpwatch.discovery.findings import Finding, declared
from dpwatch.discovery.learner import Discovery
from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.evidence import bets
from dpwatch.evidence.bets import Bets, Stakes
from dpwatch.evidence.bound import Contender, best_event, best_of
from dpwatch.evidence.payouts import e_value
from dpwatch.inputs.search.caller import Source as Source
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules

# From a leak that takes millions of calls to one that takes ten. Money on faint ones makes gross ones cost more calls.
_GROWTHS = np.geomspace(4e-6, 0.6, 11)
_STAKES = Stakes(tuple(_GROWTHS.tolist()), _GROWTHS**0.15 / (_GROWTHS**0.15).sum())
_RELEARN_SHARE = 0.3  # features are fitted again when this share of the outputs is new to them,
_RELEARN_OUTPUTS, _RELEARN_BYTES = 20_000, 24_000_000  # or this much is, which bounds what is held
_MOST_HINDSIGHT = 300.0
# Sides that plainly differ are likelier to differ too much. A bet counts in full at this many standard deviations;
_PLAIN_GAP, _GAPS = 4.0, (1.2, 8.0)  # outside these, the gap makes no more difference
_TRUST_FOR_STAKES, _TRUST_FOR_CALLS = 4, 2  # powers of it. Higher is sooner on most leaks, and later on rare events.


class _Standing(NamedTuple):
    """Bets, the feature that they are on unless it is the declared events, and what each would have won."""

    binned: BinnedFeature | None
    bets: Bets
    winnings: Floats


def _worst(placed: Bets, cells: int) -> Floats:
    """The log of the least that one output a side can pay each bet. An output hits one of its cells, or none."""
    hits = np.eye(cells + 1, cells)
    x, x_prime = (np.min([placed.log_e(np.outer(side, hit), 0.5) for hit in hits], axis=0) for side in np.eye(2))
    return x + x_prime  # type: ignore[no-any-return]


class PairAudit:
    """Call `settle` on each window, and only then `prepare`."""

    def __init__(self, source: Source, rules: Rules) -> None:
        self.source = source
        self.rules = rules
        self.n = self.errors = 0
        self.declared = Counts.empty(len(rules.events))
        self.discovery = Discovery.for_inputs(source.pair.x, source.pair.x_prime)
        self.latest = Table(Outputs())
        self.reused_noise = ReusedNoise()
        self.support = 0.0
        """What the standing bets would have won on this pair's past. It is hindsight, and proves nothing."""
        self.promise = math.inf
        """The evidence that one more output a side is expected to bring."""
        self.growth = 0.0
        """The same, if the bets that have done well are right."""
        self._unlearned = Outputs()
        self._placed: list[tuple[BinnedFeature | None, dict[str, Bets], float]] = []
        self._standing: list[_Standing] = []
        self._records: dict[int, Floats] = {}

    def settle(self, table: Table, lost: int = 0) -> tuple[float, Contender | None]:
        """The e-value of a new window under the standing bets, and the best cells for a bound.

        Each bet also pays for the `lost` couples of calls, as if they had held the worst outputs for it.
        """
        rules, n = self.rules, table.n
        counts: dict[int | None, Floats] = {each.serial: each.count(table) for each in self.discovery.features}
        contenders = [best_of(each, each.by_event, counts[each.serial], n, rules) for each in self.discovery.features]
        if rules.events:
            counts[None] = bets.declared_hits(table, rules)
            contenders.append(best_event(self.declared, counts[None], n, rules))
            self.declared.add(counts[None], n, rules)
        won = 0.0
        for binned, placed, winnings in self._standing:
            if placed.fitted or winnings.any():
                log_e = placed.log_e(counts[binned.serial if binned else None], n)
                owed = lost and lost * _worst(placed, counts[binned.serial if binned else None].shape[-1])
                won += float((winnings * e_value(log_e + owed)).sum())
                if binned and placed.fitted:
                    # What they lost while they were still learning says nothing of what they will win.
                    self._records[binned.serial] = np.maximum(self._records.get(binned.serial, 0), 0) + log_e
        for each in self.discovery.features:
            each.counts.add(counts[each.serial], n, rules)
        self.n, self.errors, self.latest = self.n + n, self.errors + table.errors, table
        return won / self.support if self.support else 1.0, max(contenders, key=lambda c: c.rank, default=None)

    def prepare(self) -> None:
        """Learn from the settled windows, and spread the money for the next."""
        self._unlearned += self.latest.outputs
        enough = min(_RELEARN_SHARE * self.n, _RELEARN_OUTPUTS)
        if len(self._unlearned) >= enough or self._unlearned.nbytes > _RELEARN_BYTES:
            self._learn()
        self._standing = []
        self.support = self.promise = self.growth = 0.0
        for binned, families, share in self._placed:
            trust = (binned.by_event if binned else self.declared).gaps(self.rules).clip(*_GAPS) / _PLAIN_GAP
            for kind, placed in families.items():
                self._stand(binned, placed, share, trust if kind == "events" else trust.max())
        self.growth /= self.support or 1

    def finding(self) -> tuple[Finding, Table]:
        """The event that best accounts for the support, and the recent outputs that it was marked in."""
        features = {each.serial: each for each in self.discovery.features}
        support: dict[int | None, float] = dict.fromkeys([None, *features], 0.0)
        for binned, _, winnings in self._standing:
            support[binned.serial if binned else None] += float(winnings.sum())
        if self.rules.events and support[None] >= self.support / 2:
            return declared(self.declared, self.latest, self.rules, 0.0), self.latest
        most = max(support[serial] for serial in features)
        recent = Table(self.discovery.recent + self.latest.outputs)
        return explain([features[s] for s in features if support[s] >= most / 1000], recent, self.rules), recent

    def _stand(self, binned: BinnedFeature | None, placed: Bets, share: float, trust: Floats) -> None:
        """Bets that were fitted to the past are judged by what they really won instead."""
        if binned and placed.fitted:
            log_returns = self._records.get(binned.serial, np.zeros(placed.prior.shape))
        else:
            past = binned.counts if binned else self.declared
            log_returns = placed.log_e(past.hits[LONG], past.n[LONG])
        returns = np.exp(np.minimum(log_returns, _MOST_HINDSIGHT))
        prior = share * placed.prior
        winnings = prior * trust**_TRUST_FOR_STAKES * np.maximum(returns - 1, 0)
        self._standing.append(_Standing(binned, placed, winnings))
        self.support += float(winnings.sum())
        self.growth += float((winnings * placed.growth).sum())
        self.promise += float((prior * np.minimum(trust, 1) ** _TRUST_FOR_CALLS * returns * placed.growth).sum())

    def _learn(self) -> None:
        """Fit features again, and place bets on them. That is the slow part, so bets stand for several windows."""
        rules, share, self._placed = self.rules, bets.declared_share(self.rules), []
        if rules.events:
            prior = np.full((rules.directions, len(rules.events)), 1 / (rules.directions * len(rules.events)))
            self._placed.append((None, {"events": bets.on_events(self.declared, prior, _STAKES, rules)}, share))
        table = self.latest if len(self._unlearned) == self.latest.n else Table(self._unlearned)
        self.reused_noise.add(table, rules)
        if rules.discover:
            if crowd := getattr(self.source, "crowd", None):  # it only teaches: it is no pair of neighbours
                self.discovery.proposer.crowd = crowd.ignoring(rules.ignore)
            self.discovery.learn(table, rules)
            per_weight = (1 - share) / sum(each.weight for each in self.discovery.features)
            for each in self.discovery.features:
                families = bets.on_feature(each, each.by_event, _STAKES, rules)
                self._placed.append((each, families, each.weight * per_weight))
        self._unlearned = Outputs()
