"""Reads any kind of input as rows of cells, and builds inputs of the same type and dtypes from other rows."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpwatch.inputs.cell_types import (
    CellType,
    Opaque,
    Rows,
    from_cell,
    is_missing,
    to_cell,
    type_of_cells,
    type_of_dtype,
)
from dpwatch.names import label, spelled_as

_ANY = np.dtype(object)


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

    def find(self, name: str | int) -> list[int]:
        """The columns with this name, or else the one with this index."""
        if named := self._named.get(str(name)) or self._named.get(*spelled_as([str(name)], self._named)):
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
    library = type(x).__module__.partition(".")[0]
    if library == "pandas" and hasattr(x, "index"):
        return _pandas(x)
    if library == "polars":
        return _polars(x)
    if isinstance(x, np.ndarray) and x.ndim:
        return _structured(x) if x.dtype.names else _array(x)
    if is_features_and_labels(x):
        return _joined(dict(zip(("X", "y", "weights"), x, strict=False)), lambda parts: tuple(parts.values()))
    if isinstance(x, Mapping) and _equally_long(list(x.values())):
        return _joined(x, dict)
    if isinstance(x, list | tuple):
        return _sequence(x)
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


def _sequence(x: Sequence[Any]) -> Layout:
    """Rows that all have one shape are split into cells; any others are kept whole."""
    flat = [dict(_leaves(item)) for item in x]
    shaped = bool(flat and flat[0]) and all(leaves.keys() == flat[0].keys() for leaves in flat)
    paths = list(flat[0]) if shaped else [()]
    raw = [[leaves[path] for path in paths] for leaves in flat] if shaped else [[item] for item in x]
    rows = tuple(tuple(map(to_cell, row)) for row in raw)
    samples: list[Any] = raw[0] if raw else [None]
    columns = tuple(
        Column(
            tuple(dict.fromkeys([".".join(map(str, path)), str(path[0])])) if path else (),
            type_of_dtype(sample.dtype, cells) if _all_of(sample, column) else type_of_cells(cells),
        )
        for path, sample, cells, column in zip(
            paths, samples, _by_column(rows, len(paths)), _by_column(tuple(map(tuple, raw)), len(paths)), strict=True
        )
    )
    container = tuple if isinstance(x, tuple) else list
    plain = not any(isinstance(cell, np.generic | Opaque) for row in (samples, *rows) for cell in row)
    if plain and paths == [()]:
        return Layout(columns, rows, lambda rows: container(itertools.chain.from_iterable(rows)))
    if plain and type(x[0]) in (list, tuple) and max(map(len, paths)) == 1:
        return Layout(columns, rows, lambda rows: container(map(type(x[0]), rows)))
    if plain and type(x[0]) is dict and max(map(len, paths)) == 1:
        keys = list(x[0])
        return Layout(columns, rows, lambda rows: container([dict(zip(keys, row, strict=False)) for row in rows]))
    template = x[0] if shaped else None
    return Layout(columns, rows, lambda rows: container([_filled(template, iter(row)) for row in rows]))


def _all_of(sample: Any, values: Sequence[Any]) -> bool:
    return isinstance(sample, np.number) and all(type(value) is type(sample) for value in values)


def _leaves(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(value, Mapping):
        parts: Any = value.items()
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        parts = zip(value._fields, value, strict=True) if hasattr(value, "_fields") else enumerate(value)
    else:
        yield path, value
        return
    for step, part in parts:
        yield from _leaves(part, (*path, step))


def _filled(template: Any, cells: Iterator[Any]) -> Any:
    """A value shaped and typed like `template`, with these leaves."""
    if isinstance(template, Mapping):
        return {key: _filled(part, cells) for key, part in template.items()}
    if isinstance(template, np.ndarray) and template.ndim:
        return np.array([_filled(part, cells) for part in template], template.dtype)
    if isinstance(template, list | tuple):
        return getattr(template, "_make", type(template))([_filled(part, cells) for part in template])
    cell = from_cell(next(cells))
    typed = isinstance(template, np.generic) and type(cell) is type(template.item())
    return type(template)(cell) if typed else cell


def _array(x: np.ndarray[Any, Any]) -> Layout:
    width = math.prod(x.shape[1:])
    rows = tuple(tuple(map(to_cell, row)) for row in x.reshape(len(x), width))
    columns = tuple(
        Column((str(index),) * (x.ndim > 1), type_of_dtype(x.dtype, cells))
        for index, cells in enumerate(_by_column(rows, width))
    )

    def build(rows: Rows) -> Any:
        cells = itertools.chain.from_iterable(rows)
        if x.dtype.kind == "U":  # a declared value may be longer than any in x
            array = np.array(list(cells), str)
            array = array.astype(np.promote_types(array.dtype, x.dtype))
        else:
            array = np.fromiter(map(from_cell, cells) if x.dtype.hasobject else cells, x.dtype, len(rows) * width)
        return array.reshape(len(rows), *x.shape[1:])

    return Layout(columns, rows, build, columnar=not x.dtype.hasobject)


def _structured(x: np.ndarray[Any, Any]) -> Layout:
    def assemble(parts: dict[Any, Any]) -> Any:
        array = np.empty(len(next(iter(parts.values()))), x.dtype)
        for name, part in parts.items():
            array[name] = part
        return array

    return _joined({name: x[name] for name in x.dtype.names or ()}, assemble)


def _joined(
    parts: Mapping[Any, Any], assemble: Callable[[dict[Any, Any]], Any], read: Callable[[Any], Layout] = layout_of
) -> Layout:
    """Equally long parts side by side. A part's name stands for all its columns."""
    layouts = {name: read(part) for name, part in parts.items()}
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


