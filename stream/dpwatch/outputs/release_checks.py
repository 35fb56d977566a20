"""Refuses a release whose counts do not add up. Anyone may write to the topic."""

import numpy as np

from dpwatch.errors import Rejected
from dpwatch.names import label
from dpwatch_probe.canaries.release import (
    MAX_CANARIES,
    MAX_TALLIES,
    ODDS_LEVELS,
    RELEASE_FORMAT,
    SAMPLE_LEVELS,
    Release,
    Tally,
    rank_edges,
)
from dpwatch_probe.repeats import MOST_MARKS

_MOST_EDGES = 256


def check_release(release: Release) -> None:
    """Raises `Rejected`."""
    if release.release != RELEASE_FORMAT:
        raise Rejected("malformed", f"release format {label(str(release.release))} is unknown; upgrade dpwatch")
    if not 0 <= release.seen <= release.planted <= MAX_CANARIES:
        raise Rejected("malformed", f"`seen` must be from 0 to `planted`, and that at most {MAX_CANARIES:,}")
    if release.failure and not release.tallies and not release.marks:
        return
    if not 1 <= len({(t.part, t.kind, t.name) for t in release.tallies}) == len(release.tallies) <= MAX_TALLIES:
        raise Rejected("malformed", f"a release needs from 1 to {MAX_TALLIES} tallies, each named differently")
    if len(release.marks) > MOST_MARKS or not all(0 <= mark < 2**53 for mark in release.marks):
        raise Rejected("malformed", f"a release may have {MOST_MARKS} `marks`, each from 0 to 2⁵³")
    for tally in release.tallies:
        if not (1 <= tally.canaries <= release.planted and _adds_up(tally)):
            raise Rejected("malformed", f"the counts of the tally '{label(tally.name)}' do not add up")


def _adds_up(tally: Tally) -> bool:
    sizes, edges = np.diff(rank_edges(tally.canaries)).tolist(), tally.edges
    return (
        len(tally.ranked) == len(sizes)
        and all(0 <= present <= size for present, size in zip(tally.ranked, sizes, strict=True))
        and 0 <= _total(tally.sample, len(SAMPLE_LEVELS) + 1) <= tally.canaries
        and _total(tally.shown, max(len(edges), 1)) == tally.canaries
        and (not tally.odds or _total(tally.odds, len(ODDS_LEVELS)) == tally.canaries)
        and 1 != len(edges) <= _MOST_EDGES
        and edges == sorted(set(edges))
        and all(abs(edge) < 1e101 for edge in edges)
    )


def _total(sides: list[list[int]], cells: int) -> int:
    """−1 unless these are counts by side and cell."""
    fit = len(sides) == 2 and all(len(side) == cells and min(side) >= 0 for side in sides)
    return sum(map(sum, sides)) if fit else -1
