"""What some calls could have shown: the least that a plain noise mechanism must spend for them to convict it."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims import Claim
from dpwatch.claims.noise import Noise
from dpwatch.discovery.counts import LONG, Counts
from dpwatch.evidence import shapes
from dpwatch.evidence.bets import declared_share
from dpwatch.evidence.payouts import Gamble
from dpwatch.rules import Rules

NEARLY_ALL = 0.95
"""With this share of calls raising, the outputs that matter are hardly tested."""

_NINE_IN_TEN = 1.28  # standard deviations
# What finding the bet costs, for each e-fold of outputs: fainter leaks get less money. See benchmarks/reach.py.
_SEARCH_NATS = 0.55
_SCALES, _SHRINKINGS = np.linspace(-20, 20, 2001), np.geomspace(1, 30, 300)
_TOTAL_LEAK_NATS = 4.8  # the same with no noise, which fits no shape. Higher refuses more short audits.


def growth_of(noise: Noise, claim: Claim, directions: int) -> float:
    """The nats that one output a side brings against the claim, on a number with this noise."""
    rates = shapes.forecast(shapes.SHIFTS[type(noise)], np.array([min(noise.shift, shapes.MOST_STRENGTH)]))
    return float(shapes.gamble(claim, directions, rates).growth[0])


def fewest_outputs(rules: Rules, odds: float) -> float:
    """The outputs a side that a mechanism with no noise takes to reach these odds."""
    return (math.log(odds) + _TOTAL_LEAK_NATS) / max(_fastest_growth(rules.claim, rules.directions), 1e-300)


def reach(rules: Rules, n: float, odds: float, declared: Sequence[Counts] = ()) -> float | None:
    """In the claim's unit, for n outputs a side on any one pair to reach these odds nine times in ten.

    `declared` has the counts of the declared events, for each pair, once there are any. None if no amount would do.
    """
    if n < fewest_outputs(rules, odds):
        return None
    claim, noise = rules.claim, rules.claim.usual_noise
    shared_by = max(len(declared), 1) / (1 - declared_share(rules) if rules.discover else 1 / len(rules.events))
    nats = math.log(odds * shared_by) + _SEARCH_NATS * math.log(n)
    # Evidence with a mean of m nats has a variance of about 2m.
    needed = (_NINE_IN_TEN / math.sqrt(2) + math.sqrt(_NINE_IN_TEN**2 / 2 + nats)) ** 2 / n
    if rules.discover or not declared:
        [shift] = shapes.strengths(claim, rules.directions, shapes.SHIFTS[noise], np.array([needed]))
    else:
        shift = max(_shift_that_events_show(counts, needed, rules) for counts in declared)
    if shift > 0.99 * shapes.MOST_STRENGTH:
        return None
    return float(f"{claim.spent_by(noise(float(shift))):.3g}")


def reach_in_words(amount: float | None, rules: Rules, subject: str) -> str:
    """`subject` is "audit" or "monitor"."""
    claim, by = rules.claim, "" if rules.discover else " with only the declared events"
    if amount is None:
        return f"This {subject} could have missed noise that is far too small{by and ','}{by}."
    rare = " It says nothing about δ." * bool(claim.keys.get("delta") or claim.keys.keys() & {"curve", "dp_sgd"})
    return (
        f"This {subject} would very likely have caught noise too small for {claim.in_words(amount)} "
        f"on one of these pairs{by and ','}{by}. It could have missed a smaller or rarer leak.{rare}"
    )


def _shift_that_events_show(counts: Counts, needed: float, rules: Rules) -> float:
    """Each event is taken for a tail of a noisy number. The noise shrinks until one of them wins what is `needed`."""
    noise = rules.claim.usual_noise
    rates = (counts.hits[LONG] + 0.5) / (counts.n[LONG] + 1)
    cuts = np.interp(rates, noise.cdf(_SCALES), _SCALES).T  # by event and side
    shifts = np.abs(cuts[:, 0] - cuts[:, 1])[:, None] * _SHRINKINGS
    hits = noise.cdf((cuts[:, None] * _SHRINKINGS[:, None]).clip(-30, 30)).reshape(-1, 2)
    cells = np.stack([hits, 1 - hits], axis=-1).clip(1e-12)
    growths = [_on_event(cells[:, :: 1 - 2 * direction], rules.claim) for direction in range(rules.directions)]
    return float(shifts.ravel()[np.max(growths, axis=0) >= needed].min(initial=math.inf))


def _on_event(cells: Floats, claim: Claim) -> Floats:
    """The growth of a bet that the first of two cells is too likely on side 0."""
    slope = np.broadcast_to((line := claim.tangent(cells[:, 0, 0], cells[:, 1, 0])).k, len(cells))
    witness = np.array([[1 - line.u, -line.u], [-slope * (1 - line.v), slope * line.v]]).transpose(2, 0, 1)
    return Gamble.of(witness, cells).growth


@functools.lru_cache(maxsize=4096)
def _fastest_growth(claim: Claim, directions: int) -> float:
    return float(shapes.gamble(claim, directions, np.array([[[1, 1e-30], [1e-30, 1]]])).growth[0])
