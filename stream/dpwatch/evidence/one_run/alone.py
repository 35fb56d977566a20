"""What one release says by itself, whatever came before it. docs/statistics.md has the argument."""

import math

import numpy as np

from dpwatch.claims import Claim
from dpwatch.evidence.one_run import telling
from dpwatch.evidence.one_run.ledger import Ledger
from dpwatch.evidence.one_run.panel import lines_of, present_below
from dpwatch.rules import Rules
from dpwatch_probe.canaries.release import NO_NOISE, Release, Tally

_FALSE_OBJECTION = 1e-6  # the most often that separately drawn noise which keeps the claim is `beyond_noise`
_NOISE_UNSEEN = 1e-3  # with enough canaries, the most often that the claim's usual noise hides none of them


def proof_in(release: Release, rules: Rules) -> Tally | None:
    """The score that convicts, if one does. A sound job is convicted with chance `alpha` / `horizon` at most."""
    ledger = Ledger()
    ledger.settle(release.tallies, 1.0, 0.0, rules)
    return ledger.richest(release.tallies) if ledger.wealth >= rules.horizon / rules.alpha else None


def objection_to(release: Release, claim: Claim, *, rehearsal: bool = False) -> tuple[str, str] | None:
    """Why this release cannot pass, though it may prove nothing: a word for the cause, and a clause.

    Nobody publishes a `rehearsal`, so its runs may add up, and its few canaries may all be guessed by luck.
    """
    for tally in release.tallies:
        if beyond_noise(tally, claim, _FALSE_OBJECTION / len(release.tallies)):
            return "leaking", telling.unproved(tally, claim)
    if not release.seen:
        return "no_canaries", telling.NO_TRACE
    if rehearsal:
        return None
    if (canaries := min(release.seen, release.largest)) < _fewest_canaries(claim):
        return "too_few", f"{canaries:,} canaries are too few to tell a total leak from {claim}; raise `count`"
    return ("leaking", NO_NOISE) if release.noiseless else None


def beyond_noise(tally: Tally, claim: Claim, level: float) -> bool:
    """Whether some guess of the coins is too good for a job whose δ befalls each canary separately.

    On a line (k, δ), such a job gives away each canary with chance δ. Any other is guessed at odds of k at best.
    """
    from scipy.special import bdtr

    (guesses, right), (k, delta) = telling.guesses_in(tally), lines_of(claim)
    level /= len(k) * (2 * len(guesses) + 1)  # each guess could point either way, and each line has a `given_away`
    third, mean = -math.log(level) / 3, tally.canaries * delta
    given_away = np.where(delta > 0, mean + third + np.sqrt(third**2 + 6 * third * mean), 0)  # Bernstein's bound
    wrong = (guesses - right).astype(int)[:, None]
    hidden = np.maximum(guesses[:, None] - given_away.astype(int), wrong)
    return bool((bdtr(wrong, hidden, 1 / (1 + k)) < level).any())


def _fewest_canaries(claim: Claim) -> float:
    noise = claim.usual_noise
    mistaken = 2 * float(present_below(noise, claim.largest_shift(noise), np.array(0.5)))
    return math.log(_NOISE_UNSEEN) / math.log1p(-max(mistaken, 1e-12))
