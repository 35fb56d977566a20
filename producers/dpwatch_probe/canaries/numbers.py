"""Lays out a rehearsal's release, whose rows may come in any order and may have no key."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dpwatch_probe.reading.layout import Block, Layout, counts_of, floats_of, is_table, labels_of
from dpwatch_probe.reading.paths import written
from dpwatch_probe.reading.results import Tree
from dpwatch_probe.reading.tabular import VALUE, Columns, columns_of

MOST_ENTRIES = 50_000_000

_NARROW = 16  # columns of an array that are told apart, and of rows that are counted in pairs
_MANY_KEYS = 20  # a dict with so many is a table, whose rows they name
_LABELS_EACH = 64  # values or pairs that are counted, for each canary
_MOST_COLUMNS = 48  # that are weighed apart, beside one for the rest of each part


class Column(NamedTuple):
    """Numbers that are likely to have one kind of noise, and the `parts` that they are in."""

    name: str
    parts: list[str]
    positions: np.ndarray


class ReleaseLayout(Layout):
    """Each number is laid out once, and nothing that is worked out from others: it would count twice."""

    def __init__(self, canaries: int) -> None:
        super().__init__()
        self._canaries, self._meeting = canaries, False

    @property
    def full(self) -> bool:
        return self.size >= min(8 * self._widest + 10_000, MOST_ENTRIES)

    def meet(self, tree: Tree) -> None:
        """Show it a release without laying it out. The first two decide the keys of tables."""
        self._meeting = True
        collections.deque(self._blocks(tree, ""), maxlen=0)
        self._meeting = False

    def columns(self, moving: np.ndarray, parts: list[str]) -> list[Column]:
        """Of the positions that are `moving`. Small blocks are taken together, as far as they are in the same parts."""
        places = {form: found for form, at in self.places().items() if len(found := at[moving[at]])}
        largest = sorted(places, key=lambda form: -len(places[form]))[:_MOST_COLUMNS]
        pooled: dict[tuple[Any, ...], list[tuple[str, str]]] = {}
        for form, positions in places.items():
            apart = form in largest and 4 * len(positions) > self._canaries
            pooled.setdefault((apart and form, *(part for part in parts if _holds(form, part))), []).append(form)
        return [
            Column(_name(forms), within, np.concatenate([places[form] for form in forms]))
            for (_, *within), forms in pooled.items()
        ]

    def _blocks(self, tree: Tree, at: str) -> Iterator[Block]:
        if type(tree) is np.ndarray and tree.ndim == 2 and tree.shape[1] <= _NARROW:
            yield from self._table(at, columns_of(tree))
        elif type(tree) is np.ndarray:
            yield Block((at, ""), tree)
            if tree.ndim == 1 and tree.dtype.kind in "iu":  # it may be one synthetic column
                yield from self._counted(at, {VALUE: tree})
        elif type(tree) is dict and len(tree) >= _MANY_KEYS and (columns := _plain(list(tree.values()))):
            for name, column in columns.items():
                yield Block((at, _tail(name)), floats_of(column), list(tree), limit=MOST_ENTRIES)
        elif columns := _plain(tree):
            yield from self._table(at, columns)
        elif type(tree) is dict and all(type(entry) is dict for entry in tree.values()):
            for step, entry in tree.items():
                yield from self._blocks(entry, at + written((step,)))
        else:
            yield from (block for block in super()._blocks(tree, at) if block.form != (at, ".position"))

    def _table(self, at: str, columns: Columns) -> Iterator[Block]:
        numbers = {name: floats_of(column) for name, column in columns.items()}
        fractions = {name for name, column in numbers.items() if _spread_out(column)}
        key = self._key((at, *columns), {name: columns[name] for name in columns if name not in fractions})
        if self._meeting:
            return
        groups = list(zip(*(labels_of(columns[name]) for name in key), strict=True)) if key else None
        for name, column in numbers.items():
            if name not in key and not np.isnan(column).all():
                yield Block((at, _tail(name)), column, groups, key, MOST_ENTRIES)
        if len(key) < 2:  # one column may only number the rows
            yield from self._counted(at, {name: columns[name] for name in columns if name not in {*key, *fractions}})

    def _counted(self, at: str, columns: Columns) -> Iterator[Block]:
        """Rows by each value and by each pair of values."""
        labels = {name: labels_of(column) for name, column in itertools.islice(columns.items(), 4 * _NARROW)}
        for names in (*zip(labels), *itertools.combinations(list(labels)[:_NARROW], 2)):
            yield counts_of(
                at, names, zip(*(labels[name] for name in names), strict=True), _LABELS_EACH * self._canaries
            )


def _plain(tree: Any) -> Columns:
    """The columns of a table of plain cells. A dict of dicts is none: its labels say more than its order."""
    columns = {} if type(tree) is dict and dict in map(type, tree.values()) else columns_of(tree)
    return columns if columns and is_table(columns, 2) else {}


def _spread_out(numbers: np.ndarray) -> bool:
    """Whether these are measurements, which can neither name a row nor be counted by value."""
    return len(np.unique(numbers[np.isfinite(numbers) & (numbers != np.floor(numbers))])) > 0.9 * len(numbers)


def _tail(column: str) -> str:
    return written((column,)) * (column != VALUE)


def _holds(form: tuple[str, str], part: str) -> bool:
    """Whether a part names this key or column, or this file with or without its suffix."""
    step = written((part,))
    return form[0].startswith((step, step[:-2] + ".")) or form[1] == step


def _name(forms: list[tuple[str, str]]) -> str:
    """One column, or what several have in common."""
    steps = zip(*("".join(form).replace("]", "]\0").split("\0") for form in forms), strict=False)
    return "output" + "".join(each[0] if len(set(each)) == 1 else "[…]" for each in steps)
