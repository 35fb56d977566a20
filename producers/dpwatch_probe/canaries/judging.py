"""Compares a release's scores with the coins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.release import Tally, tally
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.scoring import Scoring

_FEW_SEEN = 0.2  # of the canaries: a fault then takes several times as long to prove
_ALL_ALIKE = (
    "the groups of all canaries at the limits came out alike, as when a job rounds and adds no noise; "
    "choose a `ballast` at which one more person would change the release"
)
_ORDER_TELLS = (
    "the order of the release's rows gives away who is in it, as after `value_counts()`; no verdict covers that, "
    "so sort the rows by their group before you publish them"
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
    scored = list(scoring.scores())
    tallies = [
        tally(kind.name, name, coins[kind.first : kind.first + kind.count], scores, rng, cause)
        for kind, name, scores, cause in scored
    ]
    seen = scoring.seen
    if scoring.ignored:
        warnings.append("the canaries' groups are there, but their rows moved no number; did the job read them?")
        seen = 0
    elif seen and len(np.unique(scored[0].scores)) == 1:
        warnings.append(_ALL_ALIKE)
        seen = 0
    if 0 < seen < _FEW_SEEN * len(coins):
        warnings.append(f"only {seen:,} canaries left a trace, so too little noise may not show; add more `ballast`")
    if _order_tells(coins[: traces.design.kinds[0].count], scoring.places, scored[0].scores):
        warnings.append(_ORDER_TELLS)
    return Findings(tallies, seen, scoring.marks, warnings)


def _order_tells(coins: NDArray[np.bool_], places: NDArray[np.float64], scores: NDArray[np.float64]) -> bool:
    """Whether the rows' places sort the coins with far fewer mistakes than their numbers do."""
    known = ~np.isnan(places + scores)
    coins = coins[known]

    def mistakes(values: NDArray[np.float64]) -> int:
        ordered, present = coins[np.argsort(values[known], kind="stable")], int(coins.sum())
        return present - int(max(ordered[:present].sum(), ordered[::-1][:present].sum()))

    return bool(2 * mistakes(places) + 2 * len(coins) ** 0.5 < mistakes(scores))
