"""The three ways to decide. Each reads the same pairs; a monitor's `detector` says whose decision raises the alarm."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.evidence.paper.threshold import normal_quantile, q
from dpwatch.monitoring.pair_state import PairState
from dpwatch.rules import DetectorName, Rules


class Verdict(NamedTuple):
    """`evidence` is a share of the threshold. `culprit` is a direction and a declared event, if one is known."""

    evidence: float
    alarm: bool
    culprit: tuple[int, int] | None = None


def pairs_tested(pairs: Collection[PairState], rules: Rules) -> int:
    """How many pairs share α: those in the config, or those with a window if they are more."""
    return max(1, len(rules.pairs), sum(own.evidence.windows > 0 for own in pairs))


def level(pairs: Collection[PairState], rules: Rules) -> float:
    """α after Bonferroni over pairs, declared events and directions."""
    return rules.alpha / (pairs_tested(pairs, rules) * max(1, len(rules.events)) * rules.directions)


def betting(own: PairState, pairs: Collection[PairState], rules: Rules) -> Verdict:
    """All the monitor's wealth against horizon / α. Evidence is on a log scale, where a fault grows steadily."""
    wealth = sum(evidence.wealth for each in pairs for evidence in each.by_part.values())
    threshold = rules.horizon / rules.alpha
    return Verdict(math.log(max(wealth, 1.0)) / math.log(threshold), wealth >= threshold)


def retidp(own: PairState, pairs: Collection[PairState], rules: Rules) -> Verdict:
    """The paper's Algorithm 1: D̂ against q."""
    return _largest(own.statistics.d_hat(rules), q(level(pairs, rules), rules.beta))


def naive(own: PairState, pairs: Collection[PairState], rules: Rules) -> Verdict:
    """The paper's baseline: each window alone, with Bonferroni over the horizon."""
    return _largest(own.statistics.z(rules), normal_quantile(level(pairs, rules) / rules.horizon))


def _largest(statistics: Floats, threshold: float) -> Verdict:
    direction, column = map(int, np.unravel_index(statistics.argmax(), statistics.shape))
    largest = float(statistics[direction, column])
    return Verdict(max(largest, 0.0) / max(threshold, 1e-9), largest > threshold, (direction, column))


DETECTORS: dict[DetectorName, Callable[[PairState, Collection[PairState], Rules], Verdict]] = {
    "betting": betting,
    "retidp": retidp,
    "naive": naive,
}
