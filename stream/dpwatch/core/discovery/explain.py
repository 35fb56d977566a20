"""Turns the views that hold the evidence into one event that a person can read, and often paste."""

import json
import math
from typing import Any

import msgspec
import numpy as np

from dpwatch.core import values
from dpwatch.core.arrays import Floats, Mask
from dpwatch.core.betting.tally import Tally
from dpwatch.core.discovery.choices import Choices
from dpwatch.core.discovery.view import View
from dpwatch.core.events import Event, membership
from dpwatch.core.features import AnyFeature, Feature
from dpwatch.core.findings import Finding, Strongest, strongest
from dpwatch.core.rules import Rules
from dpwatch.core.table import Table
from dpwatch_probe.batch import ERROR_TAG

_PLAINNESS = {"value": 1.0, "type": 1.1, "length": 1.05}  # among equally good events, the easiest to read wins
_LEARNED = 0.6
_OTHER = 0.9


def explain(views: list[View], table: Table, rules: Rules) -> Finding:
    """The most telling event of these views, which have `table` as their latest window."""

    def merit(candidate: tuple[View, Strongest, Floats]) -> float:
        feature = candidate[0].feature
        plainness = _PLAINNESS.get(feature.of, _OTHER) if isinstance(feature, Feature) else _LEARNED
        return candidate[1].support * (plainness if candidate[1].support > 0 else 1.0)

    view, best, cells = max(((view, *_best(view, rules)) for view in views), key=merit)
    rows = cells[view.cutting.cells(table, view.feature)] > 0
    event, words = _describe(view, best.column, cells, rows, table)
    pasteable = event is not None and isinstance(view.feature, Feature)
    toml = event.toml() if event is not None and pasteable else None
    return Finding(view.feature, rows, words, toml, best.direction, best.rates)


def _best(view: View, rules: Rules) -> tuple[Strongest, Floats]:
    """A view's best event, and which cells it is made of."""
    members = view.cutting.events(np.eye(view.cutting.size))
    log_prior = np.log(view.cutting.prior / view.cutting.prior.sum())
    if isinstance(view.cutting, Choices):
        # Sets of the values that are furthest over the claim, each extra value paying for the search.
        orders = np.argsort(-view.tally.excess(rules), axis=-1, kind="stable").reshape(-1, view.cutting.size)
        sets = np.concatenate([members[:, order].cumsum(axis=1)[:, 1:] for order in orders], axis=1)
        members = np.concatenate([members, sets], axis=1)
        log_prior = log_prior[0] - 0.5 * (members.sum(axis=0) - 1)
    best = strongest(Tally(view.tally.counts @ members, view.tally.n), rules, log_prior)
    return best, members[:, best.column]


def _describe(view: View, column: int, cells: Floats, rows: Mask, table: Table) -> tuple[Event | None, str]:
    feature, cutting = view.feature, view.cutting
    if isinstance(cutting, Choices):
        outside = bool(cells[0])
        keys = [key for key, member in zip(cutting.keys, cells[1:], strict=True) if bool(member) != outside]
        keys.sort(key=lambda key: (isinstance(key, str), key))
        event, words = _choice_event(keys, outside), membership(feature, keys, outside)
        vague = outside or event is None or any(isinstance(key, str) and key.startswith(("{", "null")) for key in keys)
    else:
        event, words = cutting.event(column), f"{feature} is no number"
        vague = event is None or event.at_least == -math.inf
    if event is not None and isinstance(feature, Feature):
        event = msgspec.structs.replace(event, at=feature.at, of=feature.of)
    if vague and isinstance(feature, Feature):
        event = _plainer(feature, rows, table) or event
    if event is None:
        return None, words
    return event, event.words(None if isinstance(feature, Feature) else feature)


def _choice_event(keys: list[values.Key], outside: bool) -> Event | None:
    try:
        choices = [json.loads(key) if isinstance(key, str) else key for key in keys]
    except ValueError:  # a key that was cut short, or a missing entry
        return None
    if len(choices) == 1:
        return Event(equals=choices[0], outside=outside)
    return Event(one_of=tuple(choices), outside=outside) if choices else None


def _plainer(feature: Feature, rows: Mask, table: Table) -> Event | None:
    """An event that picks the same rows by saying what they are, where the view only knows what they are not."""
    if not rows.any():
        return None
    first = int(rows.argmax())
    whole, at = table.rows[first], feature.at
    value: Any = table.values(feature)[first]
    candidates = [Event(raises=whole[ERROR_TAG])] if values.tag_of(whole) == ERROR_TAG else []
    if value is not values.MISSING and value is not None and values.tag_of(value) is None:
        candidates.append(Event(at=at, of=feature.of, equals=value))
    kinds: AnyFeature = Feature(at, "type")
    candidates.append(Event(at=at, of="type", equals=table.values(kinds)[first]))
    candidates.append(Event(at=at, of="type", equals=table.values(kinds)[int(rows.argmin())], outside=True))
    return next((event for event in candidates if (event.hits(table) == rows).all()), None)