def _series(cells: list[Any], kind: CellType, make: Callable[[list[Any]], Any]) -> Layout:
    rows = tuple((cell,) for cell in cells)
    flat = not any(type(cell) is Opaque for cell in cells)
    return Layout((Column((), kind),), rows, lambda rows: make([from_cell(row[0]) for row in rows]), columnar=flat)


def _pandas(x: Any) -> Layout:
    """Rows are numbered afresh: an index is not part of a row."""
    import pandas as pd

    if isinstance(x, pd.DataFrame):
        if not x.columns.is_unique:
            raise ValueError("two columns of x have the same name")
        if any(x.index.names):
            raise ValueError("x has a named index, which is not part of its rows; make it a column with reset_index()")
        return _joined(dict(x.items()), lambda parts: pd.DataFrame(parts, copy=False), _pandas)
    blank = math.nan if x.dtype.kind == "f" else None
    cells = [blank if absent else to_cell(value) for value, absent in zip(x.tolist(), x.isna(), strict=True)]
    if isinstance(x.dtype, np.dtype):
        kind = type_of_dtype(x.dtype, cells)
    elif isinstance(x.dtype, pd.CategoricalDtype):
        choices = tuple(map(to_cell, x.dtype.categories))
        kind = dataclasses.replace(type_of_cells(choices), name="category", choices=choices)
    else:
        kind = type_of_dtype(getattr(x.dtype, "numpy_dtype", _ANY) if x.dtype.kind in "iuf" else _ANY, cells)
        kind = dataclasses.replace(kind, name=str(x.dtype), nullable=True)
    return _series(cells, kind, lambda values: pd.Series(values, dtype=x.dtype, name=x.name))


def _polars(x: Any) -> Layout:
    import polars as pl

    if isinstance(x, pl.LazyFrame):
        eager = _polars(x.collect())
        return dataclasses.replace(eager, build=lambda rows: eager.build(rows).lazy())
    if isinstance(x, pl.DataFrame):
        return _joined(x.to_dict(), pl.DataFrame, _polars)
    cells = list(map(to_cell, x.to_list()))
    sized = x.dtype.is_float() or (x.dtype.is_integer() and x.dtype != pl.Int128)
    kind = type_of_dtype(np.dtype(str(x.dtype).lower()) if sized else _ANY, [c for c in cells if not is_missing(c)])
    choices = tuple(x.dtype.categories) if isinstance(x.dtype, pl.Enum) else None
    kind = dataclasses.replace(kind, name=str(x.dtype), nullable=True, choices=choices)
    return _series(cells, kind, lambda values: pl.Series(x.name, values, x.dtype))
