"""An event is a set of outputs. Configs declare them, and discovery reports its findings in the same terms."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec import UNSET

from dpwatch import toml
from dpwatch.arrays import Floats, Mask
from dpwatch.names import label
from dpwatch.outputs import values
from dpwatch.outputs.features import AnyFeature, Feature, Reading
from dpwatch.outputs.table import Table
from dpwatch.outputs.values import Key
from dpwatch_probe.reading.cells import Cells
from dpwatch_probe.reading.kinds import KIND
from dpwatch_probe.reading.paths import path_of
from dpwatch_probe.sending.batch import ERROR_TAG

_BOUNDS = ("above", "at_least", "below", "at_most")
_TYPE_WORDS = {"list": "a list", "table": "a table", "number": "a number", "boolean": "a boolean", "nan": "NaN"}


class Event(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, forbid_unknown_fields=True, dict=True):
    """A test on a feature of the output. docs/config.md describes the keys."""

    name: str | None = None
    at: values.Path = ()
    of: Reading = "value"
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    equals: Any = UNSET
    one_of: tuple[Any, ...] | None = None
    raises: bool | str | None = None
    outside: bool = False

    def __post_init__(self) -> None:
        tests = [bool(self.bounds), self.equals is not UNSET, self.one_of is not None, self.raises is not None]
        path_of(self.at)
        if sum(tests) != 1:
            raise ValueError(
                "an event needs one test: bounds (at_most, at_least, below, above), equals, one_of or raises"
            )
        if any(math.isnan(bound) for bound in self.bounds.values()):
            raise ValueError("a bound cannot be nan; to look for NaN, write `equals = nan`")
        if self.one_of == ():
            raise ValueError("one_of is empty, so the event can never happen")
        if self.raises is not None and self.of != "value":
            raise ValueError("`raises` cannot be combined with `of`")
        if self.of == "type" and (self.bounds or any(choice not in values.TYPES for choice in self.choices)):
            raise ValueError(f"a type is one of {', '.join(values.TYPES)}")

    @functools.cached_property
    def feature(self) -> Feature:
        return Feature(path_of(self.at), self.of)

    @functools.cached_property
    def bounds(self) -> dict[str, float]:
        return {key: bound for key in _BOUNDS if (bound := getattr(self, key)) is not None}

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        """The least and the greatest number within the bounds."""
        given, inf = self.bounds, math.inf
        if given.get("above") == inf or given.get("below") == -inf:
            return inf, -inf
        low = math.nextafter(given["above"], inf) if "above" in given else -inf
        high = math.nextafter(given["below"], -inf) if "below" in given else inf
        return max(low, given.get("at_least", -inf)), min(high, given.get("at_most", inf))

    @property
    def choices(self) -> tuple[Any, ...]:
        return self.one_of or (() if self.equals is UNSET else (self.equals,))

    @property
    def title(self) -> str:
        """The name if there is one, else the event in words."""
        return label(self.name or self.words())

    def hits(self, table: Table, feature: AnyFeature | None = None) -> Mask:
        """The rows in the event. A learned `feature` takes the place of `at` and `of`."""
        feature = feature or self.feature
        if self.bounds:
            numbers = table.numbers(feature)
            inside: Mask = (self.span[0] <= numbers) & (numbers <= self.span[1])
            return ~inside & ~np.isnan(numbers) if self.outside else inside
        if self.raises is not None:
            return self._raised(table.cells(self.feature.at)) != self.outside  # type: ignore[no-any-return]
        return _among(table, feature, _spellings(self.choices)) != self.outside  # type: ignore[no-any-return]

    def words(self, feature: AnyFeature | str | None = None) -> str:
        """The event as a clause, such as "output[0] is at most 3"."""
        subject = feature or self.feature
        if self.raises is not None:
            verb = "does not raise" if self.outside != (self.raises is False) else "raises"
            return f"the call {verb} {label(self.raises)}" if isinstance(self.raises, str) else f"the call {verb}"
        if self.bounds:
            opposite = {"above": "at_most", "at_least": "below", "below": "at_least", "at_most": "above"}
            clauses = [
                f"{(opposite[key] if self.outside else key).replace('_', ' ')} {_number(bound)}"
                for key, bound in self.bounds.items()
            ]
            return f"{subject} is {(' or ' if self.outside else ' and ').join(clauses)}"
        if self.of == "type":
            kinds = " or ".join(_TYPE_WORDS.get(choice, choice) for choice in self.choices)
            return f"{Feature(self.at)} is {'not ' * self.outside}{kinds}"
        return membership(subject, [values.key_of(choice) for choice in self.choices], self.outside)

    def _raised(self, cells: Cells) -> Mask:
        raised: Mask = cells.kinds == KIND["error"]
        if isinstance(self.raises, str):
            raised[raised] = [error[ERROR_TAG] == self.raises for error in cells.take(raised)]
        return raised if self.raises is not False else ~raised

    def toml(self) -> str | None:
        """The event as an entry of `events`; None if it holds a null, which TOML cannot write."""
        fields = msgspec.to_builtins(self)
        if len(self.at) == 1:
            fields["at"] = self.at[0]
        fields |= {key: int(bound) for key, bound in self.bounds.items() if abs(bound) < 1e15 and bound % 1 == 0}
        try:
            return toml.written(fields)
        except TypeError:
            return None


class EventCounter:
    """Counts several events together. One sort of a number serves all the spans of it."""

    def __init__(self, events: Sequence[Event]) -> None:
        spans: dict[Feature, list[int]] = {}
        self._events = events
        self._others: list[int] = []
        for column, event in enumerate(events):
            plain = event.bounds and not event.outside and event.span[0] <= event.span[1]
            (spans.setdefault(event.feature, []) if plain else self._others).append(column)
        self._spans = [(each, np.array(at), np.transpose([events[i].span for i in at])) for each, at in spans.items()]

    def hits(self, table: Table) -> Floats:
        """By side and event."""
        hits = np.empty((2, len(self._events)))
        for feature, columns, (lows, highs) in () if table.merged else self._spans:
            for side, ordered in zip(hits, np.sort(table.numbers(feature).reshape(2, -1)), strict=True):
                side[columns] = ordered.searchsorted(highs, "right") - ordered.searchsorted(lows)
        for column in range(len(self._events)) if table.merged else self._others:
            hits[:, column] = table.count(self._events[column].hits(table))
        return hits


def _among(table: Table, feature: AnyFeature, keys: set[Key]) -> Mask:
    """The rows whose feature is one of `keys`."""
    distinct, codes = table.categories(feature)
    return np.fromiter(map(keys.__contains__, distinct), bool, len(distinct))[codes]


def _spellings(choices: tuple[Any, ...]) -> set[Key]:
    """A number and the same number in quotes match each other."""
    keys = set(map(values.key_of, choices))
    for choice in choices:
        number = values.number_of(choice)
        if abs(number) < 2**53:
            keys |= {number, values.key_of(repr(number)), values.key_of(_number(number))}
    return keys


def membership(subject: AnyFeature | str, keys: list[Key], outside: bool) -> str:
    """In words, that a feature is, or is not, one of some values."""
    listed = ", ".join(key if isinstance(key, str) else _number(key) for key in keys[:12])
    more = f" and {len(keys) - 12} more" if len(keys) > 12 else ""
    return f"{subject} is {'not ' * outside}{'one of ' * (len(keys) > 1)}{listed}{more}"


def _number(number: float) -> str:
    return repr(number).removesuffix(".0")
