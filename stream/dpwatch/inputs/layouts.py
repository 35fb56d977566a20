"""Reads any kind of input as rows of cells, and builds inputs of the same type and dtypes from other rows."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpwatch.inputs.cell_types import CellType, Opaque, Row, Rows, from_cell, to_cell, type_of_cells, type_of_dtype
from dpwatch.inputs.nesting import array_like, leaves, like, mapped
from dpwatch.names import label, spelled_as
from dpwatch_probe import frames


class Column(NamedTuple):
    """`names` are what a config may call it, the most exact first. A list of entries has one column, with none."""

    names: tuple[str, ...]
    type: CellType
    is_label: bool = False
    """Part of what follows X in an (X, y) input."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """`build` returns an input that shares nothing mutable with any other."""

    columns: tuple[Column, ...]
    rows: Rows
    build: Callable[[Rows], Any]
    single: bool = False
    """The input is one value or one record, so it has no rows to add or remove."""

    columnar: bool = False
    """It is made of arrays, which are quicker to copy than to build. Lists are not."""

    def maker(self, rows: Rows) -> Callable[[], Any]:
        """A function that returns this input afresh."""
        if self.columnar:
            return functools.partial(copy.deepcopy, self.build(rows))
        return functools.partial(self.build, rows)

    def title(self, index: int) -> str:
        """What a column is called in messages: a name of its own, or else its index."""
        own = (name for name in self.columns[index].names if self.find(name) == [index])
        return label(next(own, str(index)))

    def place(self, row: int, index: int) -> str:
        """What one cell is called in a pair's name."""
        steps = [str(row)] * (not self.single) + list(self.columns[index].names[:1])
        return "entry " + ".".join(steps) if steps else "x"

    def find(self, name: str | int) -> list[int]:
        """The columns with this name, or else the one with this index."""
        if named := self._named.get(str(name)) or self._named.get(spelled_as([str(name)], self._named)[0]):
            return named
        width = len(self.columns) * bool(self.columns[0].names)
        return [index for index in range(width) if str(name) in (str(index), str(index - width))]

    @functools.cached_property
    def _named(self) -> dict[str, list[int]]:
        named: dict[str, list[int]] = {}
        for index, column in enumerate(self.columns):
            for name in column.names:
                named.setdefault(name, []).append(index)
        return named


def layout_of(x: Any) -> Layout:
    if frames.library_of(x):
        return _frame(x) if frames.is_frame(x) else _column(x)
    if isinstance(x, np.ndarray) and x.ndim:
        return _structured(x) if x.dtype.names else _array(x)
    if is_features_and_labels(x):
        return _joined(dict(zip(("X", "y", "weights"), x, strict=False)), lambda parts: tuple(parts.values()))
    record = x._asdict() if hasattr(x, "_asdict") else x
    if isinstance(record, Mapping) and _equally_long(list(record.values())):
        return _joined(record, lambda parts: like(x, parts.values()))
    return _sequence(x) if isinstance(record, list | tuple) else _single(x)


def exact_layout(x: Any, moves: bool) -> Layout:
    """For an x that needs no columns, and may be ragged. Each number that `moves` is a cell, or else each row is."""
    if isinstance(x, np.ndarray) and x.ndim and (x.ndim < 3 or not moves):
        return _array(x)
    if not isinstance(x, list | tuple) or hasattr(x, "_fields"):
        return _single(x) if moves else layout_of(x)
    flat = len(set(map(type, x))) == 1 and np.isscalar(x[0])
    return _single(x) if moves and not flat else _sequence(x, split=flat)


def _single(x: Any) -> Layout:
    one = _sequence([x])
    return Layout(one.columns, one.rows, lambda rows: one.build(rows)[0], single=True)


def is_features_and_labels(x: Any) -> bool:
    """Whether `x` is (X, y) or (X, y, weights). A tuple of flat lists is so many rows."""
    if type(x) is not tuple or len(x) not in (2, 3) or not _equally_long(x):
        return False
    if hasattr(x[0], "shape"):
        return len(x) == 2 or len(x[0].shape) > np.ndim(x[1])
    return _is_sequence(x[0][0]) and not _is_sequence(x[1][0])


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))


def _equally_long(parts: Sequence[Any]) -> bool:
    return all(map(_is_sequence, parts)) and len(set(map(len, parts))) == 1 and len(parts[0]) > 0


def _by_column(rows: Rows, width: int) -> list[Sequence[Any]]:
    return list(zip(*rows, strict=True)) if rows else [()] * width


def _sequence(x: list[Any] | tuple[Any, ...], split: bool = True) -> Layout:
    """Rows that all have one shape are split into cells; any others are kept whole."""
    flat = [dict(leaves(item)) for item in x] if split else []
    if not (flat and flat[0] and all(row.keys() == flat[0].keys() for row in flat)):
        flat, split = [{(): (item, None)} for item in x], False
    paths = list(flat[0]) if flat else [()]
    rows = tuple(tuple([to_cell(row[path][0]) for path in paths]) for row in flat)
    dtypes = [_common({row[path][1] for row in flat if row[path][0] is not None}) for path in paths]
    columns = tuple(
        Column(
            tuple(dict.fromkeys([".".join(map(str, path)), str(path[0])])) if path else (),
            type_of_cells(cells) if dtype is None else type_of_dtype(dtype, cells),
        )
        for path, dtype, cells in zip(paths, dtypes, _by_column(rows, len(paths)), strict=True)
    )
    if split:  # a whole number beside floats is a float in both inputs, so that moving it changes no type
        floats = [column.type.kind == "float" for column in columns]
        rows = tuple(
            tuple([float(c) if f and type(c) is int else c for c, f in zip(row, floats, strict=True)]) for row in rows
        )
    container, first = type(x), x[0] if split else None
    plain = all(dtype is None for dtype in dtypes) and not any(type(cell) is Opaque for row in rows for cell in row)
    if plain and paths == [()]:
        return Layout(columns, rows, lambda rows: container(itertools.chain.from_iterable(rows)))
    if plain and type(first) in (list, tuple) and paths == [(index,) for index in range(len(x[0]))]:
        return Layout(columns, rows, lambda rows: container(map(type(x[0]), rows)))
    if plain and type(first) is dict and paths == [(key,) for key in first]:
        return Layout(columns, rows, lambda rows: container([dict(zip(first, row, strict=False)) for row in rows]))

    def filled(row: Row) -> Any:
        return mapped(first, functools.partial(_leaf, zip(row, dtypes, strict=True)))

    return Layout(columns, rows, lambda rows: container(map(filled, rows)))


