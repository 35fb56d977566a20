"""Keeps a bounded set of binned features that follows the outputs."""

import copy
from typing import Self

import msgspec

from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.proposer import Proposer
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.outputs.features import Feature, identity
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.reading.difference import Difference

MAX_FEATURES = 48  # each costs time in every window, and a share of new money
_SPARE = 8  # of those, the room that is left for features that the latest sample did not propose
_PATIENCE = 20  # windows that a feature outlives the last sample that proposed it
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

    @classmethod
    def for_inputs(cls, x: object, x_prime: object) -> Self:
        """One that also looks along x′ − x."""
        return cls(proposer=Proposer(directions=Difference(lambda: x, lambda: x_prime).directions))

    def learn(self, table: Table, rules: Rules) -> None:
        """Add, refit and drop features."""
        sample = self._sample(table, _ONE_SHOT_SAMPLE if rules.one_shot else _SAMPLE)
        proposals = self.proposer.propose(table, sample, rules)
        known = {(identity(each.feature), isinstance(each.bins, QuantileBins)): each for each in self.features}
        for each in self.features:
            each.idle += 1
            each.weight /= 2
        for feature, numeric, weight in sorted(proposals, key=lambda each: -each.weight)[: MAX_FEATURES - _SPARE]:
            name = identity(feature), numeric
            if name in known:
                known[name].refit(feature, sample, rules)
            else:
                known[name] = BinnedFeature.fit(self.serial, feature, numeric, sample)
                self.serial += 1
            known[name].weight, known[name].idle = weight, 0
        ranked = sorted(known.values(), key=lambda each: each.idle)
        self.features = [each for each in ranked if each.idle <= _patience(each, rules)][:MAX_FEATURES]

    def branch(self) -> "Discovery":
        """A copy that learns by itself from here on."""
        return Discovery(copy.deepcopy(self.features), copy.deepcopy(self.proposer), self.recent, self.serial)

    def _sample(self, table: Table, size: int) -> Table:
        """What features are fitted on: the window, after as many earlier outputs as make it `size` a side."""
        earlier = self.recent
        if table.n >= size:
            self.recent = Outputs()
            # A long window of arrays is quick to count, and sorting it would take far longer than that.
            return table.head(_ONE_SHOT_SAMPLE) if table.stacked and not (table.merged or table.all_numbers) else table
        outputs = (earlier + table.outputs)[-size:]
        keep = len(outputs) * size * _SAMPLE_BYTES_PER_OUTPUT // outputs.nbytes
        self.recent = outputs[max(0, len(outputs) - keep) :]
        return Table(outputs) if earlier else table


def _patience(binned: BinnedFeature, rules: Rules) -> int:
    """In an audit nothing changes, so a number that no longer stands out among more outputs will not do so again."""
    plain = isinstance(binned.feature, Feature) and isinstance(binned.bins, QuantileBins)
    return 0 if rules.one_shot and plain else _PATIENCE
