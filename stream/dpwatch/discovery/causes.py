"""The likely cause of a conviction, where the outputs show one. It is a guess, and never alarms."""

import math
from collections.abc import Sequence

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims.noise import Gaussian, Laplace, Noise
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LAST, LONG
from dpwatch.discovery.findings import QUOTED_ERRORS, Finding, named
from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.discovery.shift import fitted_shift
from dpwatch.outputs.features import AnyFeature, Feature, Learned, is_formula
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch.verdicts.verdict import Cause
from dpwatch_probe.learning.projections import Formula
from dpwatch_probe.reading.tabular import INDEX
from dpwatch_probe.sending.batch import SUMMARY_KEY, Output

_GROSS = 10  # noise is seldom set this many times too small, so a larger factor points to the sensitivity
_OTHER_NOISE = 10.0  # the χ² by which a noise must fit better than the claim's usual one, to be believed
_LOOKED_AT = 50  # outputs a side
_FEWEST_REPEATS = 8  # outputs a side. A coin that ignores the input looks stuck on both sides once in 2 ** 15 tries.


def likely_cause(finding: Finding, table: Table, rules: Rules, repeats: ReusedNoise) -> Cause | None:
    """`table` holds recent outputs, and `repeats` what is known of earlier ones."""
    if finding.feature == Feature((SUMMARY_KEY, "copies")):  # a probe counts these in an output too large to send
        return Cause("copy", "a value that is copied from the input")
    return (
        _formula(finding.feature, table)
        or _labels(finding.feature, table)
        or _no_noise(finding.feature, table)
        or (Cause("reused_noise", clause) if (clause := repeats.blamed(table)) else None)
        or too_little_noise(finding, table, rules)
    )


def numbers_by_side(table: Table) -> tuple[list[Feature], Floats, Floats]:
    """Every number in the outputs, and their values on x and on x′."""
    features, matrix = table.leaves()
    matrix = np.column_stack([table.numbers(Feature()), matrix])
    return [Feature(), *features], matrix[table.weights[0] > 0], matrix[table.weights[1] > 0]


def too_little_noise(finding: Finding, table: Table, rules: Rules) -> Cause | None:
    """By how many times, if the sides are one noise at two places."""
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
        if fits := {noise: fit for noise in noises if (fit := fitted_shift(*sample, noise)) and fit.fits}:
            noise = min(fits, key=lambda noise: fits[noise].misfit - _OTHER_NOISE * (noise is claim.usual_noise))
            factors = (fits[noise].size + fits[noise].error * QUOTED_ERRORS * np.array([0, -1, 1])).tolist()
            factors = [each / claim.largest_shift(noise) for each in factors]
            if factors[1] <= 1:
                continue
            if noise is Gaussian and "epsilon" in claim.keys and not claim.keys.get("delta"):
                return Cause("gaussian_noise")
            figures = tuple(float(f"{each:.{2 if 2 < factors[0] < 100 else 3}g}") for each in factors)
            return Cause("too_much_sensitivity" if factors[0] > _GROSS else "too_little_noise", figures=figures)
    return None


def _stuck(feature: AnyFeature, table: Table) -> bool:
    """Whether it has one value on x and another on x′, in too many outputs for chance."""
    distinct, codes = table.categories(feature)
    alone = all(len(np.unique(codes[seen > 0])) == 1 for seen in table.weights)
    return alone and len(distinct) == 2 and table.n >= _FEWEST_REPEATS


def _no_noise(accused: AnyFeature, table: Table) -> Cause | None:
    features, x, x_prime = numbers_by_side(table)
    still = (x == x[0]).all(axis=0) & (x_prime == x_prime[0]).all(axis=0) & (x[0] != x_prime[0])
    still &= table.n >= _FEWEST_REPEATS + math.log(len(features), 4)  # each place is another try
    for feature in [*(features[at] for at in np.flatnonzero(still)), accused, Feature()]:
        if isinstance(feature, Feature) and feature.of == "value" and _stuck(feature, table):
            return Cause("no_noise", named(feature, table))
    return None


def _formula(feature: AnyFeature, table: Table) -> Cause | None:
    if not is_formula(feature):
        return None
    formula = feature.projection if isinstance(feature, Learned) else None
    if isinstance(formula, Formula) and formula.view.places is not None and len(formula.view.places) == 1:
        return None
    numbers = table.numbers(feature)
    if not any(len(np.unique(numbers[seen > 0])) == 1 for seen in table.weights):
        return Cause("overlapping")
    total = isinstance(formula, Formula) and (formula.is_total or formula.view.by_array or len(formula.columns) == 1)
    return Cause("exact_total" if total else "shared_noise")


def _labels(feature: AnyFeature, table: Table) -> Cause | None:
    """The order of keys, or a frame whose index differs between the sides."""
    ordered = isinstance(feature, Feature) and feature.of in ("order", "position")
    x, x_prime = ([_index(each) for each in side[:_LOOKED_AT]] for side in (table.outputs.x, table.outputs.x_prime))
    one_sided = any(set(own[0]).intersection(*own).difference(*others) for own, others in ((x, x_prime), (x_prime, x)))
    accused = isinstance(feature, Feature) and feature.at[-1:] == (INDEX,)
    if (all(x) or all(x_prime)) and (one_sided or accused or ordered):
        return Cause("pandas_index")
    return Cause("output_order") if ordered else None


def _index(output: Output) -> Sequence[str]:
    """The labels of what a frame with a numbered index is read as: columns that all have the same such keys."""
    columns = list(output.values()) if isinstance(output, dict) else []
    if len(columns) < 2 or not all(isinstance(each, dict) and list(each) == list(columns[0]) for each in columns):
        return ()
    return list(columns[0]) if all(label.isdigit() for label in columns[0]) else ()
