"""Calls the mechanism for a search, a batch of inputs at a time, and keeps count."""

import math
import time
from collections.abc import Callable, Sequence

from dpwatch.errors import DpwatchError
from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.search.caller import Caller, Source
from dpwatch.inputs.search.readings import Readings, read
from dpwatch.inputs.search.yardstick import Gap, Yardstick
from dpwatch.inputs.space import Space
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Unavailable

_WIDE = 32  # numbers in an output: among fewer, a proof learns the direction as quickly by itself
_SLOW_SHARE, _SLOWER = (
    0.02,
    4,
)  # of the time limit for one batch, and times the quickest call: both make a size too slow
_UNNAMED = Pair("", None, None)


class Spent(Exception):
    """The search has had all its calls."""


class Screen:
    def __init__(
        self, space: Space, rules: Rules, caller: Caller, on_calls: Callable[[int], None], seconds: float
    ) -> None:
        self.space, self.rules, self.yardstick = space, rules, Yardstick(rules.claim, rules.parts)
        self.calls = 0
        self.limit = math.inf
        """`calls` never pass this: `Spent` is raised first."""
        self.keys_vary = False
        """Whether outputs have come in more than one shape, as they do where rare groups are held back."""
        self.wide = self.summarised = False
        """Whether an output had so many numbers that a crowd is worth its calls; and too many to be read whole."""
        self.most_rows = math.inf
        """Larger inputs have proved too slow to call, within a time limit of `seconds`."""
        self._caller, self._on_calls, self._seconds, self._quickest = caller, on_calls, seconds, math.inf

    @property
    def left(self) -> float:
        return self.limit - self.calls

    def gaps(self, changes: Sequence[Change], n: int) -> list[Gap]:
        sides = self.readings([side for change in changes for side in (change.x, change.x_prime)], n)
        return list(map(self.yardstick.gap, sides[::2], sides[1::2]))

    def readings(self, inputs: Sequence[Rows], n: int) -> list[Readings]:
        """Of `n` outputs on each input."""
        pairs = zip(inputs[::2], [*inputs[1::2], *inputs[-1:]], strict=False)
        drawn = self._draw([self.source(_UNNAMED, *pair) for pair in pairs], n, inputs)
        sides = read(drawn, self.rules)[: len(inputs)] if drawn else []
        self.keys_vary = self.keys_vary or len({shape for side in sides for shape in side.shapes}) > 1
        self.summarised = self.summarised or any(Table(outputs[:1]).summarised for outputs in drawn[:1])
        self.wide = self.wide or self.summarised or any(len(side.names) >= _WIDE for side in sides)
        return sides

    def on_crowd(self, x: Rows, x_prime: Rows, n: int) -> Outputs:
        """None at all if the mechanism cannot be reached with inputs like these, as when it takes too long."""
        try:
            source = self.source(_UNNAMED, x, x_prime)
            if self.summarised:  # a summary takes a window to learn where these inputs differ
                self._draw([source], 2, (x, x_prime))
            return self._draw([source], n, (x, x_prime))[0]
        except DpwatchError as error:
            if not isinstance(error.__context__, Unavailable):
                raise
        return Outputs()

    def _draw(self, sources: list[Source], n: int, inputs: Sequence[Rows]) -> list[Outputs]:
        if n * sum(source.most_calls_per_pair for source in sources) > self.left:
            raise Spent
        began = time.monotonic()
        try:
            return [Outputs(*sides) for sides in self._caller.draw(sources, n)]
        finally:
            self.calls += (calls := sum(source.calls for source in sources))
            if calls:
                self._note_pace(time.monotonic() - began, calls, max(map(len, inputs)))
            self._on_calls(calls)

    def _note_pace(self, seconds: float, calls: int, rows: int) -> None:
        self._quickest = min(self._quickest, seconds / calls)
        if seconds > max(_SLOW_SHARE * self._seconds, _SLOWER * self._quickest * calls):
            self.most_rows = min(self.most_rows, max(rows // 2, 2 * len(self.space.domain.example) + 1))

    def source(self, pair: Pair, *inputs: Rows) -> Source:
        return self._caller.source(pair, tuple(map(self.space.layout.maker, inputs)))
