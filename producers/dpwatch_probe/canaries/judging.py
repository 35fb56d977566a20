"""Compares a release's scores with the coins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import Design
from dpwatch_probe.canaries.release import Tally, tally
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.scoring import Scoring
from dpwatch_probe.repeats import marks_of

_FEW_SEEN = 0.2  # of the canaries: a fault then takes several times as long to prove
_ALL_ALIKE = (
    "the groups of all canaries at the limits came out alike, as when a job rounds and adds no noise; "
    "choose a `ballast` at which one more person would change the release"
)
_REPEATED = (
    "each planted row was counted {} times, as after a retry. With no `unit`, that makes a canary several people, "
    "so the release was not judged: add the rows once. If the job repeats or scales rows by itself, name a `unit`"
)


class Findings(NamedTuple):
    """What goes into a `Release`, and what to tell the user."""

    tallies: list[Tally]
    seen: int
    marks: list[int]
    warnings: list[str]


def findings_of(traces: Traces, coins: NDArray[np.bool_], rng: np.random.Generator) -> Findings:
    """The same release, coins and `rng` give the same findings."""
    warnings, scoring = traces.check(), Scoring(traces)
    scored, copies = list(scoring.scores()), scoring.copies
    if copies > 1:
        scored = [each._replace(scores=np.full(each.kind.count, np.nan)) for each in scored]
    tallies = [
        tally(kind.name, name, coins[kind.first : kind.first + kind.count], scores, rng, cause)
        for kind, name, scores, cause in scored
    ]
    seen = scoring.seen
    if copies > 1:
        warnings.append(_REPEATED.format(copies))
        seen = 0
    elif scoring.ignored:
        warnings.append("the canaries' groups are there, but their rows moved no number; did the job read them?")
        seen = 0
    elif seen and len(np.unique(scored[0].scores)) == 1:
        warnings.append(_ALL_ALIKE)
        seen = 0
    if 0 < seen < _FEW_SEEN * len(coins):
        warnings.append(f"only {seen:,} canaries left a trace, so too little noise may not show; add more `ballast`")
    return Findings(tallies, seen, _marks(scoring, traces.design, coins), warnings)


def _marks(scoring: Scoring, design: Design, coins: NDArray[np.bool_]) -> list[int]:
    """No bet is placed on these, so the coins may say what to take off a group's value to leave its noise."""
    if not (found := scoring.noisy_column()):
        return []
    (values, step), kind = found, design.kinds[0]
    present = np.stack([coins[: kind.count], ~coins[: kind.count]][: design.sides], axis=1).repeat(design.groups)
    canaries, empty = (values[design.groups_of(blocks)] for blocks in (design.blocks_of(kind), design.crowds[0].blocks))
    return marks_of(canaries, np.where(present, step, 0.0), empty)
