"""A likely cause of a conviction in plain words, where the outputs show one. It is a guess, and never alarms."""

from collections.abc import Sequence

from dpwatch.claims.noise import Gaussian, Laplace, Noise
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LAST, LONG
from dpwatch.discovery.findings import QUOTED_ERRORS, Finding
from dpwatch.discovery.shift import fitted_shift
from dpwatch.outputs.blind_spots import repeated_noise
from dpwatch.outputs.features import Feature, Learned, is_formula
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch_probe.learning.projections import Formula
from dpwatch_probe.reading.tabular import INDEX
from dpwatch_probe.sending.batch import SUMMARY_KEY, Output

GROSS = 10
"""Noise is seldom set this many times too small, so a larger factor points to the sensitivity."""

_OTHER_NOISE = 10.0  # the χ² by which a noise must fit better than the claim's usual one, to be believed
_LOOKED_AT = 50  # outputs a side


def likely_cause(finding: Finding, table: Table, rules: Rules) -> str | None:
    """One or two sentences. `table` holds recent outputs."""
    return (
        _shared_noise(finding)
        or _pandas_index(finding, table)
        or _row_order(finding)
        or _copies(finding)
        or repeated_noise(table)
        or _too_little_noise(finding, table, rules)
    )


def shortfall(finding: Finding, table: Table, rules: Rules) -> tuple[float, float] | None:
    """How many times too small the noise is, with a standard error, if the sides are one noise at two places.

    The factor is infinite for Gaussian noise under a claim that no amount of it keeps.
    """
    feature, claim = finding.feature, rules.claim
    entry = isinstance(feature, Feature) and feature.of == "value" and feature.at[:1] != (SUMMARY_KEY,)
    total = not isinstance(feature, Feature) or feature.of in ("value", "sum")
    # A total of many entries looks Gaussian whatever their noise is.
    noises: list[type[Noise]] = [Gaussian] * (entry or (total and claim.usual_noise is Gaussian))
    noises += [Laplace] * entry
    samples = [(BinnedFeature.fit(0, feature, True, table), LAST)] if noises else []
    if finding.binned:  # a monitor's longer memories may hold an earlier version's outputs, so they come second
        samples.insert(0 if rules.one_shot else 1, (finding.binned, LONG if rules.one_shot else finding.best.memory))
    for sample in samples:
        fits = {noise: fit for noise in noises if (fit := fitted_shift(*sample, noise)) and fit.fits}
        if fits:
            noise = min(fits, key=lambda noise: fits[noise].misfit - _OTHER_NOISE * (noise is claim.usual_noise))
            fit, allowed = fits[noise], claim.largest_shift(noise)
            if fit.size - QUOTED_ERRORS * fit.error > allowed:
                never = noise is Gaussian and "epsilon" in claim.keys and not claim.keys.get("delta")
                return (float("inf"), 0.0) if never else (fit.size / allowed, fit.error / allowed)
    return None


def _too_little_noise(finding: Finding, table: Table, rules: Rules) -> str | None:
    if not (found := shortfall(finding, table, rules)):
        return None
    factor, error = found
    if not error:
        return "Likely cause: the noise looks Gaussian, and no amount of Gaussian noise gives δ = 0."
    low, high = factor - QUOTED_ERRORS * error, factor + QUOTED_ERRORS * error
    digits = 2 if 2 < factor < 100 else 3
    about, low_text, high_text = (f"{float(f'{each:.{digits}g}'):,g}" for each in (factor, low, high))
    return (
        f"Likely cause: too little noise for what one person changes. On this pair it would have to be about {about} "
        f"times as large (between {low_text} and {high_text})."
    ) + " Check that each person's values are clipped, and their rows limited." * (factor > GROSS)


def _shared_noise(finding: Finding) -> str | None:
    if not is_formula(feature := finding.feature):
        return None
    formula = feature.projection if isinstance(feature, Learned) else None
    if isinstance(formula, Formula) and formula.view.places is not None and len(formula.view.places) == 1:
        return None
    if isinstance(formula, Formula) and (formula.is_total or formula.view.by_array or len(formula.columns) == 1):
        return "Likely cause: a total has no noise of its own, as when noisy numbers are fitted to the true one."
    return (
        "Likely cause: several numbers of the output share their noise, so it cancels between them. "
        "Draw each one's noise separately; a forgotten `size=` is the usual slip."
    )


def _row_order(finding: Finding) -> str | None:
    if not _is_order(finding):
        return None
    return "Likely cause: the order of the output's rows or keys follows the input. Sort them by a public key."


def _pandas_index(finding: Finding, table: Table) -> str | None:
    """A frame whose labels differ between the sides, or come in an order that does."""
    sides = [list(side[:_LOOKED_AT]) for side in (table.outputs.x, table.outputs.x_prime)]
    x, x_prime = (list(map(_index, side)) for side in sides)
    columns = {tuple(row) if isinstance(row, dict) else () for side in sides for row in side}
    if len(columns) > 1 or not (all(x) or all(x_prime)):
        return None
    one_sided = any(set(own[0]).intersection(*own).difference(*others) for own, others in ((x, x_prime), (x_prime, x)))
    named = isinstance(finding.feature, Feature) and finding.feature.at[-1:] == (INDEX,)
    if not (one_sided or named or _is_order(finding)):
        return None
    return (
        "Likely cause: the output's pandas index gives the input away. "
        "Sort the rows by a public key, and return `reset_index(drop=True)`."
    )


def _index(output: Output) -> Sequence[str]:
    """The labels of what a frame with a numbered index is read as: columns that all have the same such keys."""
    columns = list(output.values()) if isinstance(output, dict) else []
    if len(columns) < 2 or not all(isinstance(each, dict) and list(each) == list(columns[0]) for each in columns):
        return ()
    return list(columns[0]) if all(label.isdigit() for label in columns[0]) else ()


def _is_order(finding: Finding) -> bool:
    return isinstance(finding.feature, Feature) and finding.feature.of in ("order", "position")


def _copies(finding: Finding) -> str | None:
    """A probe counts these in an output that is too large to send."""
    if finding.feature != Feature((SUMMARY_KEY, "copies")):
        return None
    return "Likely cause: the output holds a value that is copied from the input."
