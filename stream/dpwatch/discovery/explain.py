"""Turns the features that hold the evidence into one event that a person can read, and often paste."""

import json
from collections.abc import Iterator

import msgspec
import numpy as np

from dpwatch.arrays import Floats, Mask
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import Counts
from dpwatch.discovery.divergence import in_place_of
from dpwatch.discovery.findings import Finding, Strongest, named, strongest
from dpwatch.discovery.value_bins import ValueBins
from dpwatch.outputs import values
from dpwatch.outputs.events import Event, membership
from dpwatch.outputs.features import Feature
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch_probe.reading.kinds import LIST, TABLE, TEXT
from dpwatch_probe.sending.batch import ERROR_TAG, SUMMARY_KEY

# An event's support is multiplied by these, so that the easiest to read wins among those that are about as good.
_PLAINNESS = {"value": 1.0, "type": 1.0, "count": 0.9, "position": 0.9}
_ONE_LABEL = 1.5  # a single text, tag or null
_LEARNED = 0.5
_OTHER = 0.7
_SPELLING = 0.2  # the length or a letter of a text, or a hash
_PER_VALUE = 1.0
_USUAL_TYPES = set(map(values.key_of, ("number", "list", "table", "text")))


def explain(features: list[BinnedFeature], table: Table, rules: Rules) -> Finding:
    """The most telling event of these features, which have `table` as their latest window."""

    def merit(candidate: tuple[BinnedFeature, Strongest, Floats]) -> float:
        plainness = _plainness(candidate[0], candidate[2], table)
        return candidate[1].support * (plainness if candidate[1].support > 0 else 1 / plainness)

    binned, best, cells = max(((binned, *each) for binned in features for each in _best(binned, rules)), key=merit)
    feature = binned.feature
    rows = cells[binned.bins.cells(table, feature)] > 0
    event, words = _describe(binned, best.column, cells)
    if isinstance(feature, Feature):
        event = event and msgspec.structs.replace(event, at=feature.at, of=feature.of)
        if _vague(event) or feature.of == "length" or _is_letter(feature, table):
            event = _plainer(feature, rows, table) or event
        if event:
            feature, rows = event.feature, event.hits(table)
    words = event.words(named(feature, table)) if event else words
    finding = Finding(feature, rows, words, event if isinstance(feature, Feature) else None, best, binned)
    return in_place_of(finding, features, table, rules)


def _best(binned: BinnedFeature, rules: Rules) -> Iterator[tuple[Strongest, Floats]]:
    """A feature's best event and its best single label, each with the cells that it is made of."""
    bins = binned.bins
    members = bins.events(np.eye(bins.size))
    log_prior = np.log(bins.prior / bins.prior.sum())
    if isinstance(bins, ValueBins):
        if any(labels := [_is_one_label(binned, cells) for cells in members]):
            best = strongest(binned.counts, rules, np.where(labels, log_prior, -np.inf))
            yield best, members[:, best.column]
        # Sets of the values that are furthest over the claim, each extra value paying for the search; and tails.
        orders = np.argsort(-binned.counts.excess(rules), axis=-1, kind="stable").reshape(-1, bins.size)
        sets = np.concatenate([members[:, order].cumsum(axis=1) for order in orders], axis=1)
        rising = [cell for _, cell in bins.numbers]
        tails = np.concatenate([members[:, order].cumsum(axis=1) for order in (rising, rising[::-1])], axis=1)
        log_prior = log_prior[0] - np.concatenate([_PER_VALUE * (sets.sum(axis=0) - 1), np.full(2 * len(rising), 0.5)])
        members = np.concatenate([sets, tails], axis=1)
    best = strongest(Counts(binned.counts.hits @ members, binned.counts.n), rules, log_prior)
    yield best, members[:, best.column]


def _is_one_label(binned: BinnedFeature, cells: Floats) -> bool:
    feature, bins = binned.feature, binned.bins
    if not isinstance(bins, ValueBins) or not isinstance(feature, Feature) or cells[0] or cells.sum() != 1:
        return False
    key = bins.keys[int(cells.argmax()) - 1]
    if feature.of == "type":
        return key not in _USUAL_TYPES
    return feature.of == "value" and isinstance(key, str) and (key[0] not in "[{" or key.startswith('{"$'))


