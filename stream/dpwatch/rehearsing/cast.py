"""The made-up people of a rehearsal, and their rows.

A coin changes its own canary's rows and nothing else. Ids, crowds, the order of rows and the values that a column could
take do not depend on any coin, so the two outcomes of one coin give the job neighbouring inputs.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dpwatch.rehearsing.places import places_of
from dpwatch_probe.canaries.design import (
    FEWEST_CANARIES,
    LIMITS,
    MISSING,
    OUTLIER,
    ROWS,
    ROWS_TIMES,
    CanaryError,
    listed,
)
from dpwatch_probe.canaries.lessons import Deal
from dpwatch_probe.canaries.planting import Coded, Piece, cuts
from dpwatch_probe.canaries.traits import Recipe, Row, domain_by_column, moved, traits_of
from dpwatch_probe.canaries.varying import varied

OPPOSITE = "with an outlier of the other sign"

_BALLAST, _LEAST_BALLAST, _USUAL_ROWS = 200, 20, 200_000  # people in a place, unless all places would have more rows
_MOST_ROWS = 50_000_000
_Ints = NDArray[np.int64]


def usual_ballast(rows: int) -> int:
    """The people in each place, if one in each makes so many rows."""
    return min(max(_USUAL_ROWS // rows, _LEAST_BALLAST), _BALLAST)


class Cast:
    """A canary has a *block* of as many places as the job counts for one person, and under `replace` a second one.

    Raises `CanaryError` if the keys do not fit the sample.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._keys = keys = recipe.keys
        over, said = listed(keys.over), domain_by_column(recipe, "over")
        self._sides, self._own = 1 + recipe.replace, listed(keys.people)
        if keys.groups > 1 and set(over) <= set(self._own):
            raise CanaryError("a person has one row of `people`, so several `groups` need another column in `over`")
        each = keys.groups * self._sides
        places = places_of(over, recipe.sample, {n: said[n] for n in said if n != recipe.unit}, keys.count * each)
        self._require(len(places), each)
        self.traits = traits = traits_of(recipe, said, over, lambda nth: _only(places[nth % len(places)], over))
        [far], valid = traits.rows[LIMITS], recipe.valid or (lambda rows: True)
        if recipe.valid:
            places = [place for place in places if valid([far | _only(place, over)])]
            self._require(len(places), each)
            places = [
                moved(_only(far, [*place]) | _only(place, over), place, lambda row: bool(valid([far | row])))
                for place in places
            ]
        self.canaries = len(places) // each
        self._places = {name: [place[name] for place in places] for name in places[0]}
        # What else is said of a person is the same in all of their places.
        self._by_person = [name for name in self._places if name not in over or name in self._own]
        rows = len(places) * keys.rows
        self.ballast = keys.ballast or usual_ballast(rows)
        if rows * self.ballast > _MOST_ROWS:
            raise CanaryError(f"a rehearsal would have over {_MOST_ROWS:,} rows; lower `count` or `ballast`")
        self._changes = self._kinds(recipe, far, places)
        self.kinds = list(self._changes)
        """Those that take turns."""

    def _require(self, places: int, each: int) -> None:
        if places < FEWEST_CANARIES * each:
            raise CanaryError(
                f"`over` gives {places:,} value(s), and a rehearsal needs {FEWEST_CANARIES * each:,}; list more in the "
                "domain as `values`, or as `min` and `max`, or add another column to `over`"
            )

    def _kinds(self, recipe: Recipe, far: Row, places: list[Row]) -> dict[str, Row]:
        """For each kind, the cells in which it is past the limits: all at once, as far as `valid` allows."""

        def admits(change: Row) -> bool:
            return not recipe.valid or all(recipe.valid([far | place | change]) for place in places)

        kinds: dict[str, Row] = {kind: {} for kind in (LIMITS, ROWS) if kind in self.traits.rows}
        for kind in (OUTLIER, MISSING):
            for row in self.traits.rows.get(kind, []):
                for name in (name for name in row if row[name] is not far[name]):
                    opposite = kind == OUTLIER and (row[name] < 0) != (far[name] < 0)
                    kinds.setdefault(OPPOSITE if opposite else kind, {})[name] = row[name]
        return {kind: kept for kind, change in kinds.items() if (kept := moved({}, change, admits)) or not change}

    def pieces(self, deal: Deal, table: str = "input") -> Iterator[Piece]:
        """The rows of the "input", or of its table of "people"."""
        blocks = np.arange(self.canaries * self._sides)
        crowds = np.asarray(deal.people)
        if self._sides == 2:  # whoever is not in the first block is in the second
            crowds = np.stack([crowds, np.maximum(2 * self.ballast - crowds, 0)], axis=1).ravel()
        firsts = self.canaries + np.append(0, crowds.cumsum())
        for start, stop in cuts(len(blocks), int(crowds.max()) * self._keys.groups * self._keys.rows):
            ids = range(firsts[start], firsts[stop])
            block = blocks[start:stop].repeat(crowds[start:stop])
            yield self._piece(
                table,
                LIMITS,
                ids,
                np.arange(len(ids)),
                block[:, None],
                1 + ids.start + np.arange(len(ids)) - firsts[block],
            )
        if deal.coins is not None:
            person = np.arange(self.canaries) if self._sides == 2 else np.flatnonzero(deal.coins)
            block = person * self._sides + ~deal.coins[person]
            yield self._piece(table, deal.kind, range(self.canaries), person, block[:, None], person * 0)

    def _piece(self, table: str, kind: str, ids: range, person: _Ints, blocks: _Ints, rank: _Ints) -> Piece:
        """Each `person`, which indexes `ids`, has rows in every place of a row of `blocks`, and a `rank` in there."""
        keys, traits = self._keys, self.traits
        rows, groups = (1, 1) if table == "people" else (keys.rows * (ROWS_TIMES if kind == ROWS else 1), keys.groups)
        each = blocks.shape[1] * groups * rows
        place = (blocks[:, :, None] * keys.groups + np.arange(groups)).ravel().repeat(rows)
        home, same = (blocks[:, 0] * keys.groups).repeat(each), np.zeros(len(place), np.int64)
        piece = {name: Coded([cell], same) for name, cell in traits.rows[LIMITS][0].items()}
        piece |= {
            name: Coded(cells, home if name in self._by_person else place) for name, cells in self._places.items()
        }
        # With no unit, a person is one row, which must differ from the others in its place.
        nth, distinct = (
            (rank, int(rank.max(initial=0)) + 1) if traits.unit is None else (np.arange(len(place)) % each, each)
        )
        for name in traits.varying:
            piece[name] = Coded([varied(piece[name].values[0], number) for number in range(distinct)], nth)
        piece |= {name: Coded([cell], same) for name, cell in self._changes[kind].items()}
        if traits.unit is not None:
            piece[traits.unit] = Coded(self._ids(ids), person.repeat(each))
        wanted = (table == "people", traits.unit)
        return {name: cells for name, cells in piece.items() if name == wanted[1] or (name in self._own) == wanted[0]}

    def _ids(self, numbers: range) -> list[int] | list[str]:
        if not self.traits.whole_ids:
            return [f"{self._keys.prefix}p{number}" for number in numbers]
        low, high = self._keys.reserved
        if low + numbers.stop > high:
            raise CanaryError("`reserved` has too few whole numbers for the ids of a rehearsal; widen it")
        return list(range(low + numbers.start, low + numbers.stop))


def _only(row: Row, names: list[str]) -> Row:
    return {name: row[name] for name in names}
