"""The audit's way to its mechanism: every call passes the meter, and exceptions are noted."""

import abc
import collections
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dpwatch.auditing.drawing.meter import Meter
from dpwatch.errors import DpwatchError, unavailable
from dpwatch.inputs.search.caller import Fresh
from dpwatch.names import excerpt
from dpwatch_probe.calling.sampler import Pair, Sampler, Sides, Unavailable
from dpwatch_probe.sending.batch import error_name

# An audit stops when its first calls have all raised one exception. Fewer would stop a mechanism that often refuses.
_FIRST_CALLS, _FIRST_SLOW_CALLS, _SLOW_SECONDS = 40, 16, 10.0


class Line:
    """A source of outputs on one pair."""

    def __init__(self, caller: "Metered", sampler: Sampler) -> None:
        self.pair, self.sampler, self._caller = sampler.pair, sampler, caller
        self.calls = 0
        self.first_error: str | None = None

    @property
    def most_calls_per_pair(self) -> int:
        return self.sampler.most_calls_per_pair

    def draw(self, n: int) -> Sides:
        return self._caller.draw([self], n)[0]


class Metered(abc.ABC):
    """A `Caller` whose draws raise `Stopped` or `DpwatchError`. `pairs` are those that the audit starts from."""

    width = 1

    def __init__(self, sampler: Callable[..., Sampler], pairs: list[Pair], meter: Meter, seed: int | None) -> None:
        self.raised = collections.Counter[str]()
        """Calls by the class of their exception."""
        self.meter, self._pairs = meter, len(pairs)
        self.mask: Callable[[Sides], Sides] | None = None
        """Changes outputs before the audit sees them."""
        self._sampler, self._order = sampler, None if seed is None else np.random.default_rng(seed)
        self._outputs = self._draws = 0

    @property
    def budget(self) -> int:
        """The calls to plan for."""
        return self.meter.budget

    @property
    def needs_pace(self) -> bool:
        """Whether the budget depends on how long a call takes, which is not yet known."""
        return self.meter.max_seconds < math.inf and not self.meter.call_seconds

    def source(self, pair: Pair, fresh: Fresh | None = None) -> Line:
        return Line(self, self._sampler(pair, rng=self._order, fresh=fresh))

    def draw(self, sources: Sequence[Any], n: int) -> list[Sides]:
        try:
            with self.meter.call():
                drawn = self._fill(sources, n) if sources else []
        except Unavailable as error:
            raise unavailable(error) from None
        for line, sides in zip(sources, drawn, strict=True):
            self._outputs, self._draws = self._outputs + sum(map(len, sides)), self._draws + 1
            if line.first_error is not None:
                self.raised.update(filter(None, map(error_name, (*sides[0], *sides[1]))))
        # Two kinds of exception may be a leak, so only one kind is taken for a fault in the setup.
        if sources and list(self.raised.values()) == [self._outputs]:
            slow = self.meter.seconds > _SLOW_SECONDS and self._outputs >= _FIRST_SLOW_CALLS
            if slow or (self._outputs >= _FIRST_CALLS and self._draws >= self._pairs):
                cause = f"all {self._outputs:,} calls raised an exception, so there was nothing to judge"
                raise DpwatchError(f"{cause}: {excerpt(sources[0].first_error)}")
        return list(map(self.mask, drawn)) if self.mask else drawn

    @abc.abstractmethod
    def _fill(self, lines: Sequence[Any], n: int) -> list[Sides]: ...


class Here(Metered):
    """Makes each call in this thread."""

    def _fill(self, lines: Sequence[Line], n: int) -> list[Sides]:
        return [self._window(line, n) for line in lines]

    def _window(self, line: Line, n: int) -> Sides:
        meter, sampler = self.meter, line.sampler
        slices, began, before = sampler.draw_in_slices(n), time.perf_counter(), line.calls
        while True:
            if line.calls - before != 2 * n:  # a window that is complete is always kept
                meter.tick()
            try:
                next(slices)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            finally:
                meter.calls += sampler.calls - line.calls
                line.calls, line.first_error = sampler.calls, sampler.first_error
            meter.call_seconds = (time.perf_counter() - began) / max(line.calls - before, 1)
