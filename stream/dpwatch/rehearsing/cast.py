"""The made-up people of a rehearsal, and their rows.

A coin changes its own canary's rows and nothing else. Ids, crowds, the order of rows and the values that a column could
take do not depend on any coin, so the two outcomes of one coin give the job neighbouring inputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch.rehearsing.places import places_of
from dpwatch.rehearsing.teams import teams_of
from dpwatch_probe.canaries.design import (
    FEWEST_CANARIES,
    GROUPS,
    GROUPS_TIMES,
    LIMITS,
    MISSING,
    OPPOSITE,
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

_BALLAST, _LEAST_BALLAST, _USUAL_ROWS = 200, 20, 200_000  # people in a place, unless all places would have more rows
_MOST_ROWS = 50_000_000
_Ints = NDArray[np.int64]


def usual_ballast(rows: int) -> int:
    """The people in each place, if one in each makes so many rows."""
    return min(max(_USUAL_ROWS // rows, _LEAST_BALLAST), _BALLAST)


class _Visits(NamedTuple):
    """Each `person`, which indexes `ids`, has rows in the `block` beside it, and a `rank` among the people there."""

    kind: str
    ids: range
    person: _Ints
    block: _Ints
    rank: _Ints


class Cast:
    """A canary has a *block* of as many places as the job counts for one person, and under `replace` a second one.

    Raises `CanaryError` if the keys do not fit the sample.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._keys = keys = recipe.keys
        self._over, self._own, self._sides = listed(keys.over), listed(keys.people), 1 + recipe.replace
        if keys.groups > 1 and set(self._over) & set(self._own):
            raise CanaryError("a person has one row of `people`, so several `groups` need `over` to name other columns")
        said, each = domain_by_column(recipe, "over"), keys.groups * self._sides
        about = {name: said[name] for name in said if name != recipe.unit}
        places = _enough(places_of(self._over, recipe.sample, about, keys.count * each), each)
        self.traits = traits_of(recipe, said, self._over, lambda nth: self._key(places[nth % len(places)]))
        places = _enough(self._admitted(recipe, places), each)
        self.canaries, rows = len(places) // each, len(places) * keys.rows
        self.ballast = keys.ballast or usual_ballast(rows)
        if rows * self.ballast > _MOST_ROWS:
            raise CanaryError(f"a rehearsal would have over {_MOST_ROWS:,} rows; lower `count` or `ballast`")
        self._places = {name: [place[name] for place in places] for name in places[0]}
        self.kinds = self._kinds(recipe, places)
        """For each, the cells in which it is past the limits."""

    def _key(self, place: Row) -> Row:
        return {name: place[name] for name in self._over}

    def _admitted(self, recipe: Recipe, places: list[Row]) -> list[Row]:
        """Those that `valid` allows, each with as many of its other values as it allows."""
        if not (valid := recipe.valid):
            return places
        [far] = self.traits.rows[LIMITS]
        rows = [(far | self._key(place), place) for place in places]
        rows = [(moved(row, place, lambda row: bool(valid([row]))), place) for row, place in rows if valid([row])]
        return [{name: row[name] for name in place} for row, place in rows]

    def _kinds(self, recipe: Recipe, places: list[Row]) -> dict[str, Row]:
        """A kind is past the limits in all its columns at once, as far as `valid` allows."""
        [far], allowed = self.traits.rows[LIMITS], self.traits.rows

        def admits(change: Row) -> bool:
            return not recipe.valid or all(recipe.valid([far | place | change]) for place in places)

        plain = [LIMITS, ROWS, *[GROUPS] * set(self._over).isdisjoint(self._own)]
        changes: dict[str, Row] = {}
        for kind in (OUTLIER, MISSING):
            for row in allowed.get(kind, []):
                name = max(row, key=lambda name: row[name] is not far[name])  # each row has one such cell
                opposite = kind == OUTLIER and (row[name] < 0) != (far[name] < 0)
                changes.setdefault(OPPOSITE if opposite else kind, {})[name] = row[name]
        kept = {kind: cells for kind, change in changes.items() if (cells := moved({}, change, admits))}
        return {kind: {} for kind in plain if kind in allowed} | kept

    def pieces(self, deal: Deal, table: str) -> Iterator[Piece]:
        """The rows of the "input", or of its table of "people"."""
        return (self._piece(visits, table == "people") for visits in self._visits(deal))

    def _visits(self, deal: Deal) -> Iterator[_Visits]:
        """The crowds, and then the canaries. On tails one is left out, or under `replace` is in its other block."""
        crowds = np.asarray(deal.people)
        if self._sides == 2:  # whoever is not in the first block is in the second
            crowds = np.stack([crowds, np.maximum(2 * crowds.mean().round().astype(int) - crowds, 0)], axis=1).ravel()
        firsts = self.canaries + np.append(0, crowds.cumsum())
        for start, stop in cuts(len(crowds), int(crowds.max()) * self._keys.groups * self._keys.rows):
            ids, block = np.arange(firsts[start], firsts[stop]), np.arange(start, stop).repeat(crowds[start:stop])
            yield _Visits(
                LIMITS, range(firsts[start], firsts[stop]), ids - firsts[start], block, 1 + ids - firsts[block]
            )
        if deal.coins is not None:
            there = np.flatnonzero(deal.coins | (self._sides == 2))
            person = teams_of(self.canaries)[there] if deal.kind == GROUPS else there
            yield _Visits(deal.kind, range(self.canaries), person, there * self._sides + ~deal.coins[there], there * 0)

    def _piece(self, visits: _Visits, people: bool) -> Piece:
        keys, traits, (kind, ids, person, block, rank) = self._keys, self.traits, visits
        if people:  # one row for each, with the values of their first block
            first = np.flatnonzero(np.diff(person, prepend=-1))
            person, block, rank = person[first], block[first], rank[first]
        rows, groups = (1, 1) if people else (keys.rows * (ROWS_TIMES if kind == ROWS else 1), keys.groups)
        home, person = (block * keys.groups).repeat(groups * rows), person.repeat(groups * rows)
        place, same = home + np.arange(len(home)) // rows % groups, np.zeros(len(home), np.int64)
        piece = {name: Coded([cell], same) for name, cell in traits.rows[LIMITS][0].items()}
        piece |= {name: Coded(cells, place if name in self._over else home) for name, cells in self._places.items()}
        # A person's rows differ from each other. With no unit, a row is a person, and differs from others in its place.
        nth = rank if traits.unit is None else np.arange(len(person)) - person.searchsorted(person)
        most = (
            rank.max(initial=0) + 1 if traits.unit is None else groups * rows * (GROUPS_TIMES if kind == GROUPS else 1)
        )
        for name in traits.varying:
            piece[name] = Coded([varied(piece[name].values[0], number) for number in range(most)], nth)
        piece |= {name: Coded([cell], same) for name, cell in self.kinds[kind].items()}
        if traits.unit is not None:
            piece[traits.unit] = Coded(self._ids(ids), person)
        return {name: column for name, column in piece.items() if name == traits.unit or (name in self._own) == people}

    def _ids(self, numbers: range) -> list[int] | list[str]:
        if not self.traits.whole_ids:
            return [f"{self._keys.prefix}p{number}" for number in numbers]
        low, high = self._keys.reserved
        if low + numbers.stop > high:
            raise CanaryError("`reserved` has too few whole numbers for the ids of a rehearsal; widen it")
        return list(range(low + numbers.start, low + numbers.stop))


def _enough(places: list[Row], each: int) -> list[Row]:
    if len(places) < FEWEST_CANARIES * each:
        raise CanaryError(
            f"`over` gives {len(places):,} value(s), and this rehearsal needs {FEWEST_CANARIES * each:,}; list more in "
            "the domain as `values`, or as `min` and `max`, or add another column to `over`"
        )
    return places
