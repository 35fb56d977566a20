"""An audit of a job's releases: one wealth, staked on the canaries of each in turn."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from dpwatch.auditing.result import AuditResult
from dpwatch.errors import DpwatchError
from dpwatch.evidence.one_run import telling
from dpwatch.evidence.one_run.alone import objection_to
from dpwatch.evidence.one_run.ledger import Ledger
from dpwatch.evidence.one_run.planning import reach
from dpwatch.report import pictures
from dpwatch.rules import Rules
from dpwatch_probe.canaries.release import SAME_NOISE, Release, Tally
from dpwatch_probe.repeats import same_noise


@dataclasses.dataclass(frozen=True, kw_only=True)
class CanaryResult(AuditResult):
    """`calls` and `windows` count releases."""

    _tallies: tuple[Tally, ...] = dataclasses.field(repr=False, compare=False)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the measured trade-off between the two errors against the claimed one, as PNG, SVG or PDF."""
        measured = [telling.errors(np.array(tally.ranked, float), tally.canaries) for tally in self._tallies]
        pictures.trade_off(measured, self.claimed, Path(path))


class ReleaseAudit:
    """The alarm and the lower bound each have the whole of α, as in a monitor."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.same_noise = False
        """Whether two releases had the same noise, which rules out a pass."""
        self._ledger = Ledger()
        self._releases: list[Release] = []
        self._bounds = [(0, 0.0)]
        self._proof: tuple[Tally, int] | None = None

    @property
    def guilty(self) -> bool:
        return self._proof is not None

    def add(self, release: Release) -> None:
        if any(release.coins == earlier.coins for earlier in self._releases):
            raise DpwatchError("these coins were judged already; every release needs fresh ones")
        self.same_noise |= any(same_noise(release.marks, earlier.marks) for earlier in self._releases)
        first = float(not self._releases)
        self._releases.append(release)
        self._ledger.settle(release.tallies, first, first, self.rules)
        self._bounds.append((len(self._releases), self._ledger.lower_bound(self.rules, self._bounds[-1][1])))
        if not self._proof and self._ledger.wealth >= 1 / self.rules.alpha:
            self._proof = self._ledger.richest(release.tallies), len(self._releases)

    def result(self, calls: int | None = None) -> CanaryResult:
        """Raises `DpwatchError` where not even a total leak could have been seen."""
        if not self._releases:
            raise DpwatchError("there was no release to judge")
        claim, bound, count = self.rules.claim, self._bounds[-1][1], len(self._releases)
        shown = self._proof[0] if self._proof else max(self._releases[-1].tallies, key=lambda tally: tally.canaries)
        tallies = [tally for release in self._releases for tally in release.tallies]
        within = None if self._proof else self._reach(shown.canaries)
        return CanaryResult(
            claimed=claim,
            proof=telling.proof_by(*self._proof, self.rules) if self._proof else None,
            canaries=True,
            calls=count if calls is None else calls,
            windows=count,
            notes=() if self._proof else (f"The latest release had {self._releases[-1].planted:,} canaries.",),
            lower_bound=bound,
            reach=within,
            pairs=tuple(dict.fromkeys(map(telling.culprits, tallies))),
            bounds=tuple(self._bounds),
            _tallies=tuple(tally for tally in tallies if (tally.kind, tally.name) == (shown.kind, shown.name)),
        )

    def _reach(self, canaries: int) -> float:
        rules, seen = self.rules, sum(release.seen > 0 for release in self._releases)
        if self.same_noise:
            raise DpwatchError(SAME_NOISE)
        if not seen:
            raise DpwatchError(telling.NO_TRACE)
        for release in self._releases if rules.canaries else ():  # a user's own scores may come from anything
            if (objection := objection_to(release, rules.claim)) and objection[0] != "too_few":  # they add up here
                raise DpwatchError(objection[1])
        planted = sum(tally.canaries for tally in self._releases[-1].tallies)
        if (within := reach(rules.claim, canaries, seen, planted / canaries / rules.alpha, rules.independent)) is None:
            raise DpwatchError(telling.too_few(canaries, seen, rules.claim))
        return within
