"""Lists the readings of a sample that get bins of their own, beside what the learner projects."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpwatch.discovery.value_bins import MAX_CHOICES
from dpwatch.outputs.features import AnyFeature, Feature, Reading
from dpwatch.outputs.table import Places, Table
from dpwatch_probe.reading.kinds import KIND, LIST, NUMBER, TABLE, TEXT
from dpwatch_probe.sending.batch import SUMMARY_KEY

# Each reading's share of the new money for its part of the output.
_OF_THE_WHOLE: dict[Reading, float] = {"length": 0.3, "order": 0.3, "sum": 0.5, "max": 0.15, "min": 0.15}
_OF_A_PART: dict[Reading, float] = {"value": 1, "type": 0.5, "remainder": 0.5, "decimals": 0.5}
_OF_A_FLOAT: dict[Reading, float] = {"lowest_bit": 1 / 3, "significant_bits": 1 / 3}
_LABELS = {"order", "type", "remainder", "decimals"}  # they are not cut into ranges, and seldom say anything new

_MAX_TEXTS, _MAX_ORDERS, _LETTERS = 8, 2, (0, 1, 2, -1)
_TELLING = 2.0  # standard deviations between the sides
_GLANCE = 32  # outputs a side that tell whether lists and tables are worth comparing whole, which is slow


class Proposal(NamedTuple):
    """A feature, whether to cut it into ranges or into single values, and its share of new money."""

    feature: AnyFeature
    numeric: bool
    weight: float


def survey(sample: Table, places: Places, parts: list[Feature], wide: bool, float_bits: bool) -> list[Proposal]:
    """The whole output, and these `parts` of it. A `wide` output has others that vary too.

    Never empty: even constant outputs get a feature, in which any change lands in the cell of other values.
    """
    hashed = sample.summarised and sample.cells((SUMMARY_KEY,)).present == {TABLE}  # the digest stands for the whole
    shares, weights, kinds = {} if hashed else {Feature(): 1.0}, {}, sample.cells().opened.present
    each_has_a_cell = sample.merged and sample.size <= min(MAX_CHOICES / 4, sample.n / 2)
    if not sample.all_numbers and (kinds & {LIST, TABLE, NUMBER} or not each_has_a_cell):
        # A summary holds the result's own totals. Totals of the summary would mean nothing.
        totals: list[Reading] = ["sum", "max", "min"] if (len(parts) > 1 or wide) and not sample.summarised else []
        whole = [Feature((), "length"), *(Feature((), of) for of in totals), *places.orders[:_MAX_ORDERS]]
        weights = {feature: _OF_THE_WHOLE.get(feature.of, _OF_THE_WHOLE["order"]) for feature in whole}
        letters = [Feature((at,)) for at in _LETTERS if TEXT in kinds and np.isnan(sample.numbers(Feature())).all()]
        texts = [text for text in map(Feature, places.others) if 1 < _distinct(sample, text) < 2 * sample.n]
        if len(texts) > _MAX_TEXTS:
            gaps = {text: gap for text in texts if (gap := _gap(sample, text)) >= _TELLING}
            texts = sorted(gaps, key=gaps.__getitem__, reverse=True)[:_MAX_TEXTS]
        parts = list(dict.fromkeys(parts + texts + letters))
        shares |= dict.fromkeys(parts, 1.5 / max(len(parts), 3))
    for part, share in shares.items():
        readings = _OF_A_PART | (_OF_A_FLOAT if float_bits else {}) if part.of == "value" else {part.of: 1}
        weights |= {Feature(part.at, of): share * weight for of, weight in readings.items()}
    proposals = [each for feature, weight in weights.items() for each in _bins(sample, feature, weight)]
    return proposals or [Proposal(Feature(), False, 1.0)]


def _bins(sample: Table, feature: Feature, weight: float) -> Iterator[Proposal]:
    """Ranges for several numbers, and single values if some repeat.

    A label gets bins only if the sides differ in it, and its part has too many values to give each a cell.
    """
    cells = sample.cells(feature.at)
    slow = feature.of in ("value", "order") and cells.opened.present & {LIST, TABLE} and not sample.merged
    glance = sample.head(_GLANCE) if slow else sample
    if feature.of in _LABELS:
        many = min(MAX_CHOICES / 2, glance.n)
        if _gap(glance, feature) >= _TELLING and (
            feature.of == "order" or _distinct(glance, Feature(feature.at)) > many
        ):
            yield Proposal(feature, False, weight)
        return
    numbers = sample.numbers(feature)
    if ranges := len(np.unique(numbers[~np.isnan(numbers)])) > 2 and not sample.holds_bits(feature):
        yield Proposal(feature, True, weight)
    if slow and not feature.at:  # whole outputs that repeat would have been merged
        return
    absent = sample.seen @ (cells.kinds == KIND["missing"]) if ranges and not slow else 0  # ranges have a cell for it
    distinct = _distinct(glance, feature)
    if distinct > 1 and (repeats := 2 * glance.n - distinct - max(float(absent) - 1, 0)):
        yield Proposal(feature, False, weight * min(1.0, 0.1 + repeats / glance.n))


def _distinct(sample: Table, feature: Feature) -> int:
    plain = feature.of != "value" or sample.cells(feature.at).present <= {NUMBER, KIND["missing"]}
    return len(np.unique(sample.numbers(feature)) if plain else sample.categories(feature)[0])


def _gap(sample: Table, feature: Feature) -> float:
    """By how many standard deviations some value is commoner on one side."""
    keys, codes = sample.categories(feature)
    x, x_prime = (np.bincount(codes, side, len(keys)) for side in sample.weights)
    return float((np.abs(x - x_prime) / np.sqrt(x + x_prime)).max())
