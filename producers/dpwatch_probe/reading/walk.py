"""Lists the places that a sample's outputs have. It guides what is read later, and may depend on the whole sample."""

import itertools
import math
from typing import Any

import numpy as np

from dpwatch_probe.reading import tabular, texts
from dpwatch_probe.reading.cells import GLANCE, Cells
from dpwatch_probe.reading.kinds import BOOLEAN, KIND, LIST, NUMBER, TABLE, TEXT, number_of
from dpwatch_probe.reading.levels import ArrayLevel, Index, some_of_each
from dpwatch_probe.reading.measures import Reading
from dpwatch_probe.reading.numeric import Floats, Indices
from dpwatch_probe.reading.paths import Axis, Path, Row, path_at, size_of, steps_of

MAX_PLACES = 32_768  # 64 KiB of JSON holds no more
_MAX_CELLS = 30_000_000  # of places times rows, which bounds the memory
_SPARSE_CELLS = 2_000_000  # and of those, where most would be empty
_MAX_OTHERS = 512
_MAX_GRIDS = 1024
_MAX_KEY_CHARS = 200
_GLANCE_ROWS = 1000  # that are looked at, in all, to find a table's key
_COMPARED, _REPEATED = 100_000, 4  # rows that are sorted to find those that repeat, and how often they must
_PAIRED = 8  # columns with few values that are counted in pairs
_FEW = 16  # entries with parts of their own that are visited one by one; more are taken to be alike
_MANY_ROWS = 32  # from this many up, rows with no key are also counted, whatever their order
_MAX_CROWDS = 16  # in one output: each is slow to read, and a forest has hundreds
_NUMERIC = {NUMBER, BOOLEAN, KIND["nan"], KIND["inf"], KIND["-inf"]}
_NESTED = {LIST, TABLE, TEXT, KIND["bytes"]}


