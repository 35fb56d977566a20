"""From the canaries' rows of a release to columns by group. A long table has several rows for each group."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]


class Rows(NamedTuple):
    """Some rows in the release's order: each one's group, how well its other keys fit, and its cells."""

    groups: _Ints
    fit: NDArray[np.int8]
    numbers: dict[str, _Floats]


class ByGroup(NamedTuple):
    """Each array has a value for every group, or NaN."""

    numbers: dict[str, _Floats]
    places: _Floats
    """Where the group's first row stands among the canaries' rows."""
    unlabelled: int
    """How many rows repeat a group with nothing to tell them apart, or are too many to be read."""


def line_up(pieces: list[Rows], names: list[str], fit: NDArray[np.int8], most_columns: int) -> ByGroup:
    """Of the rows with the best of all groups' `fit`. A group's second row gives further columns, and so on."""
    groups = np.concatenate([np.zeros(0, np.int64), *(rows.groups for rows in pieces)])
    best = np.concatenate([fit[:0], *(rows.fit for rows in pieces)]) == fit.max()
    groups, columns = groups[best], {name: _joined(pieces, name)[best] for name in names}
    most_rows = most_columns // max(len(names), 1)
    turns, labelled = _turns(groups, list(columns.values()), most_rows)
    numbers = {}
    for turn in range(min(turns.max(initial=0) + 1, most_rows)):
        rows = turns == turn
        for name, values in columns.items():
            numbers[f"{name} (row {turn + 1})" if turns.any() else name] = column = np.full(len(fit), np.nan)
            column[groups[rows]] = np.where(np.isfinite(values), values.clip(-1e100, 1e100), np.nan)[rows]
    places = np.full(len(fit), np.nan)
    np.fmin.at(places, groups, np.arange(len(groups), dtype=float))
    return ByGroup(numbers, places, int((turns >= (most_rows if labelled else 1)).sum()))


def _joined(pieces: list[Rows], name: str) -> _Floats:
    return np.concatenate([rows.numbers.get(name, np.full(len(rows.groups), np.nan)) for rows in pieces])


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
