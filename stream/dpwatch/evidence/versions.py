"""Versions side by side: evidence on all outputs, and on each version's own while there are several."""

import math
from typing import Self

import msgspec

from dpwatch.arrays import Floats
from dpwatch.evidence.evidence import Evidence
from dpwatch.limits import MAX_VERSIONS
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Window
from dpwatch.rules import Rules

_RETIRE_AFTER = 1000  # windows without an output
_ABSENT_KEPT = 3  # versions outside the window that keep their evidence: more catch a smaller rollout, for more state


class Version(msgspec.Struct):
    """The windows in which a version was first and last seen, and its own evidence."""

    first: int
    last: int
    own: Evidence | None = None

    @property
    def wealth(self) -> float:
        return self.own.wealth if self.own else 0.0


class EvidenceByVersion(msgspec.Struct):
    """The pooled evidence adds up a fault across deploys; a version's own sees past the others' slack."""

    pooled: Evidence
    versions: dict[str, Version] = {}
    windows: int = 0

    @classmethod
    def empty(cls, rules: Rules) -> Self:
        return cls(Evidence.empty(rules))

    @property
    def all(self) -> list[Evidence]:
        return [self.pooled, *(version.own for version in self.versions.values() if version.own)]

    @property
    def wealth(self) -> float:
        """What counts towards an alarm."""
        return sum(max(each.wealth - each.unearned, 0.0) for each in self.all)

    def split(self, window: Window, table: Table) -> dict[str, Table]:
        """Note a window's versions, and give the outputs of each that is to be bet on by itself."""
        self.windows += 1
        largest = sorted(window, key=lambda name: len(window[name]))[-MAX_VERSIONS:]
        for name in largest:
            self.versions.setdefault(name, Version(self.windows, self.windows)).last = self.windows
        self._retire()
        if len(self.versions) == 1:
            self.versions[largest[0]].own = None
            return {}
        return {name: table if len(window) == 1 else Table(window[name]) for name in largest}

    def settle(
        self, table: Table, parts: dict[str, Table], deposit: float, bound_deposit: float, rules: Rules
    ) -> Floats:
        """Half of each deposit goes to the pool and half to the versions. Returns the pooled counts."""
        for name, part in parts.items():
            own = self.versions[name].own = self.versions[name].own or self.pooled.branch()
            own.settle(part, deposit / 2 / len(parts), bound_deposit / 2 / len(parts), rules)
        share = 0.5 if parts else 1.0
        return self.pooled.settle(table, share * deposit, share * bound_deposit, rules)

    def learn(self, table: Table, parts: dict[str, Table], rules: Rules) -> None:
        """Let all the evidence that was settled learn from its outputs."""
        self.pooled.learn(table, rules)
        for name, part in parts.items():
            if own := self.versions[name].own:
                own.learn(part, rules)

    def suspect(self) -> str:
        """The version with the most evidence of its own, among those that ran beside the latest window's."""
        since = min(version.first for version in self.versions.values() if version.last == self.windows)

        def suspicion(name: str) -> float:
            version = self.versions[name]
            return math.log(version.wealth + 1e-300) - 0.25 * (self.windows - version.last)

        return max((name for name, version in self.versions.items() if version.last >= since), key=suspicion)

    def _retire(self) -> None:
        """Throwing wealth away never breaks the guarantee. Past the limits, the poorest absent versions go."""
        self.versions = {name: v for name, v in self.versions.items() if self.windows - v.last <= _RETIRE_AFTER}
        worth = {name: v.wealth / (self.windows - v.last) for name, v in self.versions.items() if v.last < self.windows}
        poorest_first = sorted(worth, key=worth.__getitem__)
        for name in poorest_first[:-_ABSENT_KEPT]:
            self.versions[name].own = None
        for name in poorest_first[: max(0, len(self.versions) - MAX_VERSIONS)]:
            del self.versions[name]
