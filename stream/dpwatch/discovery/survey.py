"""Lists the features of a sample that are worth binning."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.value_bins import MAX_CHOICES
from dpwatch.outputs import values
from dpwatch.outputs.features import AnyFeature, Feature, Reading
from dpwatch.outputs.table import Places, Table
from dpwatch.outputs.values import Path
from dpwatch_probe.reading.kinds import BOOLEAN, KIND, LIST, NUMBER, TABLE, TEXT
from dpwatch_probe.reading.measures import MANY_DECIMALS, decimals
from dpwatch_probe.sending.batch import SUMMARY_KEY

_MAX_NESTED = 4
_MAX_TEXTS = 4
_MAX_ORDERS = 2
_GLANCE = 128  # outputs a side that tell whether lists and tables repeat, which is slow to find out for all
_REPEATING = 0.8  # distinct ones for each output there, at most
_SMALL_BYTES = 200  # the shape of a longer output is slow to read, and seldom repeats
_TOTALS: dict[Reading, float] = {"sum": 0.5, "max": 0.15, "min": 0.15}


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
    proposals = [] if hashed else list(_of_part(sample, Feature(), 1.0, float_bits))
    if not sample.all_numbers and not _few_texts(sample):
        proposals += _cuttings(sample, Feature((), "length"), 0.3)
        proposals += _shape(sample)
        # A summary holds the result's own totals. Totals of the summary would mean nothing.
        for reading, weight in _TOTALS.items() if (len(parts) > 1 or wide) and not sample.summarised else ():
            proposals += _cuttings(sample, Feature((), reading), weight)
        texts = _telling_texts(sample, [path for path in places.others if Feature(path) not in parts])
        parts = list(dict.fromkeys(parts + list(map(Feature, texts + _ends(sample, places)))))
        for part in parts:
            proposals += _of_part(sample, part, 1.5 / max(len(parts), 3), float_bits)
        for order in places.orders[:_MAX_ORDERS]:
            proposals += _cuttings(sample, order, 0.3) if _repeats(sample.head(_GLANCE // 4), order) else ()
        nested = (part.at[:-1] for part in parts if len(part.at) > 1 and not isinstance(part.at[-2], dict))
        for path in [path for path in dict.fromkeys(nested) if path[0] != SUMMARY_KEY][:_MAX_NESTED]:
            for reading in ("length", "sum"):
                proposals += _cuttings(sample, Feature(path, reading), 0.1)
    return proposals or [Proposal(Feature(), False, 1.0)]


def _few_texts(sample: Table) -> bool:
    """Whether the outputs are labels that each have a cell, so that their lengths and letters would add nothing."""
    few = sample.merged and sample.size <= min(MAX_CHOICES / 4, sample.n / 2)
    return few and not sample.cells().opened.present & {LIST, TABLE, NUMBER}


def _shape(sample: Table) -> Iterator[Proposal]:
    """Unless the length or the value says about as much."""
    shape, cells = Feature((), "shape"), sample.cells()
    plain = (cells.present == {LIST} or cells.level.columns) and cells.level.below.present <= {NUMBER}
    if not plain and cells.present & {LIST, TABLE} and sample.outputs.nbytes <= 2 * _SMALL_BYTES * sample.n:
        glance = sample.head(_GLANCE)
        lengths, shapes = (len(glance.categories(each)[0]) for each in (Feature((), "length"), shape))
        if lengths + 1 < shapes < glance.size:
            yield from _cuttings(sample, shape, 0.3)


def _telling_texts(sample: Table, paths: list[Path]) -> list[Path]:
    """Places whose texts or tags vary. Of many, those where one is commoner on one side by two standard deviations."""
    gaps = {}
    for path in paths:
        keys, codes = sample.categories(Feature(path))
        if 1 < len(keys) < 2 * sample.n:
            x, x_prime = (np.bincount(codes, side, len(keys)) for side in sample.weights)
            gaps[path] = ((x - x_prime) ** 2 / (x + x_prime)).max()
    ranked = sorted(gaps, key=lambda path: -gaps[path])
    return [path for path in ranked if len(ranked) <= 2 * _MAX_TEXTS or gaps[path] >= 4][: 2 * _MAX_TEXTS]


def _ends(sample: Table, places: Places) -> list[Path]:
    """The last entry where lengths vary, and the ends of texts that have no entries of their own."""
    cells = sample.cells().opened
    if TEXT in cells.present and np.isnan(sample.numbers(Feature())).all():
        return [(0,), (1,), (2,), (-1,)]
    lengths = cells.lengths[cells.kinds == LIST]
    ragged = len(lengths) and lengths.min() < lengths.max()
    return [(-1,)] if ragged and not cells.level.below.present & {LIST, TABLE} else []


def _of_part(sample: Table, feature: Feature, weight: float, float_bits: bool) -> Iterator[Proposal]:
    if feature.of != "value":
        yield from _cuttings(sample, feature, weight)
        return
    at, numbers, kinds = feature.at, sample.numbers(feature), sample.cells(feature.at).present
    finite = numbers[np.isfinite(numbers) & (not sample.holds_bits(feature))]
    mixed = len(finite) < len(numbers) and len(kinds) > 1
    if mixed and _only_types_repeat(sample, feature):
        yield from (Proposal(feature, True, weight), Proposal(Feature(at, "type"), False, weight))
    else:
        yield from _cuttings(sample, feature, weight)
        if mixed:
            yield Proposal(Feature(at, "type"), False, weight / 4)
    whole = bool((finite == np.floor(finite)).all())
    if whole and len(np.unique(finite)) > MAX_CHOICES / 2:
        yield Proposal(Feature(at, "remainder"), False, weight / 2)
    if not whole and _rounded_apart(sample, numbers):
        yield Proposal(Feature(at, "decimals"), False, weight)
    if float_bits and len(finite):
        for reading in ("lowest_bit", "significant_bits"):
            yield from _cuttings(sample, Feature(at, reading), weight / 3)


def _rounded_apart(sample: Table, numbers: Floats) -> bool:
    """Whether the sides differ, by three standard deviations, in how many values they have with so many decimals."""
    needed = decimals(numbers)
    short = needed < MANY_DECIMALS
    if not short.any():
        return False
    distinct = (np.unique(numbers[short & (side > 0)]) for side in sample.weights)
    x, x_prime = (np.bincount(decimals(side).astype(int), minlength=MANY_DECIMALS) for side in distinct)
    return bool(((x - x_prime) ** 2 > 9 * (x + x_prime)).any())


def _only_types_repeat(sample: Table, feature: Feature) -> bool:
    """Whether the feature is a number that never repeats, or else one value of each other type."""
    numbers, cells = sample.numbers(feature), sample.cells(feature.at)
    present = ~np.isnan(numbers)
    if not 2 < sample.seen[present].sum() == len(np.unique(numbers[present])):
        return False
    flags = cells.gather(cells.level.entries, np.nan)[cells.kinds == BOOLEAN]
    return len(np.unique(flags)) < 2 and not cells.present & {TEXT, LIST, TABLE, KIND["bytes"], KIND["error"]}


def _cuttings(sample: Table, feature: Feature, weight: float) -> Iterator[Proposal]:
    """Quantile bins if the feature takes several numbers; single values if some repeat, and not only one."""
    numbers = sample.numbers(feature)
    present = ~np.isnan(numbers) & (not sample.holds_bits(feature))
    ordered = np.sort(numbers[present])
    distinct = np.count_nonzero(ordered[1:] != ordered[:-1]) + bool(len(ordered))
    if distinct > 2:
        yield Proposal(feature, True, weight)
    repeats = float(sample.seen @ present - distinct)
    if len(ordered) < len(numbers) and _worth_listing(sample, feature):
        keys, codes = sample.categories(feature)
        others = np.unique(codes[~present])
        distinct += len(others)
        if len(others) > 1 or keys[others[0]] != values.key_of(values.MISSING) or distinct <= 3:
            repeats += float(sample.seen @ ~present) - len(others)
    if repeats and distinct > 1:
        yield Proposal(feature, False, weight * min(1.0, 0.1 + repeats / sample.n))


def _worth_listing(sample: Table, feature: Feature) -> bool:
    """Whether it will pay to find the feature's distinct values: it is plain, or repeats among the first outputs."""
    cells = sample.cells(feature.at)
    if feature.of not in ("value", "shape", "order") or not cells.present & {LIST, TABLE} or sample.merged:
        return True
    if feature.of == "value" and not feature.at and cells.present <= {LIST, TABLE, KIND["error"]}:
        return False  # or the table would have merged its rows
    return _repeats(sample.head(_GLANCE), feature)


def _repeats(sample: Table, feature: Feature) -> bool:
    return len(sample.categories(feature)[0]) <= _REPEATING * 2 * sample.n
