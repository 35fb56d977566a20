"""What a kind of neighbour provides."""

import abc
import random
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.domain import Domain

_Place = TypeVar("_Place")


class Path(NamedTuple):
    """Inputs `point(0)` to `point(length)`, each a step from the one before."""

    length: int
    point: Callable[[int], Rows]


class Crowd(NamedTuple):
    """Two inputs that differ as a pair does, `times` over."""

    x: Rows
    x_prime: Rows
    times: float


class Relation(abc.ABC):
    """Proposals keep to the domain's values. They need not be pairs: `holds` is asked before any is used."""

    def __init__(self, domain: Domain, sensitivity: float) -> None:
        self.domain = domain
        self.sensitivity = sensitivity

    @abc.abstractmethod
    def holds(self, change: Change) -> bool:
        """Whether the two inputs are neighbours."""

    @abc.abstractmethod
    def edges(self, base: Rows) -> Iterator[Change]:
        """Pairs at or near `base`, those likeliest to show a fault first."""

    @abc.abstractmethod
    def around(self, base: Rows) -> Iterator[Change]:
        """A few pairs of `base` itself and a neighbour, which differ in its last row."""

    @abc.abstractmethod
    def drawn(self, base: Rows, rng: random.Random) -> Change:
        """Any pair at or near `base`."""

    @abc.abstractmethod
    def path(self, start: Rows, end: Rows) -> Path:
        """From one input to another, or as near to it as neighbours can get."""

    @abc.abstractmethod
    def crowd(self, change: Change, times: int) -> Crowd:
        """The change so many times over, or as many as the domain has room for."""

    def across(self, x: Rows, x_prime: Rows) -> list[Change]:
        """The pairs that make up one step of a path."""
        return [Change.between(x, x_prime)]

    def named(self, place: Callable[[int, int], str]) -> Iterator[tuple[str, Change]]:
        """Proposals on x itself. Stored state is kept under these names, so they and their order never change."""
        return iter(())

    def watched(self) -> dict[str, Iterator[Change]]:
        """Proposals for those of a monitor's edge pairs that this kind of neighbour has its own way to make."""
        return {}

    def newcomers(self) -> Iterator[Change]:
        """Proposals in which someone is in groups that nobody else is in."""
        return iter(())


def some(entries: Mapping[_Place, float], count: int) -> list[_Place]:
    """Up to `count` places: evenly from first to last, and those of the largest and smallest entries."""
    places = list(entries)
    if len(places) <= count:
        return places
    extremes = [max(places, key=entries.__getitem__), min(places, key=entries.__getitem__)]
    even = [places[round(step * (len(places) - 1) / (count - 3))] for step in range(count - 2)]
    return list(dict.fromkeys(even + extremes))
