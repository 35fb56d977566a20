"""An audit of a job's releases: one wealth, staked on the canaries of each in turn."""

import dataclasses
import itertools
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dpwatch.auditing.result import AuditResult
from dpwatch.errors import DpwatchError
from dpwatch.evidence.one_run import telling
from dpwatch.evidence.one_run.alone import objection_to
from dpwatch.evidence.one_run.ledger import Ledger
from dpwatch.evidence.one_run.planning import reach, tested
from dpwatch.names import label
from dpwatch.report import pictures
from dpwatch.rules import Rules
from dpwatch.verdicts.verdict import Part
from dpwatch_probe.canaries.design import LIMITS
from dpwatch_probe.canaries.release import SAME_NOISE, Release, Tally
from dpwatch_probe.repeats import same_noise

_PROMISING = 1.0  # times its stake, that a kind of canary holds
_SILENT = "no number of part '{}' follows a canary, so its claim was not tested; check its name, and `canaries.over`"


@dataclasses.dataclass(frozen=True, kw_only=True)
class CanaryResult(AuditResult):
    """`calls` counts runs, and `windows` those that were judged."""

    _tallies: tuple[Tally, ...] = dataclasses.field(repr=False, compare=False)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw each part's lower bound, or the measured trade-off between the two errors, as PNG, SVG or PDF."""
        if self.parts:
            super().plot(path)
            return
        measured = [telling.errors(np.array(tally.ranked, float), tally.canaries) for tally in self._tallies]
        pictures.trade_off(measured, self.claimed, Path(path))


class ReleaseAudit:
    """The alarm and the lower bound each have the whole of α, as in a monitor."""

    def __init__(self, rules: Rules, stakes: Mapping[str, float] | None = None) -> None:
        """A rehearsal has `stakes` by kind of canary, as each kind comes in runs of its own."""
        self.rules, self._stakes = rules, stakes or {}
        self.same_noise = False
        """Whether two releases had the same noise, which rules out a pass."""
        self._ledger = Ledger()
        self._held: dict[str, float] = {}
        self._releases: list[Release] = []
        self._bounds = [(0, 0.0)]
        self._proof: tuple[Tally, int] | None = None

    @property
    def guilty(self) -> bool:
        return self._proof is not None

    @property
    def promising(self) -> str | None:
        """The kind past the limits that has won most on its stake, if that is more than all others have."""
        gains = {kind: self._held.get(kind, 0.0) / stake for kind, stake in self._stakes.items()}
        best = max(gains, key=gains.__getitem__, default=LIMITS)
        return best if best != LIMITS and gains[best] > _PROMISING else None

    def add(self, release: Release, run: int | None = None) -> None:
        """`run` is its number from 1, where not every run gave a release."""
        if any(release.coins == earlier.coins for earlier in self._releases):
            raise DpwatchError("these coins were judged already; every release needs fresh ones")
        self.same_noise |= any(same_noise(release.marks, earlier.marks) for earlier in self._releases)
        self._releases.append(release)
        run = run or len(self._releases)
        for kind, tallies in itertools.groupby(release.tallies, lambda tally: tally.kind if self._stakes else ""):
            stake, before = 0.0 if kind in self._held else self._stakes.get(kind, 1.0), self._ledger.wealth
            self._ledger.settle(list(tallies), stake, stake, self.rules)
            self._held[kind] = self._held.get(kind, 0.0) + self._ledger.wealth - before
        self._bounds.append((run, self._ledger.lower_bound(self.rules, self._bounds[-1][1])))
        if not self._proof and self._ledger.wealth >= 1 / self.rules.alpha:
            self._proof = self._ledger.richest(release.tallies), run

    def result(self, calls: int | None = None) -> CanaryResult:
        """Raises `DpwatchError` where not even a total leak could have been seen."""
        if not self._releases:
            raise DpwatchError("there was no release to judge")
        rules, bounds = self.rules, self._ledger.lower_bounds(self.rules)
        usual = [each for each in self._releases if not self._stakes or each.tallies[0].kind == LIMITS]
        latest = (usual or self._releases)[-1]
        shown = self._proof[0] if self._proof else max(latest.tallies, key=lambda tally: tally.canaries)
        tallies = [tally for release in self._releases for tally in release.tallies]
        told = {tally.part for tally in tallies if np.count_nonzero(np.sum(tally.shown, axis=0)) > 1}
        silent = [name for name in bounds if name not in told]
        reaches = {} if self._proof else self._reaches(usual or self._releases, shown, silent)
        return CanaryResult(
            claimed=rules.claim,
            proof=telling.proof_by(*self._proof, rules) if self._proof else None,
            canaries=True,
            calls=len(self._releases) if calls is None else calls,
            windows=len(self._releases),
            notes=() if self._proof else (f"The latest release had {latest.planted:,} canaries.",),
            warnings=tuple(_SILENT.format(label(name)) for name in silent),
            lower_bound=self._bounds[-1][1],
            parts=tuple(Part(name, claim, bounds[name]) for name, claim in rules.parts),
            untested=tuple(name for name, within in reaches.items() if within is None),
            reach=reaches.get(None),
            pairs=tuple(dict.fromkeys(map(telling.culprits, tallies))),
            bounds=tuple(self._bounds),
            _tallies=tuple(each for each in tallies if _score(each) == _score(shown)),
        )

    def _reaches(self, usual: list[Release], main: Tally, silent: list[str]) -> dict[str | None, float | None]:
        """What the `usual` releases would have caught of each part, and under None of the whole."""
        rules, seen = self.rules, sum(release.seen > 0 for release in usual)
        if self.same_noise:
            raise DpwatchError(SAME_NOISE)
        if not seen:
            raise DpwatchError(telling.NO_TRACE)
        for release in self._releases if rules.canaries else ():  # a user's own scores may come from anything
            objection = objection_to(release, rules.claim, rehearsal=bool(self._stakes))
            if objection and objection[0] != "too_few":  # they add up here
                raise DpwatchError(objection[1])
        share = self._stakes.get(LIMITS) or main.canaries / sum(tally.canaries for tally in usual[-1].tallies)
        claims = zip([None, *dict(rules.parts)], tested(rules, 1 / share / rules.alpha), strict=True)
        reaches = {
            name: None
            if name in silent
            else reach(claim, main.canaries, seen, odds, rules.independent, bool(main.odds))
            for name, (claim, odds) in claims
        }
        if all(within is None for within in reaches.values()):
            too_few = telling.too_few(main.canaries, seen, rules.claim)
            raise DpwatchError(". Also, ".join([too_few, *(_SILENT.format(label(name)) for name in silent[:1])]))
        return reaches


def _score(tally: Tally) -> tuple[str, str, str]:
    return tally.kind, tally.name, tally.part
