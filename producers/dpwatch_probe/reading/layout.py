"""Lays large outputs out as vectors, in which a place keeps its position from one output to the next."""

import collections
import itertools
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dpwatch_probe.learning.columns import Totals, totals_of
from dpwatch_probe.reading.paths import Row, written
from dpwatch_probe.reading.results import Tree
from dpwatch_probe.reading.tabular import VALUE, Columns, as_list, columns_of, key_columns
from dpwatch_probe.reading.texts import is_binary, is_encoded, numbers_in, opened
from dpwatch_probe.sending.batch import BYTES_TAG, FLOAT_TAG, MAX_ENTRIES, UNREAD_TAG, tag_of

LARGEST = 1e15
"""Numbers are held within this, so that the sums of their squares fit single precision."""

_TABLE_ROWS = 32  # a shorter list is read entry by entry
_MAX_LABELS = 1024  # values counted in one column: more would be ids
_MAX_BUCKETS = 2**16  # that whole rows are counted in
_LONG_TEXT = 200
_SPELLS_A_NUMBER = re.compile(r"[-+.\d]")
_NUMBERS = frozenset({int, float, bool})


class Block(NamedTuple):
    """Numbers that are laid out together: by their `labels` if they have any, else in order.

    `form` is what is written before and after the label or index of one of them.
    """

    form: tuple[str, str]
    numbers: np.ndarray
    labels: list[Any] | None = None
    columns: tuple[str, ...] = ()
    """If there are any, each label is what a row holds in these."""
    limit: int = MAX_ENTRIES
    blank: float = np.nan
    """What a label reads as in an output that lacks it."""


class Flat(NamedTuple):
    """An output's own numbers, its vector, and the cause if some part of it could not be read."""

    arrays: list[np.ndarray]
    vector: np.ndarray
    unread: str | None


