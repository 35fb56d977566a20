"""What a guilty score shows, in words. It is picked in hindsight: the alarm is proved, and these are its counts."""

import numpy as np

from dpwatch.arrays import Floats, Indices
from dpwatch.claims import Claim
from dpwatch.evidence.one_run.ledger import part_of
from dpwatch.evidence.one_run.panel import leaning, lines_of, present_below
from dpwatch.names import label, printable
from dpwatch.rules import Rules
from dpwatch.verdicts.verdict import Cause, Proof
from dpwatch_probe.canaries.design import LIMITS
from dpwatch_probe.canaries.release import Tally, rank_edges

NO_TRACE = (
    "no canary left a trace in the release: they need more `ballast`, or the job drops them all; "
    "they copy the sample's first row, so its date and types must pass the job's filters"
)

_MISFIT = 2.0  # χ² for each range of ranks, above which the scores are not called plain noise
_LONGEST_CAUSE = 400  # characters
_TIMES = np.geomspace(1, 12, 64)


def culprits(tally: Tally) -> str:
    return label(f"canaries {tally.kind}".strip())


def too_few(canaries: int, releases: int, claim: Claim) -> str:
    return f"{releases:,} release(s) of {canaries:,} canaries are too few to show even a total leak against {claim}"


def unproved(tally: Tally, claim: Claim) -> str:
    why = f"the {culprits(tally)} are told apart, by {label(tally.name)}, better than noise that keeps {claim} allows"
    return f"{why}. {printable(tally.cause[:_LONGEST_CAUSE])} That is no proof yet, but do not publish its output"


def proof_by(tally: Tally, release: int, rules: Rules, version: str = "") -> Proof:
    """`release` is its number, or 0 for one that is judged by itself."""
    part = part_of(tally, rules)
    rules = rules.of_part(part)
    notes = [f"The {culprits(tally)} gave themselves away, by {label(tally.name)}."]
    if guess := _best_guess(tally, rules.claim):
        notes.append(f"In release {release}, {guess}." if release else f"In this release, {guess}.")
    cause = Cause("reported", printable(tally.cause[:_LONGEST_CAUSE])) if tally.cause else None
    if tally.kind in ("", LIMITS) and (factor := _noise_factor(_upwards(tally), tally.canaries, rules.claim)):
        notes += [f"The scores fit {factor:.2g} times the noise that the claim needs."] * bool(cause)
        cause = cause or Cause("noise_share", figures=(factor,))
    if "dp_sgd" in rules.claim.keys:
        notes.append("More steps, a higher sampling rate or a missing clip look like too little noise.")
    if rules.independent:
        notes.append("This proof assumes that each group's noise is drawn separately, as `independent` says.")
    return Proof(
        pair=culprits(tally),
        window=release,
        claim_keys=rules.claim.keys,
        event=label(f"canaries are given away by {tally.name}"),
        version=label(version),
        samples=tally.canaries,
        cause=cause,
        notes=tuple(notes),
        canaries=True,
        part=part,
    )


def errors(ranked: Floats, canaries: int) -> tuple[Floats, Floats]:
    """For each threshold on the score: the share of absent canaries taken for present, and of present ones missed."""
    edges = rank_edges(canaries)
    present = ranked if leaning(ranked, edges) >= 0 else ranked[::-1]
    below = np.pad(np.cumsum([np.diff(edges) - present, present], axis=1), ((0, 0), (1, 0)))
    shares = below / np.maximum(below[:, -1:], 1)
    return 1 - shares[0], shares[1]


def _upwards(tally: Tally) -> Floats:
    ranked = np.array(tally.ranked, float)
    return ranked if leaning(ranked, rank_edges(tally.canaries)) >= 0 else ranked[::-1]


def guesses_in(tally: Tally) -> tuple[Indices, Floats]:
    """Guesses of the most extreme scores, at both ends or at one: how many coins each guesses, and how many rightly."""
    present, edges = _upwards(tally), rank_edges(tally.canaries)
    ends = edges[1 : (len(edges) + 1) // 2]
    high, low = present[::-1].cumsum()[: len(ends)], ends - present.cumsum()[: len(ends)]
    return np.concatenate([2 * ends, ends, ends]), np.concatenate([high + low, high, low])


def _best_guess(tally: Tally, claim: Claim) -> str | None:
    (guesses, right), (k, delta), canaries = guesses_in(tally), lines_of(claim), tally.canaries
    allowed = np.minimum(((k * guesses[:, None] + canaries * delta) / (1 + k)).min(axis=1), guesses)
    excess = (right - allowed) / np.sqrt(allowed * (1 - allowed / guesses) + 1)
    if not (excess > 1).any():
        return None
    best = int(excess.argmax())
    return (
        f"guessing from the {guesses[best]:,} most telling of {canaries:,} scores was right {right[best]:,.0f} times; "
        f"the claim allows {allowed[best]:,.0f} on average"
    )


def _noise_factor(present: Floats, canaries: int, claim: Claim) -> float | None:
    """Only where a shift under the claim's usual noise fits the ranks."""
    edges, shift = rank_edges(canaries), claim.largest_shift(claim.usual_noise)
    sizes = np.diff(edges)
    below = [present_below(claim.usual_noise, shift * times, edges / canaries) for times in _TIMES]
    rates = (np.diff(below) * canaries / sizes).clip(1e-6, 1 - 1e-6)
    best = int((np.log(rates) @ present + np.log1p(-rates) @ (sizes - present)).argmax())
    variance = sizes * rates[best] * (1 - rates[best])
    misfit = ((present - sizes * rates[best]) ** 2 / (variance + 1)).sum() / (variance / (variance + 1)).sum()
    overlapping = variance.sum() > canaries / 100  # else the scores say only that the noise is next to none
    return float(1 / _TIMES[best]) if 0 < best < len(_TIMES) - 1 and overlapping and misfit < _MISFIT else None
