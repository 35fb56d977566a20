"""Every pair that a config allows, and the one gate through which each passes before it is used."""

import dataclasses
import itertools
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeAlias

from dpwatch.errors import DpwatchError
from dpwatch.inputs import bases
from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import REVERSED, Change
from dpwatch.inputs.domain import CROWD, MAX_CELLS, Domain
from dpwatch.inputs.layouts import Layout
from dpwatch.inputs.relations.entries import EveryEntry, OneEntry
from dpwatch.inputs.relations.people import AddRemove, AnyValue, Replace, ZeroOut
from dpwatch.inputs.relations.relation import Crowd, Relation
from dpwatch.names import label
from dpwatch_probe.calling.sampler import Pair

Neighbours: TypeAlias = Literal["one_entry", "every_entry", "add_remove", "replace", "zero_out", "any"]
RELATIONS: dict[Neighbours, Callable[[Domain, float], Relation]] = {
    "one_entry": OneEntry,
    "every_entry": EveryEntry,
    "add_remove": AddRemove,
    "replace": Replace,
    "zero_out": ZeroOut,
    "any": AnyValue,
}

_RANDOM_TRIES = 2000  # for a `valid` that refuses every edge


@dataclasses.dataclass(frozen=True)
class Space:
    layout: Layout
    domain: Domain
    relation: Relation
    valid: Callable[[Any], Any] | None = None
    avoid: Callable[[Change], bool] = lambda change: False
    """Pairs to leave out, such as those that are like one that is already convicted."""

    def admits(self, change: Change) -> bool:
        """Whether these are two different inputs of allowed sizes, true neighbours once built, and both `valid`."""
        if change.before == change.after or not self.relation.holds(change) or self.avoid(change):
            return False
        if change.order and not self.domain.any_order:
            return False
        x, x_prime = change.x, change.x_prime
        inside = self.domain.fits(x, x_prime) and self.domain.keeps(change.before + change.after)
        return inside and x != x_prime and self._is_valid(x) and self._is_valid(x_prime)

    def accepts(self, rows: Rows) -> bool:
        """Whether the mechanism may be called on this input."""
        return self.domain.fits(rows, rows) and self._is_valid(rows)

    def crowd(self, change: Change, people: int = CROWD) -> Crowd | None:
        """The largest that `rows` and `valid` allow, if that is more than the pair itself."""
        domain, rows = self.domain, people * max(len(change.before), len(change.after))
        most = min(CROWD, rows, MAX_CELLS // len(domain.columns))
        for crowd in (self.relation.crowd(change, times) for times in (most, most // 4 + 1, most // 16 + 1)):
            fits = not domain.sizes or domain.fits(crowd.x, crowd.x_prime)
            if crowd.times > 1 and fits and self._is_valid(crowd.x) and self._is_valid(crowd.x_prime):
                return crowd
        return None

    def controls(self, changes: Iterable[Change]) -> list[tuple[Rows, Rows]]:
        """Inputs whose outputs should differ most: these pairs' crowds, and the domain's extremes.

        Rows that are all alike hardly move a quantile, so the largest crowd is also set against rows that all differ.
        """
        domain, crowds = self.domain, [(self.crowd(change) or (change.x, change.x_prime))[:2] for change in changes]
        ends = [(domain.populated(x), domain.populated(x_prime)) for x, x_prime in bases.extremes(domain)]
        largest = max(itertools.chain(*crowds), key=len, default=domain.example)
        mixed = [(largest, rows) for rows in [bases.all_different(domain, len(largest))] if self._is_valid(rows)]
        return mixed + crowds + [both for both in ends if both[0] != both[1] and all(map(self.accepts, both))]

    def pair(self, name: str, change: Change) -> Pair:
        return Pair(name, self.layout.build(change.x), self.layout.build(change.x_prime))

    def named(self) -> list[Pair]:
        """The fixed pairs around a plain x, each named for what it changes."""
        names: dict[Rows, tuple[str, Change]] = {}
        for name, change in self.relation.named(self.layout.place):
            if self.admits(change):
                names.setdefault(change.x_prime, (name, change))
        return [self.pair(name, change) for name, change in names.values()]

    def edges(self) -> Iterator[Change]:
        """The pairs at the domain's edges, each once. A base's k-th pair comes with the next base's (k / 2)-th."""
        on_each_base = map(self.relation.edges, bases.edge_bases(self.domain))
        return self._new(_diagonal(itertools.chain([self._reordered()] * self.domain.any_order, on_each_base)))

    def sample(self) -> Iterator[Change]:
        """The edges and then some random pairs: the same ones each time."""
        rng = random.Random(0)
        return _once(itertools.chain(self.edges(), self._new(self.drawn(rng) for _ in range(_RANDOM_TRIES))))

    def drawn(self, rng: random.Random) -> Change:
        """A random proposal. Where the order of rows is free, half have it changed."""
        domain = self.domain
        change = self.relation.drawn(bases.random_base(domain, rng) if domain.free else domain.example, rng)
        return change._replace(order=rng.choice((0, 0, REVERSED, rng.getrandbits(32)))) if domain.any_order else change

    def watched(self, names: Iterable[str]) -> dict[str, Change]:
        """A pair for each name while there are different ones: the kind that it names, or else the next in line."""
        special, in_line, chosen = self.relation.watched(), self.sample(), dict[str, Change]()
        zeros = self.domain.populated([bases.row_of(self.domain, "zero")] * len(self.domain.example))
        special |= {"second edge": self.relation.edges(zeros), "reordered": self._reordered()}
        for name in names:
            proposals = itertools.chain(self._new(special.get(name, ())), in_line)
            if change := next((change for change in proposals if change not in chosen.values()), None):
                chosen[name] = change
        return chosen

    def newcomer(self) -> Iterator[Change]:
        """At most one pair, in which someone is alone in their groups."""
        return itertools.islice(self._new(self.relation.newcomers()), 1)

    def _reordered(self) -> Iterator[Change]:
        for base in itertools.chain(bases.ramps(self.domain), [self.domain.example]):
            yield from (change._replace(order=REVERSED) for change in self.relation.around(base))

    def _new(self, proposals: Iterable[Change]) -> Iterator[Change]:
        return filter(self.admits, _once(proposals))

    def _is_valid(self, rows: Rows) -> bool:
        return self.valid is None or is_valid(self.valid, self.layout.build(rows))


def is_valid(valid: Callable[[Any], Any], data: Any) -> bool:
    try:
        return bool(valid(data))
    except Exception as error:
        raise DpwatchError(f"`valid` raised {label(repr(error))}; it must answer for any input") from None


def _once(changes: Iterable[Change]) -> Iterator[Change]:
    seen = set()
    for change in changes:
        if (key := frozenset((change.x, change.x_prime))) not in seen:
            seen.add(key)
            yield change


def _diagonal(lists: Iterator[Iterator[Change]]) -> Iterator[Change]:
    """Starts one more list each turn, and takes from each open one: two from the first, one from the others."""
    running: list[Iterator[Change]] = []
    while running := running + list(itertools.islice(lists, 1)):
        for index, proposals in enumerate(list(running)):
            taken = list(itertools.islice(proposals, 1 if index else 2))
            yield from taken
            if not taken:
                running.remove(proposals)
