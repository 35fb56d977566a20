"""An audit's three choices before each window: which pair, how many calls, and what share of the wealth.

Each may use every settled output. A bad choice costs calls, and never the guarantee.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.evidence.payouts import MAX_WEALTH

FIRST_WINDOW = 4
# The support that gets half of the wealth, and what each rival pair adds to it.
# Lower starts a proof sooner, and loses more on false leads.
_EVEN_SUPPORT, _FOR_EACH_RIVAL = 0.005, 0.08
_MOST_STAKE = 0.95  # some wealth must outlive a lead that hindsight flattered
_WINDOW_NATS = 0.15  # what a window should win if the leading bets are right: more wastes calls, less wastes time
_LEAST_GROWTH, _MOST_GROWTH = 0.01, 0.2  # a window, as a share of its pair's past; the trade is the same
_EVEN_SHARES = 0.05, 0.55  # of the calls, shared evenly among the pairs: at the start, and at the end


class Step(NamedTuple):
    """One window to draw: on which pair, how many outputs a side, and the share of the wealth that rides on it."""

    audit: PairAudit
    size: int
    staked: float


class Wealth:
    """Ask for a `step`, draw its window, and `pay` the window's e-value. A step that is never paid costs nothing."""

    def __init__(self) -> None:
        self.value = 1.0

    def step(self, audit: PairAudit, rivals: int) -> Step:
        staked = _stake(audit.support, rivals)
        return Step(audit, _window_size(audit, staked), staked)

    def pay(self, step: Step, e: float) -> None:
        self.value = min(self.value * (1 - step.staked + step.staked * e), MAX_WEALTH)


def next_pair(audits: Sequence[PairAudit], spent: float) -> PairAudit:
    """The most promising pair, unless one is starving. The more of the budget is `spent`, the sooner one is."""
    poorest = min(audits, key=lambda audit: audit.n)
    if poorest.n * len(audits) < np.interp(spent, (0, 1), _EVEN_SHARES) * sum(audit.n for audit in audits):
        return poorest
    return max(audits, key=lambda audit: audit.promise)


def _stake(support: float, rivals: int) -> float:
    """The share of the wealth that rides on a pair's next window. Its odds are the square of the pair's lead."""
    even = _EVEN_SUPPORT + _FOR_EACH_RIVAL * rivals
    return min(support**2 / (support**2 + even**2), _MOST_STAKE)


def _window_size(audit: PairAudit, staked: float) -> int:
    """Small windows waste few calls once a proof is near; large ones save time while nothing is in sight."""
    if not audit.n:
        return FIRST_WINDOW
    pace = audit.growth * staked**0.5
    most = min(_MOST_GROWTH * audit.n + 2, _WINDOW_NATS / max(pace, 1e-12))
    return max(2, int(_LEAST_GROWTH * audit.n), int(most))