class Walk:
    """The places of the outputs in `top`, each of which was seen `weights[side]` times.

    Rows of a table are places by their key, and parts of a text by what it spells.
    """

    def __init__(self, top: Cells, weights: Floats) -> None:
        self.grids: list[tuple[tuple[Axis, ...], Reading]] = []
        """Places that hold numbers."""
        self.others: list[Path] = []
        """Places that hold texts or tags."""
        self.orders: list[tuple[Path, Reading]] = []
        """What gives an order of keys or rows."""
        self._top, self._weights, self._crowds = top, weights, 0
        self._room = min(MAX_PLACES, _MAX_CELLS // max(top.size, 1))
        self._visit(())

    def _visit(self, axes: tuple[Axis, ...], skipped: tuple[str, ...] = ()) -> None:
        """Note the places of a grid and go into them, but for the `skipped` columns."""
        cells = self._top.grid(axes)
        written = cells.glance(TEXT) if TEXT in cells.present else []
        quoted = not cells.holds_bits and any(not math.isnan(number_of(text)) for text in written)
        if axes and (quoted or cells.present & _NUMERIC):
            self._add(axes, "value")
        if axes and (odd := cells.present - _NUMERIC - {LIST, TABLE, KIND["missing"]} - ({TEXT} if quoted else set())):
            found = np.flatnonzero(cells.among(*odd).reshape(self._top.size, -1).any(axis=0))
            self.others += [path_at(axes, each) for each in found[: _MAX_OTHERS - len(self.others)].tolist()]
        inside = [texts.opened(text) for text in written] if not quoted else []
        sentences = [text for text in inside if type(text) is str]
        if len(sentences) < len(inside) or KIND["bytes"] in cells.present:
            cells = cells.opened
        labels = all(map(texts.is_label, sentences))
        if 2 * len(set(map(texts.skeleton, sentences))) <= len(set(sentences)) > 0 and not labels:
            self._visit((*axes, (texts.NUMBERS,)))
        if cells.present & {LIST, TABLE} and not self._as_table(axes, cells):
            if LIST in cells.present:
                self._into(axes, int(cells.lengths[cells.kinds == LIST].max()), skipped)
            if TABLE in cells.present:
                self._by_name(axes, cells, skipped)

    def _add(self, axes: tuple[Axis, ...], reading: Reading) -> None:
        if size_of(axes) <= self._room and len(self.grids) < _MAX_GRIDS:
            self.grids.append((axes, reading))
            self._room -= size_of(axes)

    def _into(self, axes: tuple[Axis, ...], axis: Axis, skipped: tuple[str, ...] = ()) -> None:
        """Plain entries are visited together, and so are many nested ones."""
        if skipped:
            axis = tuple(step for step in steps_of(axis) if str(step) not in skipped)
        if not (axis := self._fitting(axes, axis)):
            return
        cells, steps = self._top.grid((*axes, axis)), steps_of(axis)
        if not cells.present & _NESTED:
            self._visit((*axes, axis))
            return
        nested: Any = cells.among(*_NESTED).reshape(-1, len(steps)).any(axis=0)
        inner = tuple(itertools.compress(steps, nested))
        if plain := tuple(itertools.compress(steps, ~nested)):
            self._visit((*axes, plain))
        for each in [(step,) for step in inner] if len(inner) <= _FEW else [inner if plain else axis]:
            self._visit((*axes, each))

    def _fitting(self, axes: tuple[Axis, ...], axis: Axis) -> Axis:
        most = self._room // size_of(axes) if len(self.grids) < _MAX_GRIDS else 0
        cells = self._top.grid(axes).opened
        most = min(most, max(_SPARSE_CELLS, 4 * cells.level.below.size) // cells.size)
        return min(axis, most) if isinstance(axis, int) else axis[:most]

    def _by_name(self, axes: tuple[Axis, ...], cells: Cells, skipped: tuple[str, ...]) -> None:
        alike = cells.level.columns
        labels, moving = (list(map(str, alike)), False) if alike else _labels(cells, TABLE, cells.level.names)
        names = tuple(name for name in labels if len(name) <= _MAX_KEY_CHARS)
        self._into(axes, names, skipped)
        if moving and (names := self._fitting(axes, names)):  # type: ignore[assignment]
            self._add((*axes, names), "position")
            self.orders.append((path_at(axes, 0), "order"))

    def _as_table(self, axes: tuple[Axis, ...], cells: Cells) -> bool:
        """Note what the cells have as tables, and say whether that makes the order of their entries no guide."""
        below, longest = cells.level.below, int(cells.lengths.max())
        flat = below.present <= _NUMERIC
        if longest < _MANY_ROWS and (isinstance(below, ArrayLevel) or (flat and (cells.lengths == longest).all())):
            return False
        some = cells.glance(LIST, TABLE, most=min(GLANCE, max(4, _GLANCE_ROWS // max(longest, 1))))
        if longest < _MANY_ROWS and (cells.lengths == longest).all() and all(map(_is_vector, some)):
            return False
        sample = [columns for columns in map(tabular.columns_of, some) if columns]
        if 2 * len(sample) < len(some) or not sample:
            return False
        rows = sum(len(next(iter(columns.values()))) for columns in sample) / len(sample)
        key = tabular.key_columns(sample)
        by_text = any(type(cell) is str for name in key for cell in sample[0].get(name, ()))
        if key and self._by_key(axes, cells.rows, key, MAX_PLACES if by_text else 3 * rows):
            return by_text and key != (tabular.VALUE,)
        crowd = rows >= _MANY_ROWS or (rows > 1 and TEXT in below.present and LIST in cells.present)
        if crowd and self._crowds < _MAX_CROWDS:
            self._crowds += 1
            self._unkeyed(axes, cells.rows, sample[0])
        return False

    def _by_key(self, axes: tuple[Axis, ...], cells: Cells, key: tuple[str, ...], most: float) -> bool:
        labels, moving = _labels(cells, LIST, cells.groups(key))
        if len(labels) > most or not (rows := self._fitting(axes, _rows(key, labels))):
            return False
        self._add((*axes, rows), "count")
        if key != (tabular.VALUE,):
            self._visit((*axes, rows), skipped=key)
        if moving:
            self._add((*axes, rows), "position")
            self.orders.append(((*path_at(axes, 0), Row(), key[0]), "value"))
        return True

    def _unkeyed(self, axes: tuple[Axis, ...], cells: Cells, example: tabular.Columns) -> None:
        """The total and the extremes of each column, and the rows counted by each value, by pairs, and whole."""
        names = [name for name in example if len(name) <= _MAX_KEY_CHARS][:GLANCE]
        numeric = tuple(name for name in names if not all(math.isnan(number_of(cell)) for cell in example[name]))
        if numeric and axes + (numeric,) != ((tabular.VALUE,),):  # noqa: RUF005
            columns = axes if numeric == (tabular.VALUE,) else (*axes, (Row(),), numeric)
            for reading in ("sum", "max", "min"):
                self._add(columns, reading)
        every = int(cells.lengths.sum()) // _COMPARED + 1
        owners, positions = Cells(cells.level, cells.index[::every]).entries(LIST)
        weights = self._weights[:, owners * every * self._top.size // cells.size]
        below = cells.level.below
        if every > 1:
            below, positions = below.part(positions), np.arange(len(positions))
        sizes = {name: int(below.codes((name,)).max(initial=0)) + 1 for name in names}
        few = [name for name in names if 1 < sizes[name] <= _FEW][:_PAIRED]
        flags = numeric == (tabular.VALUE,) and sizes[tabular.VALUE] <= 2  # their sum says it all
        for key in dict.fromkeys(
            [*zip(names), *itertools.combinations(few, 2), tuple(names)] if names and not flags else ()
        ):
            labels = below.labels(key, positions[_worth_counting(below.codes(key)[positions], weights)])
            if rows := self._fitting(axes, _rows(key, sorted(labels, key=repr))):
                self._add((*axes, rows), "count")


def _worth_counting(codes: Indices, weights: Floats) -> Indices:
    """A row for each label, if they are few and come back. Else for those that one side repeats most, as real rows."""
    x, x_prime = (np.bincount(codes, side) for side in weights)
    kept = np.flatnonzero(x + x_prime)
    if len(kept) > min(_MAX_OTHERS, max(GLANCE, weights.sum() / 2)):
        kept = np.flatnonzero(x + x_prime >= _REPEATED)
        kept = kept[np.argsort(-((x - x_prime)[kept] ** 2) / (x + x_prime)[kept], kind="stable")[:_FEW]]
    return some_of_each(codes)[kept]


def _is_vector(value: Any) -> bool:
    """Whether a list holds floats alone. Its entries are then measurements and name no group, even if they repeat."""
    return type(value) is list and set(map(type, value)) == {float}


def _labels(cells: Cells, kind: int, index: Index) -> tuple[list[Any], bool]:
    """The labels of these cells' entries, the commonest first, and whether they come in more than one order."""
    owners, positions = cells.entries(kind)
    codes, offsets = index.codes(positions), positions - cells.starts[owners]
    counts = np.bincount(codes, minlength=len(index.labels))
    usual = (np.bincount(codes, offsets, len(counts)) / np.maximum(counts, 1))[codes]
    moving = ((usual[1:] <= usual[:-1]) & (offsets[1:] > 0)).any()
    kept = np.flatnonzero(counts > (np.count_nonzero(counts) > GLANCE))  # among many, one seen once is an id
    kept = kept[np.argsort(-counts[kept], kind="stable")]
    return [index.labels[code] for code in kept.tolist()], bool(moving)


def _rows(columns: tuple[str, ...], labels: list[Any]) -> tuple[Row, ...]:
    return tuple(Row(zip(columns, label, strict=True)) for label in labels if all(map(tabular.is_label, label)))