def _common(dtypes: set[Any]) -> Any:
    """The dtype that holds them all; None where there are plain Python values, or numbers beside texts."""
    known = [dtype for dtype in dtypes if dtype is not None]
    agree = len(known) == len(dtypes) and (len(known) == 1 or all(dtype.kind in "iuf" for dtype in known))
    return np.result_type(*known) if known and agree else None


def _leaf(cells: Iterator[tuple[Any, Any]], template: Any) -> Any:
    """The next cell, or an array of the next few. Each comes with its column's dtype."""
    if isinstance(template, np.ndarray):
        own = list(itertools.islice(cells, template.size))
        dtype = next((dtype for _, dtype in own if dtype is not None), template.dtype)
        return array_like(template, (cell for cell, _ in own), template.shape, dtype)
    cell, dtype = next(cells)
    return from_cell(cell) if cell is None or dtype is None else dtype.type(cell)


def _array(x: np.ndarray[Any, Any]) -> Layout:
    width, masked = math.prod(x.shape[1:]), np.ma.isMaskedArray(x)
    rows = tuple(tuple(map(to_cell, row)) for row in (x if masked else np.asarray(x)).reshape(len(x), width))
    columns = tuple(
        Column((str(index),) * (x.ndim > 1), dataclasses.replace(type_of_dtype(x.dtype, cells), masked=masked))
        for index, cells in enumerate(_by_column(rows, width))
    )

    def build(rows: Rows) -> Any:
        return array_like(x, itertools.chain.from_iterable(rows), (len(rows), *x.shape[1:]), x.dtype)

    return Layout(columns, rows, build, columnar=not x.dtype.hasobject)


def _structured(x: np.ndarray[Any, Any]) -> Layout:
    def assemble(parts: dict[Any, Any]) -> Any:
        size = len(next(iter(parts.values())))
        array: Any = np.ma.empty(size, x.dtype) if np.ma.isMaskedArray(x) else np.empty_like(x, shape=size)
        for name, part in parts.items():
            array[name] = part
        return array

    return _joined({name: x[name] for name in x.dtype.names or ()}, assemble)


def _joined(parts: Mapping[Any, Any], assemble: Callable[[dict[Any, Any]], Any]) -> Layout:
    """Equally long parts side by side. A part's name stands for all its columns."""
    layouts = {name: layout_of(part) for name, part in parts.items()}
    ends = list(itertools.accumulate((len(layout.columns) for layout in layouts.values()), initial=0))
    labels = list(parts)[:2] == ["X", "y"]
    columns = tuple(
        Column((*(own for own in column.names if not own.isdigit()), str(name)), column.type, labels and name != "X")
        for name, layout in layouts.items()
        for column in layout.columns
    )

    def build(rows: Rows) -> Any:
        spans = zip(layouts.items(), itertools.pairwise(ends), strict=True)
        cells = _by_column(rows, len(columns))
        return assemble({name: part.build(tuple(zip(*cells[a:b], strict=True))) for (name, part), (a, b) in spans})

    rows = zip(*(layout.rows for layout in layouts.values()), strict=True)
    columnar = all(layout.columnar for layout in layouts.values())
    return Layout(columns, tuple(sum(pieces, ()) for pieces in rows), build, columnar=columnar)


def _frame(x: Any) -> Layout:
    """Rows are numbered afresh: an index is not part of a row."""
    columns = frames.columns(eager := frames.collected(x))
    if len(set(frames.names(eager))) < len(columns):
        raise ValueError("two columns of x have the same name")
    if any(level.name for level in frames.levels(x)):
        raise ValueError("x has a named index, which is not part of its rows; make it a column with reset_index()")
    return _joined(columns, functools.partial(frames.frame_like, x))


def _column(x: Any) -> Layout:
    dtype = frames.dtype_of(x)
    blank = math.nan if getattr(dtype, "kind", "") == "f" else None
    cells = [blank if value is None else to_cell(value) for value in frames.cells(x)]
    if isinstance(dtype, np.dtype):
        kind = type_of_dtype(dtype, cells)
    elif (entries := frames.dictionary(x)) is not None:
        choices = tuple(map(to_cell, entries))
        kind = dataclasses.replace(type_of_cells(choices), name="category", choices=choices)
    else:
        kind = type_of_dtype(frames.number_dtype(x), cells)
        kind = dataclasses.replace(kind, name=str(dtype), nullable=True)

    def build(rows: Rows) -> Any:
        return frames.column_like(x, [from_cell(row[0]) for row in rows])

    flat = not any(type(cell) is Opaque for cell in cells)
    return Layout((Column((), kind),), tuple((cell,) for cell in cells), build, columnar=flat)
