"""Calls the mechanism for a search, a batch of inputs at a time, and keeps count."""

import math
from collections.abc import Callable, Sequence

from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.search.caller import Caller, Source
from dpwatch.inputs.search.readings import Readings, read
from dpwatch.inputs.search.yardstick import Gap, Yardstick
from dpwatch.inputs.space import Space
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair


class Spent(Exception):
    """The search has had all its calls."""


class Screen:
    def __init__(self, space: Space, rules: Rules, caller: Caller, on_calls: Callable[[int], None]) -> None:
        self.space, self.rules, self.yardstick = space, rules, Yardstick(rules.claim)
        self.calls = 0
        self.limit = math.inf
        """`calls` never pass this: `Spent` is raised first."""
        self.keys_vary = False
        """Whether outputs have come in more than one shape, as they do where rare groups are held back."""
        self._caller, self._on_calls = caller, on_calls

    @property
    def left(self) -> float:
        return self.limit - self.calls

    def gaps(self, changes: Sequence[Change], n: int) -> list[Gap]:
        sides = self.readings([side for change in changes for side in (change.x, change.x_prime)], n)
        return list(map(self.yardstick.gap, sides[::2], sides[1::2]))

    def readings(self, inputs: Sequence[Rows], n: int) -> list[Readings]:
        """Of `n` outputs on each input."""
        pairs = zip(inputs[::2], [*inputs[1::2], *inputs[-1:]], strict=False)
        sources = [self.source(Pair("", None, None), *pair) for pair in pairs]
        if n * sum(source.most_calls_per_pair for source in sources) > self.left:
            raise Spent
        try:
            drawn = [Outputs(*sides) for sides in self._caller.draw(sources, n)]
        finally:
            self.calls += (calls := sum(source.calls for source in sources))
            self._on_calls(calls)
        sides = read(drawn, self.rules)[: len(inputs)] if drawn else []
        self.keys_vary = self.keys_vary or len({shape for side in sides for shape in side.shapes}) > 1
        return sides

    def source(self, pair: Pair, x: Rows, x_prime: Rows) -> Source:
        return self._caller.source(pair, (self.space.layout.maker(x), self.space.layout.maker(x_prime)))
