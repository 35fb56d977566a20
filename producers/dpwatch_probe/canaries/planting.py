"""The rows of one set of canaries, a piece at a time.

A coin changes its own canary's rows and nothing else. Ids, ballast, the order of rows and the values that a column
could take are the same for every set of coins, so any two outcomes of one coin give the job neighbouring inputs.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import LIMITS, CanaryError, Design, Kind
from dpwatch_probe.canaries.naming import RESERVED, Naming, as_floats
from dpwatch_probe.canaries.traits import BALLAST, Traits
from dpwatch_probe.canaries.varying import varied

_PIECE_ROWS = 500_000  # more is a little faster, and takes more memory
_Ints = NDArray[np.int64]


class Coded(NamedTuple):
    """A column whose cells are `values[code]` for each of `codes`."""

    values: list[Any]
    codes: _Ints

    def cells(self) -> list[Any]:
        return list(map(self.values.__getitem__, self.codes.tolist()))


Piece = dict[str, Coded]


def joined(pieces: Iterable[Piece]) -> Piece:
    values: dict[str, list[Any]] = {}
    codes: dict[str, list[_Ints]] = {}
    for piece in pieces:
        for name, column in piece.items():
            codes.setdefault(name, []).append(column.codes + len(values.setdefault(name, [])))
            values[name] += column.values
    return {name: Coded(values[name], np.concatenate(codes[name])) for name in values}


class Planting:
    def __init__(self, design: Design, traits: Traits, naming: Naming, coins: NDArray[np.bool_]) -> None:
        self._design, self.traits, self._naming, self._coins = design, traits, naming, coins
        naming.people(range(1), traits.whole_ids)
        naming.groups(range(1))  # both raise now if the reserved range is too narrow

    def rows(self) -> Iterator[Piece]:
        design, first = self._design, self._design.first_in_crowd
        for kind in design.kinds:
            ballast, each = design.ballast_of(kind), design.sides * kind.blocks
            for start, stop in cuts(kind.count, each * design.groups * (design.ballast + kind.rows)):
                blocks = design.blocks_of(kind)[start * each : stop * each]
                yield self._ballast(blocks, ballast)
                yield self._canaries(kind, blocks, range(kind.first + start, kind.first + stop))
        for people, blocks in design.crowds:
            for start, stop in cuts(len(blocks), design.groups * (design.ballast + people * design.kinds[0].rows)):
                yield self._ballast(blocks[start:stop], design.ballast)
                yield self._filled(LIMITS, design.kinds[0].rows, blocks[start:stop], people, first + start * people)
            first += people * len(blocks)

    def groups(self) -> Iterator[Piece]:
        """Every group, whether or not any row is in it."""
        design, row = self._design, self.traits.rows[LIMITS][0]
        for start, stop in cuts(design.all_groups, 1):
            piece = {name: Coded([row[name]], np.zeros(stop - start, np.int64)) for name in design.fixed}
            piece[design.mark] = Coded(self._naming.groups(range(start, stop)), np.arange(stop - start))
            yield {name: piece[name] for name in row if name in piece}

    def check_input(self, columns: Mapping[str, Callable[[], Any]]) -> None:
        """Raises `CanaryError` for other columns than the sample's, or rows that would make a canary two people."""
        mark, unit, own = self._design.mark, self.traits.unit, self.traits.rows[LIMITS][0]
        if columns.keys() != own.keys():
            lacking = [name for name in own if name not in columns]  # its other names may be a real row
            raise CanaryError(
                f"the input has {len(columns):,} column(s), which must be the {len(own):,} of `x`"
                + f"; it lacks {lacking[:20]}" * bool(lacking)
            )
        found, (low, high) = self._naming.find(columns[mark]()), self._design.reserved
        ids = as_floats(columns[unit]()) if unit and self.traits.whole_ids else np.zeros(0)
        if ((found >= 0) | (found == RESERVED)).any() or ((low <= ids) & (ids <= high)).any():
            raise CanaryError(
                "the input already has groups or ids of these canaries, or that could be theirs; "
                "plant them once, and keep real keys and ids out of the `reserved` range"
            )

    def _ballast(self, blocks: range, people: int) -> Piece:
        first = self._design.count + blocks.start * self._design.ballast
        return self._filled(BALLAST, 1, blocks, people, first)

    def _filled(self, kind: str, rows: int, blocks: range, people: int, first: int) -> Piece:
        """So many `people` in each block, numbered from `first`."""
        ids = range(first, first + len(blocks) * people)
        return self._piece(kind, rows, blocks, np.arange(len(blocks)).repeat(people), ids, np.arange(len(ids)))

    def _canaries(self, kind: Kind, blocks: range, ids: range) -> Piece:
        """On tails a canary is left out, or under `replace` has its rows in its other blocks."""
        heads = self._coins[ids.start : ids.stop]
        person = np.arange(len(ids)) if self._design.replace else np.flatnonzero(heads)
        side = person * self._design.sides + ~heads[person]
        block = (side[:, None] * kind.blocks + np.arange(kind.blocks)).ravel()
        return self._piece(kind.name, kind.rows, blocks, block, ids, person.repeat(kind.blocks), kind.blocks)

    def _piece(
        self, kind: str, rows: int, blocks: range, block: _Ints, ids: range, person: _Ints, each: int = 1
    ) -> Piece:
        """Each `person` has `rows` rows in every group of the `block` beside it. They index `ids` and `blocks`.

        A person comes `each` times in a row.
        """
        design, traits = self._design, self.traits
        patterns = traits.rows.get(kind, traits.rows[LIMITS])
        group = (block[:, None] * design.groups + np.arange(design.groups)).ravel().repeat(rows)
        person = person.repeat(design.groups * rows)
        turn = (ids.start + person) % len(patterns)
        piece = {name: Coded([row[name] for row in patterns], turn) for name in patterns[0]}
        distinct = each * design.groups * rows
        nth = np.arange(len(person)) % distinct
        if traits.unit is None:  # a person is one row, which must differ from the others in its group
            distinct = design.ballast + design.crowds[-1].people
            nth = np.arange(len(group)) - group.searchsorted(group) + design.ballast * (kind != BALLAST)
        for name in traits.varying:
            piece[name] = Coded([varied(patterns[0][name], number) for number in range(distinct)], nth)
        span = design.groups_of(blocks)
        piece[design.mark] = Coded(self._naming.groups(range(span.start, span.stop)), group)
        if traits.unit is not None:
            piece[traits.unit] = Coded(self._naming.people(ids, traits.whole_ids), person)
        return piece


def cuts(count: int, rows_each: int) -> Iterator[tuple[int, int]]:
    step = max(1, _PIECE_ROWS // max(rows_each, 1))
    return ((start, min(start + step, count)) for start in range(0, count, step))
