"""Neighbours that differ in one person: `add_remove`, `replace`, `zero_out` and `any`."""

import abc
import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence

from dpwatch.inputs import bases
from dpwatch.inputs.cell_types import Row, Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.domain import with_cell
from dpwatch.inputs.relations.relation import Crowd, Path, Relation, some

MOST_ROWS_A_PERSON = 1100
"""Where `rows` sets no limit. It is past the round numbers at which contributions are usually cut."""
_CORNERS = 4  # columns that are set against the others, as in a product or a difference
_AT_BOTH_ENDS = 2  # moves that are also made to the first person, for a mechanism that minds the order
_NAMED_ROWS = 6  # of a plain x, that are each removed and added again
_MANY_ROWS = 60  # enough to pass most limits on a person's rows, and cheap to call


class People(Relation):
    @abc.abstractmethod
    def swapped(self, base: Rows, places: Sequence[int], old: Rows | None, new: Rows) -> Change:
        """A pair in which someone has the rows `new` on one side. The person at `places` may first be given `old`."""

    @property
    def most_rows(self) -> int:
        """That one person may have."""
        if self.domain.unit is None:
            return 1
        return self.domain.most if self.domain.sizes else MOST_ROWS_A_PERSON

    def edges(self, base: Rows) -> Iterator[Change]:
        people = self._people(base)
        moves = ((old if self.domain.free else None, new) for old, new in self._moves())
        first = list(itertools.islice(moves, _AT_BOTH_ENDS))
        first[1:1] = self._copies(base)
        yield from (self.swapped(base, places, *move) for places in (people[-1], people[0]) for move in first)
        yield from (self.swapped(base, people[-1], *move) for move in moves)
        for places in (people[0], max(people, key=len)):
            for end in ("high", "low"):
                yield self.swapped(base, places, None, (bases.row_of(self.domain, end),))

    def around(self, base: Rows) -> Iterator[Change]:
        last = self._people(base)[-1]
        return (self.swapped(base, last, None, (bases.row_of(self.domain, end),)) for end in ("low", "high"))

    def across(self, x: Rows, x_prime: Rows) -> list[Change]:
        """One row's step may be lost in the noise of a threshold, so a large person takes it too."""
        step, last = Change.between(x, x_prime), self._people(x)[-1]
        large = [self.swapped(x, last, step.before * self._many or None, step.after * self._many)]
        return [*large * (self._many > 1), *self._halves(step)]

    def _halves(self, step: Change) -> list[Change]:
        return [step]

    def watched(self) -> dict[str, Iterator[Change]]:
        low, high = (bases.row_of(self.domain, end) for end in ("low", "high"))
        moves = self._odd_moves()
        moves["many rows"] = (low,) * self._many, self._spread(high, self._groups, self._many)
        moves["many alike"] = (low,) * self._many, (high,) * self._many
        odd = [column for column in self.domain.columns if column.outliers]
        if self._many > 1 and any(column.open for column in odd) and all(column.listed for column in odd):
            moves.update(("below", move) for move in self._newcomer())  # in place of a second new label
        return {name: self._on_each_base(*move) for name, move in moves.items()}

    def newcomers(self) -> Iterator[Change]:
        return (change for move in self._newcomer() for change in self._on_each_base(*move))

    def drawn(self, base: Rows, rng: random.Random) -> Change:
        people = self._people(base)
        places = rng.choice((people[0], people[-1], rng.choice(people)))
        old = self._random_person(rng, 0.1) if self.domain.free and rng.random() < 0.6 else None
        if base and rng.random() < 0.1:
            return self.swapped(base, places, old, tuple(base[place] for place in rng.choice(people)))
        return self.swapped(base, places, old, self._random_person(rng, 0.4))

    def path(self, start: Rows, end: Rows) -> Path:
        """Row by row, each of them a person."""
        return Path(len(end), lambda step: self.domain.populated(end[:step] + start[step:]))

    def crowd(self, change: Change, times: int) -> Crowd:
        """Each of them has an id of their own. They take the places of others where there is no more room."""
        domain, each, fewer = self.domain, *sorted((len(change.before), len(change.after)), reverse=True)
        most = domain.most if domain.sizes or fewer else len(change.rest) + times
        times = max(min(times // each, (most - domain.fewest * (not fewer)) // each), 1)
        rest = change.rest[: most - times * each]
        ids = domain.strangers(rest, times)
        x, x_prime = (rest + domain.copies(own, ids) for own in (change.before, change.after))
        return Crowd(x, x_prime, len(ids))

    def _is_one_person(self, change: Change) -> bool:
        unit = self.domain.unit
        if unit is None:
            return max(len(change.before), len(change.after)) == 1
        ids = {row[unit] for row in change.before + change.after}
        return len(ids) == 1 and None not in ids and ids.isdisjoint(row[unit] for row in change.rest)

    def _people(self, base: Rows) -> Sequence[Sequence[int]]:
        return self.domain.people(base) or [()]

    def _taken_out(self, base: Rows, places: Sequence[int]) -> Change:
        leaving = set(places)
        rest = tuple(row for place, row in enumerate(base) if place not in leaving)
        at = () if not places or places[0] == len(rest) else tuple(places)
        return Change(rest, tuple(base[place] for place in places), (), at)

    def _fitted(self, change: Change, id_: object = None) -> Change:
        """The change with no more rows than are allowed, and with an id of the person's own."""
        domain, most = self.domain, min(self.most_rows, self.domain.most if self.domain.sizes else math.inf)
        before, after = change.before[: int(most)], change.after[: int(most)]
        rest = change.rest[: domain.most - max(len(before), len(after) if domain.sizes else 0, 0)]
        if (unit := domain.unit) is not None:
            id_ = domain.stranger(rest) if id_ is None else id_
            before, after = (tuple(with_cell(row, unit, id_) for row in own) for own in (before, after))
        return Change(rest, before, after, change.at)

    def _on_each_base(self, old: Rows, new: Rows) -> Iterator[Change]:
        return (self.swapped(base, self._people(base)[-1], old, new) for base in bases.edge_bases(self.domain))

    @property
    def _many(self) -> int:
        """As many rows as leave room for the others, if there is any."""
        room = self.domain.most - len(self.domain.example) if self.domain.sizes else _MANY_ROWS
        return min(_MANY_ROWS, self.most_rows, room if room > 1 else self.domain.most)

    @property
    def _groups(self) -> list[int]:
        return [index for index in self.domain.traits if self.domain.columns[index].groups] or self.domain.traits

    def _copies(self, base: Rows) -> list[tuple[Rows | None, Rows]]:
        """To the rows of everyone else, for a mechanism that drops duplicates or joins the table with itself."""
        alike = all(row[index] == base[0][index] for row in base for index in self.domain.traits)
        return [] if alike else [(None, base)]

    def _odd_moves(self) -> dict[str, tuple[Rows, Rows]]:
        """To a row that is far above, far below, or missing. Labels stay ordinary if any number can be odd,
        since a row with an odd label is often dropped, and its numbers with it."""
        domain, moves = self.domain, dict[str, tuple[Rows, Rows]]()
        odd = {
            ("above", "low"): [column.outliers[:1] for column in domain.columns],
            ("below", "high"): [column.outliers[1:2] for column in domain.columns],
            ("missing", "low"): [column.blanks[:1] for column in domain.columns],
        }
        for (name, start), cells in odd.items():
            if places := [index for index in domain.traits if cells[index]]:
                places = [index for index in places if not domain.columns[index].listed] or places
                row = tuple(cells[index][0] if index in places else cell for index, cell in enumerate(domain.typical))
                moves[name] = (bases.row_of(domain, start),), (row,)
        return moves

    def _newcomer(self) -> Iterator[tuple[Rows, Rows]]:
        """To rows in groups that nobody else is in: every one is a chance to pass a threshold."""
        domain, columns = self.domain, self.domain.columns
        grouping = [index for index in domain.traits if columns[index].open] or self._groups
        for count in dict.fromkeys((self.most_rows, self._many)):
            if unseen := {index: own for index in grouping if (own := columns[index].unseen(count))}:
                count = min(count, max(self._many, *map(len, unseen.values())))
                high = enumerate(bases.row_of(domain, "high"))
                cells = [bases.cycled(unseen.get(index, [cell]), count) for index, cell in high]
                yield (domain.typical,) * count, tuple(zip(*cells, strict=True))

    def _spread(self, row: Row, varying: Sequence[int], count: int, new: bool = False) -> Rows:
        """`count` rows like this one, over as many values of the `varying` columns as there are."""
        columns = self.domain.columns
        cells = [columns[i].spread(count, new) if i in varying else [cell] * count for i, cell in enumerate(row)]
        return tuple(zip(*cells, strict=True))

    def _moves(self) -> Iterator[tuple[Rows, Rows]]:
        """What a person has on one side, and on the other."""
        domain, columns = self.domain, self.domain.columns
        low, high = (bases.row_of(domain, end) for end in ("low", "high"))
        yield (low,), (high,)
        yield (high,), (low,)
        yield from self._odd_moves().values()
        yield from self._newcomer()
        for count in dict.fromkeys((self._many, self.most_rows, 2)) if self.most_rows > 1 else ():
            for varying in (self._groups, [], *([index] for index in domain.traits)):
                yield (low,) * count, self._spread(high, varying, count)
            yield (low,) * count, self._spread(high, domain.traits, count, new=True)
            yield from (((low,), (row,) * count) for row in (high, low))
        for index in domain.traits[:_CORNERS] if len(domain.traits) > 1 else ():
            yield (with_cell(high, index, low[index]),), (high,)
            yield (high,), (with_cell(high, index, low[index]),)
        by_column = [
            [(index, cell) for cell in (*c.blanks, *c.outliers[:2], *c.inside[:2], *c.outliers[2:], *c.inside[2:])]
            for index, c in enumerate(columns)
            if index != domain.unit
        ]
        for index, cell in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*by_column))):
            column = columns[index]
            nearer_top = column.type.numeric and cell is not None and cell > column.low / 2 + column.high / 2
            other = column.low if nearer_top or cell == column.high else column.high
            yield (with_cell(domain.typical, index, other),), (with_cell(domain.typical, index, cell),)

    def _random_person(self, rng: random.Random, odd: float) -> Rows:
        row = bases.random_row(self.domain, rng, odd)
        if self.most_rows == 1 or rng.random() < 0.3:
            return (row,)
        count = round(min(self.most_rows, _MANY_ROWS if rng.random() < 0.9 else math.inf) ** rng.random())
        return self._spread(
            row, [index for index in self.domain.traits if rng.random() < 0.5], count, rng.random() < odd
        )


