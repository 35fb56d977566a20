"""Keeps a bounded set of binned features that follows the outputs."""

import copy
from typing import Self

import msgspec
import numpy as np

from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LAST, LONG
from dpwatch.discovery.proposer import Proposer
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.outputs.features import Feature, Learned, is_score
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.reading.difference import Difference

MAX_FEATURES = 48  # each costs time in every window, and a share of new money
_SPARE = 8  # of those, the room that is left for features that the latest sample did not propose
_PATIENCE = 20  # windows that a feature outlives the last sample that proposed it
_FIRST_FITS = 8  # windows after which features are no longer fitted on each
_LONGEST_WAIT = 16  # windows between fits while nothing changes: more is cheaper, and later on what no feature shows
_SURPRISE = 4.0  # standard deviations from a feature's usual counts: fewer would refit on noise
_SEARCH_EVERY, _SHOCK = 48, 8.0  # the same two, for the slower search of the learner's views
_SAMPLE = 256  # smaller windows are topped up to this from recent outputs: better cuts, for more state
_ONE_SHOT_SAMPLE = 2000
_SAMPLE_BYTES_PER_OUTPUT = 1024


class Discovery(msgspec.Struct):
    """It must see a window only once the bets on that window are settled."""

    features: list[BinnedFeature] = []
    proposer: Proposer = msgspec.field(default_factory=Proposer)
    recent: Outputs = msgspec.field(default_factory=Outputs)
    serial: int = 0
    """The next feature's."""
    unsearched: int = 0
    """Outputs a side since the learner was last made to search its views."""

    @classmethod
    def for_inputs(cls, x: object, x_prime: object) -> Self:
        """One that also looks along x′ − x."""
        return cls(proposer=Proposer(along=Difference(lambda: x, lambda: x_prime).directions))

    def learn(self, table: Table, rules: Rules) -> None:
        """Take a window. Features are then added, refitted and dropped, unless nothing has changed since they were."""
        self.proposer.note(table, rules)
        size, earlier = _ONE_SHOT_SAMPLE if rules.one_shot else _SAMPLE, self.recent
        outputs = (earlier + table.outputs)[-size:] if table.n < size else Outputs()
        keep = len(outputs) * size * _SAMPLE_BYTES_PER_OUTPUT // outputs.nbytes if outputs else 0
        self.recent = outputs[max(0, len(outputs) - keep) :]
        for each in self.features:
            each.idle += 1
        surprise = 0.0 if rules.one_shot else max(map(_surprise, self.features), default=0.0)
        self.unsearched += table.n
        if surprise > _SHOCK or self.unsearched >= (self._seen / 2 if rules.one_shot else _SEARCH_EVERY * table.n):
            self.proposer.learner.searched = self.unsearched = 0
        if rules.one_shot or surprise > _SURPRISE or self._due(table):
            self._fit(_head(table) if not outputs else Table(outputs) if earlier else table, rules)

    def branch(self) -> "Discovery":
        """A copy that learns by itself from here on."""
        proposer = copy.deepcopy(self.proposer)
        proposer.learner.searched = 0
        return Discovery(copy.deepcopy(self.features), proposer, self.recent, self.serial)

    @property
    def _seen(self) -> float:
        """Outputs a side, in the longest memory."""
        return max((float(each.counts.n[LONG]) for each in self.features), default=0.0)

    def _due(self, table: Table) -> bool:
        """Whether the last fit is old or had little to go on, or a new place stands out."""
        if not self.features or self.features[0].idle >= _LONGEST_WAIT or table.summarised:
            return True
        if self._seen < _FIRST_FITS * table.n:
            return True
        return not {each.feature for each in self.features} >= set(self.proposer.telling())

    def _fit(self, sample: Table, rules: Rules) -> None:
        proposals = self.proposer.propose(sample, rules)
        known = {(_identity(each.feature), isinstance(each.bins, QuantileBins)): each for each in self.features}
        for each in self.features:
            each.weight /= 2
        for feature, numeric, weight in sorted(proposals, key=lambda each: -each.weight)[: MAX_FEATURES - _SPARE]:
            name = _identity(feature), numeric
            if name in known:
                known[name].refit(feature, sample, rules)
            else:
                known[name] = BinnedFeature.fit(self.serial, feature, numeric, sample)
                self.serial += 1
            known[name].weight, known[name].idle = weight, 0
        ranked = sorted(known.values(), key=lambda each: each.idle)
        self.features = [each for each in ranked if each.idle <= _patience(each, rules)][:MAX_FEATURES]


def _identity(feature: Feature | Learned) -> object:
    return feature if isinstance(feature, Feature) else feature.role


def _head(table: Table) -> Table:
    """A long window of arrays is quick to count, and sorting all of it would take far longer than that."""
    return table.head(_ONE_SHOT_SAMPLE) if table.stacked and not (table.merged or table.all_numbers) else table


def _surprise(binned: BinnedFeature) -> float:
    """How far the last window's counts are from the usual ones, in one cell or over all, in standard deviations."""
    if is_score(binned.feature):  # its cuts move in every fit
        return 0.0
    hits, n = binned.counts.hits, binned.counts.n
    usual = hits[LONG] * (n[LAST] / n[LONG])
    squares, cells = (hits[LAST] - usual) ** 2 / (usual + 0.25), np.count_nonzero(usual)
    return float(max(squares.max() ** 0.5, (squares.sum() - cells) / (2 * cells) ** 0.5))


def _patience(binned: BinnedFeature, rules: Rules) -> int:
    """In an audit nothing changes, so a number that no longer stands out among more outputs will not do so again."""
    plain = isinstance(binned.feature, Feature) and isinstance(binned.bins, QuantileBins)
    return 0 if rules.one_shot and plain else _PATIENCE
