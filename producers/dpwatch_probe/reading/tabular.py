"""Sees a table in the shapes that libraries give it, and finds the columns that say which group a row is."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from dpwatch_probe.reading.results import Tree
from dpwatch_probe.sending.batch import tag_of

Columns: TypeAlias = dict[str, Any]
"""Equally long lists or arrays, by name. Rows that are lists have the columns "0", "1" and so on."""

VALUE = "value"
"""The one column of a list of plain values."""

INDEX = "index"
"""The column that holds the labels of a frame's rows."""

_MAX_KEY_CHARS = 200
_MAX_CANDIDATES = 6  # every subset of these columns may be tried
_RECURRING = 0.75  # distinct keys for each row seen: two outputs with the same groups give 0.5, and ids give 1


def columns_of(value: Tree) -> Columns:
    """The columns of a list of rows, or of a dict of columns. Empty for anything else."""
    if type(value) is np.ndarray:
        return {str(at): column for at, column in enumerate(value.T)} if value.ndim == 2 else {VALUE: value}
    if type(value) is dict:
        kinds = set(map(type, value.values()))
        if kinds == {dict} and len(set(map(tuple, value.values()))) == 1:  # pandas, with the index as labels
            columns = {name: list(column.values()) for name, column in value.items()}
            if any(type(cell) is str for column in columns.values() for cell in column[:1]):
                # Rows that are lined up by a text are not also read by their labels, which the caller sees too.
                labels = next(iter(value.values()))
                columns.setdefault(INDEX, [int(each) if _is_count(each) else each for each in labels])
            return columns
        return value if kinds <= {list, np.ndarray} and len(set(map(len, value.values()))) == 1 else {}
    if type(value) is not list or not value:
        return {}
    if set(map(type, value)) == {list} and len(set(map(len, value))) == 1:
        return {str(at): list(column) for at, column in enumerate(zip(*value, strict=True))}
    records = set(map(type, value)) == {dict} and min(map(len, value)) > 1
    rows = value if records else list(map(cells_of, value))
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    if len(names) * len(rows) > 8 * sum(map(len, rows)):  # these rows have little in common
        return {}
    return {name: [row.get(name) for row in rows] for name in names}


def rows_of(columns: Columns) -> list[dict[str, Any]]:
    """The same table as a list of records."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*map(as_list, columns.values()), strict=True)]


def cells_of(row: Tree) -> dict[str, Any]:
    """A row's cells by column."""
    if type(row) is dict and not tag_of(row):
        return row
    return {str(at): cell for at, cell in enumerate(row)} if type(row) is list else {VALUE: row}


def key_columns(tables: Sequence[Columns]) -> tuple[str, ...]:
    """The columns that tell the rows of each table apart, and name the same groups from one table to the next.

    Texts are preferred, then whichever columns make the fewest groups: a noisy count may be unique by chance.
    """
    tables = [table for table in tables if table]
    names = [name for name in tables[0] if all(name in table for table in tables)] if len(tables) > 1 else []
    cells = {name: [as_list(table[name]) for table in tables] for name in names}
    recurring = {name: groups for name in names if (groups := _groups([cells[name]], unique=False))}
    texts = [name for name in recurring if any(type(cell) is str for cell in cells[name][0])]
    others = sorted((name for name in recurring if name not in texts), key=recurring.__getitem__)
    candidates = [name for name in texts + others if recurring[name] > 1 or name in texts][:_MAX_CANDIDATES]
    subsets = [each for size in range(len(candidates)) for each in itertools.combinations(candidates, size + 1)]
    for numeric in range(len(candidates) + 1):
        tried = [subset for subset in subsets if sum(name not in texts for name in subset) == numeric]
        keys = {subset: groups for subset in tried if (groups := _groups([cells[name] for name in subset], True))}
        if keys:
            # Where tables have one row, any column tells it apart; the one that varies names its group.
            single = all(len(column) == 1 for column in cells[names[0]])
            best = (max if single else min)(keys, key=keys.__getitem__)
            return tuple(name for name in names if name in best)
    return ()


def as_list(column: Any) -> list[Any]:
    """A column that may be an array."""
    return column if type(column) is list else column.tolist()


def is_label(cell: Any) -> bool:
    """Whether a cell can name a group."""
    if type(cell) in (int, float):
        return bool(abs(cell) < 2**63)
    return len(cell) <= _MAX_KEY_CHARS if type(cell) is str else cell is None or type(cell) is bool


def _is_count(label: str) -> bool:
    return label.isascii() and label.isdigit() and len(label) < 16


def _groups(columns: list[list[list[Any]]], unique: bool) -> int:
    """How many groups the columns make, given by column and table; 0 if they could not be a key."""
    try:
        keys = [set(zip(*table, strict=True)) for table in zip(*columns, strict=True)]
    except TypeError:  # a cell is a list, a table or a tag
        return 0
    rows, groups = sum(map(len, columns[0])), set().union(*keys)
    if unique and sum(map(len, keys)) < rows:
        return 0
    return len(groups) if len(groups) <= _RECURRING * rows else 0
