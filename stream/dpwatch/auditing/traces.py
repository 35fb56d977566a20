"""Likely causes that only an audit can see, since it knows the inputs: a copy, row order, a missing clip."""

import collections
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from dpwatch.discovery.causes import likely_cause, numbers_by_side, too_little_noise
from dpwatch.discovery.findings import Finding, named
from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.inputs.describing import reordered
from dpwatch.inputs.layouts import layout_of
from dpwatch.names import label
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch.verdicts.verdict import Cause
from dpwatch_probe.calling.sampler import Pair
from dpwatch_probe.reading.results import to_output
from dpwatch_probe.sending.batch import BYTES_TAG, FLOAT_TAG

_LOOKED_AT = 30  # outputs a side
_COMMON = 100  # a smaller whole number may be a count that equals an input value by chance
_OUTLYING = 3  # times the size of any other value in its column


def cause_in_audit(finding: Finding, table: Table, rules: Rules, pair: Pair, repeats: ReusedNoise) -> Cause | None:
    return (
        _copied(finding, table, pair)
        or _reordered(pair)
        or _unclipped(finding, table, rules, pair)
        or likely_cause(finding, table, rules, repeats)
    )


def _copied(finding: Finding, table: Table, pair: Pair) -> Cause | None:
    """A value of one input that is in all of its outputs, or that the event names, and is in none of the other's."""
    sides = (table.outputs.x, table.outputs.x_prime)
    outputs = [[set(_atoms(row)) for row in side[:_LOOKED_AT]] for side in sides]
    event, copies = finding.event, []
    tested = set(_atoms(msgspec.json.decode(msgspec.json.encode([event.at, event.choices])))) if event else set()
    for side, data in enumerate(pair[1:]):
        own = set(_atoms(to_output(data))).difference(*outputs[1 - side])
        texts = {value for value in own & tested if type(value) is str and not finding.best.rates[1 - side]}
        copies.append(own.intersection(*outputs[side]) | texts)
    for name, values in zip(("x", "x′"), copies, strict=True):
        if telling := [each for each in values if all(copies) or isinstance(each, str) or not _common(each)]:
            return Cause("copy", f"{label(min(map(repr, telling)))}, which is copied from {name}")
    return None


def _common(number: float) -> bool:
    return abs(number) < _COMMON and number % 1 == 0


def _reordered(pair: Pair) -> Cause | None:
    """The search keeps two orders only if the leak does not show in one."""
    try:
        x, x_prime = (layout_of(data).rows for data in pair[1:])
    except (ValueError, TypeError):
        return None
    return Cause("input_order") if reordered(x, x_prime) else None


def _atoms(value: Any) -> Iterator[str | float]:
    """The numbers, texts and keys in an output. The tags that carry NaN and bytes are none of the mechanism's."""
    if isinstance(value, dict) and FLOAT_TAG not in value:
        yield from _atoms([*value.keys() - {BYTES_TAG}, *value.values()])
    elif isinstance(value, list):
        for each in value:
            yield from _atoms(each)
    elif type(value) in (str, int, float):
        yield value


def _unclipped(finding: Finding, table: Table, rules: Rules, pair: Pair) -> Cause | None:
    """An outlier moves a number of the output as far as it moves a sum or a mean, and far beyond the noise."""
    outliers = list(_outliers(pair))
    if not outliers or ((cause := too_little_noise(finding, table, rules)) and cause.kind == "too_little_noise"):
        return None
    features, x, x_prime = numbers_by_side(table)
    gaps = np.median(x, axis=0) - np.median(x_prime, axis=0)
    apart = (x.min(axis=0) > x_prime.max(axis=0)) | (x.max(axis=0) < x_prime.min(axis=0))
    for value, *moves in outliers:
        for place in np.flatnonzero(apart & np.isclose(gaps[:, None], moves, rtol=0.3, atol=0).any(axis=1))[:1]:
            return Cause("no_clip", named(features[place], table), (value, float(f"{abs(gaps[place]):.3g}")))
    return None


def _outliers(pair: Pair) -> Iterator[tuple[float, float, float]]:
    """Each value that dwarfs the others of its column, with that column's sum and mean on x less those on x′."""
    try:
        sides = [list(zip(*layout_of(data).rows, strict=True)) for data in pair[1:]]
    except (ValueError, TypeError):
        return
    for columns in zip(*sides, strict=False):
        x, x_prime = ([cell for cell in each if type(cell) in (int, float) and abs(cell) < 1e300] for each in columns)
        if shared := collections.Counter(x) & collections.Counter(x_prime):
            value = max(x + x_prime, key=abs)
            if abs(value) > _OUTLYING * max(map(abs, shared)):
                yield value, sum(x) - sum(x_prime), sum(x) / len(x) - sum(x_prime) / len(x_prime)
