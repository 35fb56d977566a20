"""How many releases a fault takes to prove, and which fault some releases would have proved. Both are estimates."""

import functools
import math

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.bisection import bisect
from dpwatch.claims import Claim
from dpwatch.claims.noise import Noise
from dpwatch.evidence.one_run.panel import panel_against, present_below, prior
from dpwatch.rules import Rules
from dpwatch_probe.canaries.release import SAMPLE_LEVELS, SAMPLE_SHARE, count_odds

_SIMULATED = 24  # releases
_NINE_IN_TEN = 1.28  # standard deviations
_TOTAL_LEAK = 40.0  # a shift at which the scores do not overlap


def tested(rules: Rules, odds: float) -> list[tuple[Claim, float]]:
    """The whole claim and each part's, with how many times its share of the money must grow."""
    parts = len(rules.parts)
    return [(rules.claim, odds * (2 if parts else 1)), *((claim, odds * 2 * parts) for _, claim in rules.parts)]


@functools.lru_cache(maxsize=1024)
def releases_needed(
    claim: Claim, canaries: int, factor: float, odds: float, independent: bool, log_odds: bool = False
) -> float:
    """About the median, for noise that is `factor` times what the claim needs; infinite if it is never proved."""
    if factor >= 1:
        return math.inf
    shift = claim.largest_shift(claim.usual_noise) / factor if factor else _TOTAL_LEAK
    return _releases(claim, canaries, min(shift, _TOTAL_LEAK), odds, independent, log_odds, 0.0)


@functools.lru_cache(maxsize=1024)
def reach(
    claim: Claim, canaries: int, releases: int, odds: float, independent: bool, log_odds: bool = False
) -> float | None:
    """In the claim's unit, what plain noise must spend to be convicted nine times in ten. None if no amount would."""

    def missed(shift: float | np.ndarray) -> bool:
        return _releases(claim, canaries, float(shift), odds, independent, log_odds, _NINE_IN_TEN) > releases

    if missed(_TOTAL_LEAK):
        return None
    least = max(min(claim.largest_shift(claim.usual_noise), _TOTAL_LEAK), 1e-3)
    return float(f"{claim.spent_by(claim.usual_noise(float(bisect(missed, least, _TOTAL_LEAK, steps=9)[1]))):.3g}")


def _releases(
    claim: Claim, canaries: int, shift: float, odds: float, independent: bool, log_odds: bool, deviations: float
) -> float:
    """Until the best single bet has reached the odds, with this much bad luck."""
    panel, rng = panel_against((claim,), canaries, independent), np.random.default_rng(0)
    sizes, levels = np.diff(panel.edges), np.concatenate([[0], SAMPLE_LEVELS, [1]])
    ranked = np.diff(present_below(claim.usual_noise, shift, panel.edges / canaries)) * canaries / sizes
    present = np.diff(present_below(claim.usual_noise, shift, levels))
    sample = np.append(present, np.diff(levels) - present).clip(0) * SAMPLE_SHARE * canaries
    chances = _odds_under(claim.usual_noise, shift)

    def simulated() -> Floats:
        counts = rng.binomial(sizes, ranked.clip(0, 1)).astype(float), rng.poisson(sample).astype(float)
        predicted = rng.multinomial(canaries, chances).reshape(2, -1).astype(float) if log_odds else np.zeros(0)
        return panel.log_e(*counts, predicted, 0.0)

    shares = prior(independent, log_odds)
    nats = np.concatenate([simulated() for _ in range(_SIMULATED)])[:, shares > 0]
    mean, luck = np.maximum(nats.mean(axis=0), 1e-9), deviations * nats.std(axis=0)
    needed = math.log(odds) - np.log(shares[shares > 0])
    fewest = float((((luck + np.sqrt(luck**2 + 4 * mean * needed)) / (2 * mean)) ** 2).min())
    return math.ceil(fewest) if fewest < 1e6 else math.inf


def _odds_under(noise: type[Noise], shift: float) -> Floats:
    """The chance of each count in `Tally.odds`, for a scorer that knows the noise."""
    present = np.diff(present_below(noise, shift, np.linspace(0, 1, 201))).clip(1e-12)
    return count_odds(np.log(present / present[::-1]), present / present.sum()).ravel()