def _plainness(binned: BinnedFeature, cells: Floats, table: Table) -> float:
    feature = binned.feature
    if not isinstance(feature, Feature):
        return _LEARNED
    if table.summarised and feature.at in ((), ("digest",), ("head",)):
        return _SPELLING
    if table.summarised and feature.at[0] == SUMMARY_KEY and feature.at[1:2] != ("entries",):
        return _OTHER  # a total says less than a place
    kinds = table.cells(feature.at).present
    if _is_letter(feature, table) or (feature.of == "length" and TEXT in kinds):
        return _SPELLING
    if _is_one_label(binned, cells):
        return _ONE_LABEL
    long_to_write = feature.at and feature.of == "value" and kinds & {LIST, TABLE}
    return _OTHER if long_to_write else _PLAINNESS.get(feature.of, _OTHER)


def _is_letter(feature: Feature, table: Table) -> bool:
    return bool(feature.at) and TEXT in table.cells(feature.at[:-1]).opened.present


def _describe(binned: BinnedFeature, column: int, cells: Floats) -> tuple[Event | None, str]:
    """The test that picks `cells`, with no feature yet; or None, and words in its place."""
    feature, bins = binned.feature, binned.bins
    if not isinstance(bins, ValueBins):
        return bins.event(column), f"{feature} is {'a' if cells[0] else 'no'} number"
    outside = bool(cells[0])
    keys = [key for key, member in zip(bins.keys, cells[1:], strict=True) if bool(member) != outside]
    if not keys:
        return None, f"{feature} takes any value"
    keys.sort(key=lambda key: (isinstance(key, str), key))
    run = None if outside else _run(keys, [number for number, _ in bins.numbers])
    return run or _choice_event(keys, outside), membership(feature, keys, outside)


def _run(keys: list[values.Key], known: list[float]) -> Event | None:
    """Bounds in place of three or more values that follow one another among the `known` ones."""
    if len(keys) < 3 or any(isinstance(key, str) for key in keys):
        return None
    low, high = float(keys[0]), float(keys[-1])
    if keys != [number for number in known if low <= number <= high] or len(keys) == len(known):
        return None
    return Event(at_least=None if low == known[0] else low, at_most=None if high == known[-1] else high)


def _choice_event(keys: list[values.Key], outside: bool) -> Event | None:
    try:
        choices = [json.loads(key) if isinstance(key, str) else key for key in keys]
    except ValueError:  # a key that was cut short, or a missing entry
        return None
    if len(choices) == 1:
        return Event(equals=choices[0], outside=outside)
    return Event(one_of=tuple(choices), outside=outside) if choices else None


def _vague(event: Event | None) -> bool:
    """Whether the event says what outputs are not, or names only their type or a tag."""
    if event is None or event.of == "type" or (event.outside and not event.bounds):
        return True
    return any(choice is None or isinstance(choice, dict) for choice in event.choices)


def _plainer(feature: Feature, rows: Mask, table: Table) -> Event | None:
    """The plainest event that picks the same rows, if there is one."""
    if not rows.any():
        return None
    inside, outside, at = int(rows.argmax()), int(rows.argmin()), feature.at
    prefixes = [at[:end] for end in range(len(at) + 1)]
    found = {path: table.cells(path).take([inside])[0] for path in prefixes}
    candidates = [Event(raises=found[()][ERROR_TAG])] if values.tag_of(found[()]) == ERROR_TAG else []
    candidates += [Event(raises=True)] + [Event(raises=False)] * (not rows.all())
    candidates += [Event(at=path, equals=value) for path, value in found.items() if type(value) in (bool, int, str)]
    if at and isinstance(at[-1], int) and not rows.all():
        length = values.length_of(found[at[:-1]])
        candidates += [Event(at=at[:-1], of="length", equals=length)] if length is not values.MISSING else []
    for path in prefixes if feature.of != "length" else ():
        kind, other = (values.TYPES[code] for code in table.cells(path).kinds[[inside, outside]].tolist())
        events = [Event(at=path, of="type", equals=kind), Event(at=path, of="type", equals=other, outside=True)]
        candidates += events[::-1] if other == "missing" else events
    return next((event for event in candidates if (event.hits(table) == rows).all()), None)
