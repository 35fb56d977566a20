"""From the canaries' rows of a release to columns by group. A long table has several rows for each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import Design

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]

MOST_COLUMNS = 64  # each takes 8 bytes for every canary group


class Rows(NamedTuple):
    """Some rows in the release's order: each one's group, its other keys (0 if as planted), and its cells."""

    groups: _Ints
    keys: _Ints
    numbers: dict[str, _Floats]


class ByGroup(NamedTuple):
    """Each array has a value for every group, or NaN."""

    numbers: dict[str, _Floats]
    places: _Floats
    """Where the group's first row stands among the canaries' rows."""
    unlabelled: int
    """How many rows repeat a group with nothing to tell them apart, or are too many to be read."""


def line_up(pieces: list[Rows], names: list[str], design: Design) -> ByGroup:
    """Rows with other keys, such as subtotals, give further columns. So does a group's second row, and so on."""
    groups, keys = (np.concatenate([np.zeros(0, np.int64), *(rows[part] for rows in pieces)]) for part in (0, 1))
    cells = {name: _joined(pieces, name) for name in names}
    numbers: dict[str, _Floats] = {}
    unlabelled = 0
    for nth, chosen in enumerate(_by_keys(groups, keys, list(cells.values()), design)):
        if not (most_rows := (MOST_COLUMNS - len(numbers)) // max(len(names), 1)):
            break
        turns, labelled = _turns(groups[chosen], [values[chosen] for values in cells.values()], most_rows)
        unlabelled += int((turns >= (most_rows if labelled else 1)).sum())
        for turn in range(min(turns.max() + 1, most_rows)):
            rows, label = (
                chosen[turns == turn],
                f" (other keys {nth})" * bool(nth) + f" (row {turn + 1})" * bool(turns.any()),
            )
            for name, values in cells.items():
                numbers[name + label] = column = np.full(design.all_groups, np.nan)
                column[groups[rows]] = values[rows]
    return ByGroup(numbers, first_places(groups, design), unlabelled)


def first_places(groups: _Ints, design: Design) -> _Floats:
    places = np.full(design.all_groups, np.nan)
    distinct, firsts = np.unique(groups, return_index=True)
    places[distinct] = firsts.argsort().argsort()
    return places


def _joined(pieces: list[Rows], name: str) -> _Floats:
    values = np.concatenate([rows.numbers.get(name, np.full(len(rows.groups), np.nan)) for rows in pieces])
    return np.where(np.isfinite(values), values.clip(-1e100, 1e100), np.nan)


def _by_keys(groups: _Ints, keys: _Ints, columns: list[_Floats], design: Design) -> Iterator[NDArray[np.intp]]:
    """The rows that have the same other keys: first as planted, and then where the large crowds stand out most."""
    distinct, codes = np.unique(keys, return_inverse=True)
    large = groups >= design.groups_of(design.crowds[2].blocks).start

    def means(values: _Floats, rows: NDArray[np.bool_]) -> _Floats:
        sums, counts = (np.bincount(codes[rows], weights, len(distinct)) for weights in (values[rows], None))
        return np.asarray(sums / counts.clip(1), float)

    moved = np.zeros(len(distinct))
    for values in map(np.nan_to_num, columns if len(distinct) > 1 else []):
        offsets = np.abs(values - means(values, ~large)[codes])
        moved = np.maximum(moved, means(offsets, large) / (means(offsets, ~large) + 1e-9))
    return (np.flatnonzero(codes == code) for code in np.lexsort([-moved, distinct != 0])[:MOST_COLUMNS])


def _turns(groups: _Ints, columns: list[_Floats], most: int) -> tuple[_Ints, bool]:
    """Which of its group's rows each one is, and whether labels say so.

    The labels are in the columns with the fewest values, such as the name of a statistic. Rows may come in any order.
    """
    turns = np.zeros(len(groups), np.int64)
    if np.bincount(groups).max(initial=0) <= 1:
        return turns, True
    coded = sorted((np.unique(column, return_inverse=True)[1] for column in columns), key=np.max)
    for codes in coded:
        _, firsts, turns = np.unique(turns * len(groups) + codes, return_index=True, return_inverse=True)
        if turns.max() >= most:
            break
        if len(np.unique(groups * most + turns)) == len(groups):
            return firsts.argsort().argsort()[turns], True  # numbered as they first come
    order = np.lexsort([*reversed(coded), groups])
    turns[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return turns, False
