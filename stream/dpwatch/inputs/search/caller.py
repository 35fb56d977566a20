"""How a search, and the proof that follows it, reach the mechanism."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from dpwatch_probe.calling.sampler import Pair, Sampler, Sides

Fresh: TypeAlias = tuple[Callable[[], Any], ...]
"""Functions that build x and x′ anew, and then any crowd that is to teach their summaries."""


class Source(Protocol):
    """Outputs on one pair, as a `Sampler` draws them."""

    pair: Pair
    calls: int
    first_error: str | None

    @property
    def most_calls_per_pair(self) -> int: ...

    def draw(self, n: int) -> Sides: ...


class Caller(Protocol):
    width: int
    """How many calls it can make at once."""

    def source(self, pair: Pair, fresh: Fresh | None = None) -> Source:
        """Where `fresh` is given, the inputs come from there, and `pair` may hold none."""

    def draw(self, sources: Sequence[Source], n: int) -> list[Sides]:
        """`n` outputs a side from each of its sources."""


class OneProcess:
    """Makes each call here and now. `rng` decides the order of the calls."""

    width = 1

    def __init__(self, sampler: Callable[..., Sampler], rng: np.random.Generator) -> None:
        self._sampler, self._rng = sampler, rng

    def source(self, pair: Pair, fresh: Fresh | None = None) -> Source:
        return self._sampler(pair, rng=self._rng, fresh=fresh)

    def draw(self, sources: Sequence[Source], n: int) -> list[Sides]:
        return [source.draw(n) for source in sources]