class AddRemove(People):
    def holds(self, change: Change) -> bool:
        return not (change.before and change.after) and self._is_one_person(change)

    def swapped(self, base: Rows, places: Sequence[int], old: Rows | None, new: Rows) -> Change:
        at = (0,) if places and places[0] == 0 and places[-1] < len(base) - 1 else ()
        return self._fitted(Change(base, (), new, at))

    def edges(self, base: Rows) -> Iterator[Change]:
        added, people = super().edges(base), self._people(base)
        removed = (self._taken_out(base, places) for places in (max(people, key=len), people[-1], people[0]))
        return itertools.chain(itertools.islice(added, 1), removed, added)

    def named(self, place: Callable[[int, int], str]) -> Iterator[tuple[str, Change]]:
        x, kind = self.domain.example, self.domain.columns[0].type
        numbers = {i: row[0] for i, row in enumerate(x) if type(row[0]) in (int, float) and "." not in place(i, 0)}
        chosen = some(dict.fromkeys(range(len(x)), 0) | numbers, _NAMED_ROWS)
        yield from ((f"entry {index} removed", self._taken_out(x, [index])) for index in chosen)
        yield from ((f"entry {index} added again", Change(x, (), (x[index],))) for index in chosen)
        for end in filter(math.isfinite, self.domain.bounds or ()) if len(numbers) == len(x) else ():
            yield f"{end:g} added", Change(x, (), ((kind.nearest(end),),))

    def around(self, base: Rows) -> Iterator[Change]:
        yield self._taken_out(base, self._people(base)[-1])
        yield self.swapped(base, (), None, (bases.row_of(self.domain, "high"),))

    def drawn(self, base: Rows, rng: random.Random) -> Change:
        if rng.random() < 0.2:
            return self._taken_out(base, rng.choice(self._people(base)))
        return super().drawn(base, rng)

    def _halves(self, step: Change) -> list[Change]:
        """A step that swaps a row is two steps here."""
        return [step._replace(after=()), step._replace(before=step.after, after=())]