class Layout:
    """Grows as places are met. A position, once given, never changes."""

    def __init__(self) -> None:
        self.size = 0
        self.blanks = np.zeros(0, np.float32)
        """The vector of an output that has none of the places: 0 for a count, else NaN."""
        self._new_zeros: list[int] = []
        self._widest = 0
        self._spans: dict[Any, list[range]] = {}
        self._labelled: dict[Any, dict[Any, int]] = {}
        self._first: dict[Any, Columns] = {}
        self._held = 0
        self._keys: dict[Any, tuple[str, ...]] = {}
        self._arrays: list[np.ndarray] = []
        self._unread: str | None = None

    @property
    def full(self) -> bool:
        """Whether most positions went to places that outputs no longer have."""
        return self.size >= min(8 * self._widest + 10_000, 2 * MAX_ENTRIES)

    def flatten(self, tree: Tree) -> Flat:
        """`arrays` and `unread` depend on this output alone."""
        self._arrays, self._unread = [], None
        blocks = list(self._blocks(tree, ""))
        self._widest = max(self._widest, sum(block.numbers.size for block in blocks))
        placed = [each for block in blocks for each in self._place(block)]
        if more := self.size - len(self.blanks):
            self.blanks = np.append(self.blanks, np.full(more, np.nan, np.float32))
            self.blanks[self._new_zeros], self._new_zeros = 0, []
        vector = np.empty(self.size + 1)  # the last takes what has no position
        vector[:-1] = self.blanks
        for positions, numbers in placed:
            vector[positions] = numbers
        return Flat(self._arrays, vector[:-1].clip(-LARGEST, LARGEST, out=vector[:-1]), self._unread)

    def name(self, position: int) -> str:
        """The place at a position, in words."""
        for (form, shape), spans in self._spans.items():
            before = 0
            for span in spans:
                if position in span:
                    index = before + span.index(position)
                    steps = np.unravel_index(index, (index + 1, *shape)) if shape is not None else ()
                    return written(tuple(map(int, steps))).join(form)
                before += len(span)
        for (form, columns), labels in self._labelled.items():
            for label, own in labels.items():
                if own == position:
                    return written((Row(zip(columns, label, strict=True)) if columns else label,)).join(form)
        raise IndexError(position)

    def totals(self) -> Iterator[Totals]:
        """The ways to add up the output's own numbers. What is worked out from them is written with a dot."""
        for ((_, tail), shape), spans in self._spans.items():
            if not tail.startswith("."):
                places = np.concatenate([np.arange(span.start, span.stop, dtype=np.int32) for span in spans])
                yield from totals_of(places, list(map(range, (len(places) // math.prod(shape or ()), *(shape or ())))))
        for ((_, tail), _), labels in self._labelled.items():
            if not tail.startswith("."):
                yield from totals_of(np.array(list(labels.values())), [list(labels)])

    def places(self) -> dict[tuple[str, str], np.ndarray]:
        """The positions of each block, by its form."""
        found: dict[tuple[str, str], list[np.ndarray]] = collections.defaultdict(list)
        for (form, _), spans in self._spans.items():
            found[form] += [np.arange(span.start, span.stop) for span in spans]
        for (form, _), labels in self._labelled.items():
            found[form].append(np.fromiter(labels.values(), np.intp))
        return {form: np.concatenate(positions) for form, positions in found.items()}

    def stored(self) -> list[Any]:
        """In values that MessagePack holds, and arrays."""
        spans = {key: [(span.start, span.stop) for span in spans] for key, spans in self._spans.items()}
        return [self.blanks, self._widest, spans, self._labelled, self._keys]

    def restore(self, stored: list[Any]) -> None:
        self.blanks, self._widest, spans, self._labelled, self._keys = stored
        self.size = len(self.blanks)
        self._spans = {key: list(itertools.starmap(range, ends)) for key, ends in spans.items()}
        self._keys = {table: tuple(key) for table, key in self._keys.items()}

    def _place(self, block: Block) -> Iterator[tuple[Any, np.ndarray]]:
        if block.labels is not None:
            yield self._positions(block, block.labels), block.numbers
            return
        key, numbers = (block.form, block.numbers.shape[1:] if block.numbers.ndim else None), block.numbers.ravel()
        spans = self._spans.get(key, [])
        if (more := len(numbers) - sum(map(len, spans))) > 0 and not self.full:
            spans = self._spans[key] = [*spans, range(self.size, self.size + more)]
            self.size += more
        for span in spans:
            part, numbers = numbers[: len(span)], numbers[len(span) :]
            yield slice(span.start, span.start + len(part)), part

    def _positions(self, block: Block, labels: list[Any]) -> np.ndarray:
        """−1 for a label that there is no room for."""
        known = self._labelled.get((block.form, block.columns), {})
        positions = np.fromiter(map(known.get, labels, itertools.repeat(-1)), np.intp, len(labels))
        for index in np.flatnonzero(positions < 0).tolist():
            if labels[index] not in known:
                if len(known) >= block.limit or self.full:
                    break
                self._new_zeros += [self.size] * (block.blank == 0)
                known[labels[index]], self.size = self.size, self.size + 1
                self._labelled[block.form, block.columns] = known
            positions[index] = known[labels[index]]
        return positions

    def _blocks(self, tree: Tree, at: str) -> Iterator[Block]:
        if type(tree) is np.ndarray:
            self._arrays.append(tree)
            yield Block((at, ""), tree)
            yield from _totals(at + "[:]" * (tree.ndim > 1), tree)
        elif type(tree) in _NUMBERS or tag_of(tree) == FLOAT_TAG:
            self._arrays.append(floats_of([tree]))
            yield Block((at, ""), self._arrays[-1].reshape(()))
        elif type(tree) is str or tag_of(tree) == BYTES_TAG:
            yield from self._text(tree, at)
        elif tree is None or tag_of(tree):
            self._unread = self._unread or (tree or {}).get(UNREAD_TAG)
            yield counts_of(at, (VALUE,), [(str(tree),)])
        elif (columns := columns_of(tree)) and is_table(columns, _TABLE_ROWS):
            yield from self._table(at, columns)
        else:
            entries = tree if type(tree) is dict else dict(enumerate(tree))
            plain = {step: entry for step, entry in entries.items() if type(entry) in _NUMBERS}
            if plain:
                self._arrays.append(floats_of(list(plain.values())))
                yield Block((at, ""), self._arrays[-1], list(plain))
            if type(tree) is dict:
                yield from _membership(at, list(tree))
            for step, entry in entries.items():
                if step not in plain:
                    yield from self._blocks(entry, at + written((step,)))

    def _text(self, text: Tree, at: str) -> Iterator[Block]:
        inside = opened(text)
        if inside is text and len(text) <= _LONG_TEXT:
            yield counts_of(at, (VALUE,), [(text,)])
            return
        if is_encoded(text) if inside is text else is_binary(text) and len(inside) > _LONG_TEXT:
            self._unread = self._unread or "it is a long text or bytes with no JSON, CSV or numbers in it"
        yield from self._blocks(numbers_in(text) if inside is text else inside, at)

    def _table(self, at: str, columns: Columns) -> Iterator[Block]:
        key = self._key((at, *columns), columns)
        groups = list(zip(*(labels_of(columns[name]) for name in key), strict=True))
        if key:
            yield from _membership(at, groups, key)
        counted = []
        for name, column in columns.items():
            numbers, tail = floats_of(column), written((name,)) * (name != VALUE)
            kinds = {column.dtype.type} if type(column) is np.ndarray else set(map(type, column))
            if numeric := not np.isnan(numbers).all():
                self._arrays.append(numbers)
            if key and name not in key:
                yield Block((at, tail), numbers, groups, key)
            if numeric and name not in key:
                yield Block((at, tail), numbers)
                yield from _totals(f"{at}[:]{tail}", numbers)
            if name not in key and not any(issubclass(kind, float | np.floating) for kind in kinds):
                counted.append(labels_of(column))
                yield counts_of(at, (name,), zip(counted[-1]))
        if len(counted) == len(columns) > 1:  # a real row among them always adds to one count
            hashes = np.fromiter(map(zlib.crc32, map(msgspec.json.encode, zip(*counted, strict=True))), np.int64)
            buckets = min(_MAX_BUCKETS, 16 << len(hashes).bit_length())
            yield Block((at, ".count(rows with this hash)"), np.bincount(hashes % buckets, minlength=buckets))

    def _key(self, table: Any, columns: Columns) -> tuple[str, ...]:
        """The key columns, which the first two tables at a place decide."""
        if table not in self._keys:
            if table not in self._first:
                if self._held > 2 * MAX_ENTRIES:  # tables that never came back
                    self._first, self._held = {}, 0
                self._first[table], self._held = columns, self._held + sum(map(len, columns.values()))
                return ()
            self._keys[table] = key_columns([self._first.pop(table), columns])
        return self._keys[table]


def bounded(numbers: np.ndarray) -> np.ndarray:
    """The numbers within `LARGEST`, and with 0 for NaN."""
    if numbers.size and not -LARGEST <= numbers.min() <= numbers.max() <= LARGEST:
        return np.nan_to_num(numbers.clip(-LARGEST, LARGEST))  # type: ignore[no-any-return]
    return numbers


def is_table(columns: Columns, rows: int) -> bool:
    """Whether the columns are long and hold plain cells, and are not just arrays that have one length."""
    lists = [column for column in columns.values() if type(column) is list]
    arrays = [column for column in columns.values() if type(column) is not list]
    if len(next(iter(columns.values()))) < max(rows, len(columns)) or any(each.ndim > 1 for each in arrays):
        return False
    nested = (cell for column in lists if {list, dict, np.ndarray} & set(map(type, column)) for cell in column)
    return not any(type(cell) in (list, dict, np.ndarray) and tag_of(cell) != FLOAT_TAG for cell in nested)


def labels_of(column: Any) -> list[Any]:
    cells = as_list(column)
    kinds = set(map(type, cells))
    if kinds <= _NUMBERS or (kinds == {str} and max(map(len, cells)) <= _LONG_TEXT):
        return cells
    return [str(cell)[:_LONG_TEXT] if type(cell) in (str, dict) else cell for cell in cells]


def floats_of(cells: Any) -> np.ndarray:
    kinds = set() if type(cells) is np.ndarray else set(map(type, cells))
    if kinds <= {float, bool}:
        return np.asarray(cells, float)
    if kinds == {str} and not any(map(_SPELLS_A_NUMBER.match, cells)):
        return np.full(len(cells), np.nan)
    return np.array(list(map(_float, cells)))


def _float(cell: Tree) -> float:
    try:
        return float(cell[FLOAT_TAG] if type(cell) is dict else cell)
    except (TypeError, ValueError):
        return np.nan
    except OverflowError:
        return np.inf if cell > 0 else -np.inf


def _totals(at: str, numbers: np.ndarray) -> Iterator[Block]:
    """What the order of rows does not change, for an array that is one column or a few."""
    if numbers.ndim <= 2 and len(numbers) >= numbers.size // len(numbers):
        columns = bounded(np.asarray(numbers.T, float, order="C"))
        for name, total in (("mean", np.mean), ("max", np.max), ("min", np.min)):
            yield Block((at, f".{name}()"), np.asarray(total(columns, axis=-1)))


def _membership(at: str, labels: list[Any], columns: tuple[str, ...] = ()) -> Iterator[Block]:
    """Which keys or groups there are, and in what order."""
    yield Block((at, ".present"), np.ones(len(labels)), labels, columns, blank=0)
    yield Block((at, ".position"), np.arange(float(len(labels))), labels, columns)


def counts_of(at: str, columns: tuple[str, ...], rows: Iterable[Any], limit: int = _MAX_LABELS) -> Block:
    """How many rows hold each combination of values in these columns."""
    counts = collections.Counter(rows)
    numbers = np.array(list(counts.values()), float)
    return Block((at, f".count({', '.join(columns)})"), numbers, list(counts), columns, limit, blank=0)
