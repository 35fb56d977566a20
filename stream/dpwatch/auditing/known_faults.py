"""Tells a fault from those that are already proved, and keeps it out of sight. Nothing here is bet on.

A fault is an exception's class; or else a part of the output, together with the kind of input that makes it leak.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dpwatch.auditing.drawing.metered import Metered
from dpwatch.auditing.result import AuditResult
from dpwatch.config.pairs import Loaded
from dpwatch.inputs.cell_types import is_missing
from dpwatch.inputs.change import Change
from dpwatch.inputs.domain import Domain
from dpwatch.inputs.search.readings import read
from dpwatch.inputs.search.yardstick import Gap, Yardstick
from dpwatch.outputs.events import Event
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sides
from dpwatch_probe.reading.results import to_output
from dpwatch_probe.sending.batch import ERROR_TAG, Output, apart, error_name, tag_of

_OUTPUTS = 24  # a side, to look at a pair with
_ORDINARY_PAIRS = 4  # that a guilty one is compared with
_STANDS_OUT = 5.0  # times as far as on those that its outputs must move, for its kind of input to be the cause
_MOST_PARTS = 8  # an output with more keys or entries is one statistic
_LIKE_NOISE = 2.0  # and so are entries of a short list whose spreads are within this factor

_Part = tuple[int | str, ...]
"""The keys or indexes of one statistic. Empty for the whole output."""


class KnownFaults:
    def __init__(self, loaded: Loaded, rules: Rules, caller: Metered) -> None:
        self._loaded, self._rules, self._caller, self._yardstick = (
            loaded,
            rules,
            caller,
            Yardstick(rules.claim, rules.parts),
        )
        self._exceptions: set[str | None] = set()
        self._ignored: list[int | str] = []
        self._avoided: set[str] = set()
        self._known: set[tuple[_Part, str]] = set()
        self._pairs = loaded.pairs
        self._ordinary: list[Outputs] = []

    @property
    def has_calls_to_add(self) -> bool:
        return self._caller.budget - self._caller.meter.calls >= 4 * _OUTPUTS * (1 + _ORDINARY_PAIRS)

    @property
    def rest(self) -> Loaded | None:
        """The pairs that may still show another fault, if there are any."""
        if not (space := self._loaded.searchable):
            return Loaded(self._pairs) if self._pairs else None
        avoided, domain = frozenset(self._avoided), space.domain
        space = dataclasses.replace(space, avoid=lambda change: not avoided.isdisjoint(_kinds(change, domain)))
        first = next(space.sample(), None)
        return Loaded([space.pair("", first)], space) if first and self._pairs else None

    @property
    def rules(self) -> Rules:
        """Without the claims of parts that are kept out of sight."""
        parts = tuple(part for part in self._rules.parts if part[0] not in self._ignored)
        return dataclasses.replace(self._rules, parts=parts)

    def add(self, guilty: AuditResult, change: Change | None) -> bool:
        """Say whether it is a new fault. Either way, the next audit will not see it."""
        assert guilty.pair
        self._caller.mask = self._masked
        outputs, event = self._drawn(guilty.pair), guilty._event
        if name := self._exception(outputs, event):
            self._exceptions.add(name)
            return True
        if guilty.part is not None:
            self._ignored.append(guilty.part)
            return True
        parts = _parts(outputs, guilty.pair)
        named = [part for part in parts if event and event.at and event.at[0] in part]
        part = max(named or parts, key=lambda part: self._gap(outputs, part).promise)
        if change and (space := self._loaded.space):
            kind = _kinds(change, space.domain)[0]
            cause = kind if kind and self._stands_out(outputs, part) else ""
        else:  # nothing is known of such inputs, but a gross leak and a slight one seldom have one cause
            kind = cause = self._severity(outputs, part)
        new = (part, cause) not in self._known and not (cause and change and cause in self._avoided)
        self._known.add((part, cause))
        if part and not (cause and change):
            self._ignored += part
            self._pairs = self._pairs * (len(parts) > 1)
        elif change:
            self._avoided |= {cause, kind} if kind and not new else {cause}
        else:
            self._pairs = [pair for pair in self._pairs if pair is not guilty.pair]
        return new

    def _drawn(self, pair: Pair) -> Outputs:
        return Outputs(*self._caller.source(pair).draw(_OUTPUTS))

    def _masked(self, sides: Sides) -> Sides:
        """A known exception stands for both calls of its couple, so that it tells the sides apart no more."""
        outputs = Outputs(*sides).ignoring(self._ignored)
        x, x_prime = outputs.x, outputs.x_prime
        if self._exceptions and len(x):
            couples = zip(x, x_prime, strict=True)
            raised = [next((one for one in both if error_name(one) in self._exceptions), None) for both in couples]
            if any(raised):
                x, x_prime = ([a or b for a, b in zip(raised, side, strict=True)] for side in (x, x_prime))
        return x, x_prime

    def _exception(self, outputs: Outputs, event: Event | None) -> str | None:
        """The class that the event names, or that one side plainly raises more often."""
        x, x_prime = (collections.Counter(filter(None, map(error_name, side))) for side in (outputs.x, outputs.x_prime))
        named = [event.raises, *map(error_name, event.choices)] if event else []
        for name in self._caller.raised:
            uneven = abs(x[name] - x_prime[name]) > 1.5 * (x[name] + x_prime[name]) ** 0.5
            if name not in self._exceptions and (uneven or name in named):
                return name
        return None

    def _stands_out(self, outputs: Outputs, part: _Part) -> bool:
        """Whether this part leaks far more than it does between ordinary inputs."""
        space = self._loaded.space
        assert space
        if not self._ordinary:
            plain = dataclasses.replace(space, avoid=lambda change: _kinds(change, space.domain) != [""])
            pairs = [plain.pair("", change) for change in itertools.islice(plain.sample(), _ORDINARY_PAIRS)]
            self._ordinary = list(map(self._drawn, pairs))
        gaps = [self._gap(each, part) for each in self._ordinary]
        usual, gap = max([self._yardstick.shift, *(each.least_shift for each in gaps)]), self._gap(outputs, part)
        return gap.least_shift > _STANDS_OUT * usual or (gap.plain and not any(each.suspicious for each in gaps))

    def _severity(self, outputs: Outputs, part: _Part) -> str:
        outputs = _only(outputs, part)
        if any(tag_of(each) not in (None, ERROR_TAG) or each is None for each in (*outputs.x, *outputs.x_prime)):
            return "no number"
        return "gross" if self._gap(outputs, ()).least_shift > _STANDS_OUT**2 * self._yardstick.shift else ""

    def _gap(self, outputs: Outputs, part: _Part) -> Gap:
        rules = dataclasses.replace(self._rules, events=(), discover=True)
        return self._yardstick.gap(*read([_only(outputs, part)], rules))


def _kinds(change: Change, domain: Domain) -> list[str]:
    """What is unusual about a pair, the likeliest cause first. An ordinary pair has only ""."""
    rows = {*change.before, *change.after, *change.rest}
    cells = [(domain.columns[index], row[index]) for row in rows for index in domain.traits]
    kinds = {
        "missing": any(is_missing(cell) for _, cell in cells),
        "beyond": any(column.beyond and not is_missing(cell) and not column.declares(cell) for column, cell in cells),
        "many rows": domain.unit is not None and max(len(change.before), len(change.after)) > 1,
        "empty": not change.x or not change.x_prime,
    }
    return [kind for kind, holds in kinds.items() if holds] or [""]


def _parts(outputs: Outputs, pair: Pair) -> list[_Part]:
    """The separate statistics that are left in these outputs. The cells of a histogram are one."""
    values = [apart(each)[0] for each in outputs.x if not error_name(each)]
    kinds = {type(each) if not tag_of(each) else None for each in values}
    if kinds == {dict}:
        keys = list(dict.fromkeys(key for each in values for key in each))
        groups = set(map(str, _leaves(to_output([pair.x, pair.x_prime]))))
        if 0 < len(keys) <= _MOST_PARTS and groups.isdisjoint(keys):
            return [(key,) for key in keys]
    if kinds == {list} and len(set(map(len, values))) == 1 and len(values[0]) <= _MOST_PARTS:
        columns = {i: cells for i, cells in enumerate(zip(*values, strict=True)) if cells[0] is not None}
        spreads = {i: np.std([c if type(c) in (int, float) else 0 for c in cells]) for i, cells in columns.items()}
        alike = [[j for j, b in spreads.items() if max(a, b) <= _LIKE_NOISE * min(a, b)] for a in spreads.values()]
        return list(dict.fromkeys(map(tuple, alike))) or [()]
    return [()]


def _leaves(value: Output) -> Iterator[Any]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value


def _only(outputs: Outputs, part: _Part) -> Outputs:
    def only(side: Sequence[Output]) -> list[Output]:
        return [_picked(apart(each)[0], part) for each in side]

    return Outputs(only(outputs.x), only(outputs.x_prime)) if part else outputs


def _picked(output: Any, part: _Part) -> Output:
    try:
        return [output[step] for step in part] if len(part) > 1 else output[part[0]]
    except (LookupError, TypeError):
        return None
