"""Calls the mechanism for a search, and keeps count."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.search.helper import Helper
from dpwatch.inputs.search.readings import Readings, read
from dpwatch.inputs.search.yardstick import Gap, Yardstick
from dpwatch.inputs.space import Space
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sampler

_SLOW_SECONDS = 0.02  # for a call. Below this, a second process would not earn back its start.
_TIMED_CALLS = 16


class Spent(Exception):
    """The search has had all its calls."""


class Screen:
    """`sampler(pair)` calls the mechanism. With a `helper`, a slow one is also called in a second process."""

    def __init__(
        self,
        space: Space,
        rules: Rules,
        sampler: Callable[..., Sampler],
        rng: np.random.Generator,
        on_calls: Callable[[int], None] = lambda calls: None,
        helper: Helper | None = None,
    ) -> None:
        self.space, self.rules, self.yardstick = space, rules, Yardstick(rules.claim)
        self.calls = 0
        self.limit = math.inf
        """`calls` never pass this: `Spent` is raised first."""
        self._sampler, self._rng, self._on_calls, self._helper = sampler, rng, on_calls, helper
        self._seconds = 0.0

    def gap(self, change: Change, n: int) -> Gap:
        return self.yardstick.gap(*self.readings([change.x, change.x_prime], n))

    def readings(self, inputs: Sequence[Rows], n: int) -> list[Readings]:
        """Of `n` outputs on each input."""
        pairs = [(inputs[first], inputs[min(first + 1, len(inputs) - 1)]) for first in range(0, len(inputs), 2)]
        if self._helper and self.calls >= _TIMED_CALLS and self._seconds > _SLOW_SECONDS * self.calls:
            self._helper.start(self._sampler)
        if not (self._helper and self._helper.ready) or len(pairs) == n == 1:
            drawn = [self._draw(pair, n) for pair in pairs]
        elif len(pairs) > 1:
            drawn = self._shared(pairs[: len(pairs) // 2], n, pairs[len(pairs) // 2 :], n)
        else:
            own, other = self._shared(pairs, n // 2, pairs, n - n // 2)
            drawn = [own + other]
        return read(drawn, self.rules)[: len(inputs)] if drawn else []

    def sampler(self, pair: Pair, x: Rows, x_prime: Rows) -> Sampler:
        return self._sampler(pair, rng=self._rng, fresh=tuple(map(self.space.layout.maker, (x, x_prime))))

    def _draw(self, pair: tuple[Rows, Rows], n: int) -> Outputs:
        sampler, began = self.sampler(Pair("", None, None), *pair), time.perf_counter()
        if self.calls + n * sampler.most_calls_per_pair > self.limit:
            raise Spent
        try:
            return Outputs(*sampler.draw(n))
        finally:
            self._seconds += time.perf_counter() - began
            self._count(sampler.calls)

    def _shared(self, own: Sequence[Any], n: int, others: Sequence[Any], m: int) -> list[Outputs]:
        assert self._helper
        if self.calls + 4 * (len(own) * n + len(others) * m) > self.limit:
            return [self._draw(pair, size) for pairs, size in ((own, n), (others, m)) for pair in pairs]
        self._helper.ask([Pair("", *map(self.space.layout.build, pair)) for pair in others], m)
        drawn = [self._draw(pair, n) for pair in own]
        if answer := self._helper.answer():
            self._count(answer.calls)
            return drawn + [Outputs(*sides) for sides in answer.outputs]
        return drawn + [self._draw(pair, m) for pair in others]

    def _count(self, calls: int) -> None:
        self.calls += calls
        self._on_calls(calls)
