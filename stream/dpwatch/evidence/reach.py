"""What a pass is worth: the largest difference that it saw, and the least that plain noise must spend to be caught."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims import Claim
from dpwatch.claims.noise import Noise
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG, Counts
from dpwatch.evidence import shapes
from dpwatch.evidence.bets import declared_share
from dpwatch.evidence.payouts import Gamble
from dpwatch.outputs.features import Feature
from dpwatch.rules import Rules
from dpwatch.verdicts.verdict import Difference

NEARLY_ALL = 0.95
"""With this share of calls raising, the outputs that matter are hardly tested."""

_BY_CHANCE = 0.001  # that inputs with the same outputs are said to differ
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


def outputs_needed(rules: Rules, odds: float) -> dict[str | None, float]:
    """The same for each part, and under None for the whole, each on its share of the money."""
    return {part: fewest_outputs(rules.of_part(part), odds / share) for part, share in rules.shares.items()}


def out_of_reach(rules: Rules, n: float, odds: float) -> tuple[str | None, ...]:
    """Those that n outputs a side could not refute, however gross the leak."""
    return tuple(part for part, needed in outputs_needed(rules, odds).items() if n < needed)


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


def largest_difference(
    features: Sequence[BinnedFeature], declared: Sequence[Counts], rules: Rules
) -> Difference | None:
    """Among the events whose rates differ by more than chance, the one that takes most of what the claim allows."""
    # The outputs that a projection was learned from flatter it, so most of its counts must be later ones.
    fair = [each for each in features if isinstance(each.feature, Feature) or each.counts.n[LONG] > 4 * each.fitted_on]
    if not (counted := [*(each.by_event for each in fair), *declared]):
        return None
    hits = np.concatenate([each.hits[LONG] for each in counted], axis=1)
    n = np.concatenate([np.full(each.hits.shape[-1], each.n[LONG] + 1) for each in counted])
    low, high = np.sort((hits + 0.5) / n, axis=0)
    error = np.sqrt((high + low) * (1 - (high + low) / 2) / n)
    chance = math.sqrt(2 * math.log(max(len(n), 1) / _BY_CHANCE))  # standard errors, among so many events
    if not (real := high - low > error * chance).any():
        return None
    low, high, n = low[real], high[real], n[real]
    least, most = high - chance * np.sqrt(high * (1 - high) / n), low + chance * np.sqrt((low + 1 / n) / n)
    line = rules.claim.tangent(high, low)
    best = ((least - most) / np.maximum(np.minimum(line.delta + line.k * most, 1) - most, 1e-12)).argmax()
    p, q = float(high[best]), float(low[best])
    return Difference(p, q, (p - q) / max(rules.claim.allowed(q) - q, p - q))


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