class Replace(People):
    """The person keeps their id. Without `rows` they keep their number of rows too, since the size may be public."""

    def holds(self, change: Change) -> bool:
        counted = len(change.before) == len(change.after) or self.domain.sizes is not None
        return bool(change.before and change.after) and counted and self._is_one_person(change)

    def swapped(self, base: Rows, places: Sequence[int], old: Rows | None, new: Rows) -> Change:
        domain, change = self.domain, self._taken_out(base, places)
        before = change.before if old is None else old
        if not domain.sizes:
            before = before[: len(base)] if old is None or len(before) > 1 else bases.cycled(before, len(places))
            new = bases.cycled(new, len(before))
        own = change.before[0][domain.unit] if places and domain.unit is not None else None
        return self._fitted(change._replace(before=before, after=new), own)

    def path(self, start: Rows, end: Rows) -> Path:
        return super().path(bases.cycled(start or end, len(end)), end)


class ZeroOut(Replace):
    """The person's numbers become 0, whether or not the domain has it. Their id and their labels stay."""

    def holds(self, change: Change) -> bool:
        return change.after == self._zeroed(change.before) and super().holds(change)

    def swapped(self, base: Rows, places: Sequence[int], old: Rows | None, new: Rows) -> Change:
        return super().swapped(base, places, None if old is None or not self.domain.free else new, new)

    def _halves(self, step: Change) -> list[Change]:
        return [step._replace(before=own, after=self._zeroed(own)) for own in (step.before, step.after)]

    def _fitted(self, change: Change, id_: object = None) -> Change:
        change = super()._fitted(change._replace(after=change.before), id_)
        return change._replace(after=self._zeroed(change.before))

    def _zeroed(self, rows: Rows) -> Rows:
        types = {index: self.domain.columns[index].type for index in self.domain.traits}
        zeros = {index: kind.zero for index, kind in types.items() if kind.zero is not None}
        return tuple(tuple(zeros.get(index, cell) for index, cell in enumerate(row)) for row in rows)


class AnyValue(Replace):
    """Local DP: the whole input is one person's."""

    def holds(self, change: Change) -> bool:
        return self.domain.sizes is not None or len(change.before) == len(change.after)

    def swapped(self, base: Rows, places: Sequence[int], old: Rows | None, new: Rows) -> Change:
        size = max(len(base), self.domain.fewest, 1)
        return Change((), base if old is None else bases.cycled(old, size), bases.cycled(new, size))

    def crowd(self, change: Change, times: int) -> Crowd:
        return Crowd(change.x, change.x_prime, 1)

    def edges(self, base: Rows) -> Iterator[Change]:
        """Turning a list round keeps what `valid` usually asks of it, such as one bit being set."""
        yield from super().edges(base)
        yield Change.between(base, self.domain.example)
        yield from (Change.between(base, base[turn:] + base[:turn]) for turn in range(1, len(base)))

    def drawn(self, base: Rows, rng: random.Random) -> Change:
        if (style := rng.random()) < 0.2:
            return Change((), tuple(rng.sample(base, len(base))), tuple(rng.sample(base, len(base))))
        if style < 0.6:
            return Change((), base, bases.random_base(self.domain, rng))
        return super().drawn(base, rng)
