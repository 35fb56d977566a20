"""A job's tables in memory, which are frames, NumPy's records, dicts of columns or lists of rows."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe import frames
from dpwatch_probe.canaries.design import CanaryError
from dpwatch_probe.canaries.planting import Coded, Piece, Planting, joined
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.traits import Sample

_SAMPLE_ROWS = 1000
_MOST_PARTS, _FIRST_PARTS = 32, 8  # a nested column with more parts is read by its first few, its size and its text


def sample_of(x: Any, rows: int | None = _SAMPLE_ROWS) -> Sample:
    """Raises `CanaryError` unless `x` is a table with named columns and a row."""
    dtypes = {}
    if frames.is_frame(x):
        columns = frames.columns(frames.head(x, rows))
        cells = {name: frames.cells(column) for name, column in columns.items()}
        dtypes = {name: frames.dtype_of(column) for name, column in columns.items()}
    elif columns := _arrays(x):
        cells = {name: list(column[:rows]) for name, column in columns.items()}
        dtypes = {name: getattr(column, "dtype", "") for name, column in columns.items()}
    else:
        cells = _by_column([_fields(row) or {} for row in x[:rows]] if isinstance(x, list | tuple) else [])
    if not cells or not all(isinstance(name, str) and column for name, column in cells.items()):
        raise CanaryError("canaries need a table with named columns and a row, such as a DataFrame or a list of dicts")
    plain = {name: list(map(_plain, column)) for name, column in cells.items()}
    return Sample(plain, {name: str(dtype) for name, dtype in dtypes.items()})


def input_columns(x: Any) -> dict[str, Callable[[], Any]]:
    """For each column of a job's input, which is not lazy, a function that reads it."""
    if frames.is_frame(x):
        return {name: functools.partial(frames.array, column) for name, column in frames.columns(x).items()}
    if arrays := _arrays(x):
        return {name: functools.partial(arrays.get, name) for name in arrays}

    def read(name: str) -> list[Any]:
        return [(_fields(row) or {}).get(name) for row in x]

    return {name: functools.partial(read, name) for name in (sample_of(x).cells if len(x) else ())}


def as_piece(x: Any) -> Piece:
    cells = sample_of(x, None).cells
    return {name: Coded(column, np.arange(len(column))) for name, column in cells.items()}


def on_rows(valid: Callable[[Any], object], x: Any) -> Callable[[list[dict[str, Any]]], object]:
    """A function of a table like `x`, as a function of its rows."""
    return lambda rows: valid(extended(x, [as_piece(rows)], keep=False))


def planted(table: Any, planting: Planting) -> Any:
    """A copy of a job's input, with the canaries' rows at the end."""
    planting.check_input(columns := input_columns(eager := frames.collected(table)))
    whole = extended(eager, ({name: piece[name] for name in columns} for piece in planting.rows()))
    return whole if eager is table else whole.lazy()


def extended(x: Any, pieces: Iterable[Piece], *, keep: bool = True) -> Any:
    """A new table of the type and dtypes of `x`, with its rows if `keep`, and then the pieces, in their columns."""
    rows = joined(pieces)
    try:
        return _extended(x, rows, None if keep else 0)
    except Exception as error:  # each library has its own, and its message may quote a real row
        raise CanaryError(
            f"the input's columns cannot hold the canaries' values ({type(error).__name__}); "
            "a column with `missing = true` needs floats or a nullable type, and a group must take new values"
        ) from None


def _extended(x: Any, rows: Piece, kept: int | None) -> Any:
    if frames.is_frame(x):
        old = frames.columns(head := frames.head(x, kept))
        frame = frames.frame_like(x, {name: frames.appended(old[name], *column) for name, column in rows.items()})
        return frames.with_index(frame, x, len(head)) if len(rows) == len(old) else frame
    if arrays := _arrays(x):
        own = {name: _plain_column(arrays[name][:kept], column) for name, column in rows.items()}
        return own if isinstance(x, Mapping) else as_records(own)
    records: Any = (dict(zip(rows, row, strict=True)) for row in zip(*map(Coded.cells, rows.values()), strict=True))
    if isinstance(x[0], Mapping):  # copies, as a job may change its rows
        return type(x)(itertools.chain(map(dict, x[:kept]), records))
    whole = rows.keys() == (_fields(x[0]) or {}).keys()
    return type(x)(itertools.chain(x[:kept], (type(x[0])(**row) if whole else row for row in records)))


def as_records(columns: Mapping[str, Any]) -> NDArray[Any]:
    """A structured array."""
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    return np.rec.fromarrays(arrays.values(), [(name, array.dtype) for name, array in arrays.items()]).view(np.ndarray)


def _plain_column(old: Any, new: Coded) -> Any:
    if not isinstance(old, np.ndarray):
        return [*old, *new.cells()]
    if old.dtype == object:
        return np.concatenate([old, np.fromiter(new.values, object)[new.codes]])
    return np.concatenate([old, np.array(new.values, "U" if old.dtype.kind == "U" else old.dtype)[new.codes]])


def traced(release: Any, traces: Traces) -> Traces:
    """Gives `traces` all that a reader could see in a release, or in the next rows of one."""
    release, group = frames.collected(release), traces.design.group
    if columns := columns_of(release, group):
        traces.add(_flattened(columns, traces))
    for name, entries in dictionaries_of(release, group).items():
        traces.add_dictionary(name, entries)
    return traces


def columns_of(release: Any, group: Sequence[str]) -> dict[str, Any]:
    """A release by column. It may also map each group to its numbers, or list such pairs, as PipelineDP does."""
    if own := frame_columns(release, group):
        return {name: frames.array(column) for name, column in own.items()}
    if arrays := column_arrays(release, group):
        return arrays
    if not (frames.is_frame(release) or isinstance(release, Mapping | list | tuple | set | frozenset | np.ndarray)):
        raise CanaryError(f"a release is a table, or a dict by group; this is a {type(release).__name__}")
    rows = release.items() if isinstance(release, Mapping) else release
    return _by_column([_record(row, group) for row in rows])


def frame_columns(release: Any, group: Sequence[str]) -> dict[str, Any]:
    """The levels of an index and then the columns, under distinct names. Empty unless it is a frame or a Series."""
    levels = frames.levels(release)
    if frames.is_frame(release):
        columns = frames.columns(release)
    else:
        columns = {"value" if release.name is None else release.name: release} if levels else {}
    counting = [level.dtype.kind in "iu" and frames.is_frame(release) for level in levels]
    names = [level.name for level in levels]
    if names == [None] * len(group) and not all(counting) and not set(group) & set(columns):
        names = list(group)
    # Row numbers are named as Arrow names them.
    unnamed = [f"__index_level_{at}__" if level.dtype.kind in "iu" else "index" for at, level in enumerate(levels)]
    names = [other if name is None else name for name, other in zip(names, unnamed, strict=True)]
    return dict(
        zip(frames.distinct([str(name) for name in (*names, *columns)]), [*levels, *columns.values()], strict=True)
    )


def column_arrays(release: Any, group: Sequence[str]) -> dict[str, Any]:
    """The columns of NumPy's records or of a dict of columns. Empty for a dict by group, or anything else."""
    arrays = _arrays(release)
    return arrays if not isinstance(release, Mapping) or group[0] in arrays else {}


def dictionaries_of(release: Any, group: Sequence[str]) -> dict[str, list[Any]]:
    """The entries of each categorical column and level, whether or not a row uses them."""
    columns, of_levels = frame_columns(release, group), frames.dictionaries(release)
    listed = [*of_levels, *map(frames.dictionary, list(columns.values())[len(of_levels) :])]
    return {name: entries for name, entries in zip(columns, listed, strict=True) if entries}


def _flattened(columns: dict[str, Any], traces: Traces) -> dict[str, Any]:
    """With a column for each part of a nested one, named by its path. Only the canaries' cells are taken apart."""
    spelled = Traces(traces.design, traces.naming, []).needed(columns)
    keys = [spelled[name] for name in traces.design.group]
    if not (boxed := [name for name, column in columns.items() if name not in keys and not _is_flat(column)]):
        return columns
    own = np.flatnonzero(traces.naming.find(columns[spelled[traces.design.mark]]) >= 0).tolist()
    flat = {name: [(name, column)] for name, column in columns.items()}
    for name in boxed:
        cells = [columns[name][place] for place in own]
        if not any(map(_is_nested, dict(zip(map(type, cells), cells, strict=True)).values())):
            continue
        rows = [_flat(cell, name) for cell in cells]
        paths = list(dict.fromkeys(itertools.chain(*rows)))
        if len(paths) > _MOST_PARTS:
            rows = [row | {f"{name}.size": len(row), name: str(row)} for row in rows]
            paths = list(dict.fromkeys([*paths[:_FIRST_PARTS], f"{name}.size", name]))
        flat[name] = [(path, np.full(len(columns[name]), None)) for path in paths]
        for path, column in flat[name]:
            column[own] = np.fromiter((row.get(path) for row in rows), object, len(rows))
    parts = list(itertools.chain(*flat.values()))
    return dict(zip(frames.distinct([name for name, _ in parts]), (column for _, column in parts), strict=True))


def _is_flat(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind not in "OV"


def _is_nested(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0 or _fields(cell) is not None


def _record(row: Any, group: Sequence[str]) -> dict[str, Any]:
    """A row with named fields; or a group alone; or its parts, together or apart, and then its numbers."""
    if (fields := _fields(row)) is not None:
        return _flat(fields, "")
    parts = list(row) if isinstance(row, tuple | list) else [row]
    if parts and isinstance(parts[0], tuple | list):
        parts = [*parts[0], *parts[1:]]
    rest = parts[len(group) :]
    return _flat(rest[0] if len(rest) == 1 else rest, "") | dict(zip(group, parts, strict=False))


def _flat(value: Any, name: str) -> dict[str, Any]:
    if not _is_nested(value):
        return {name or "value": value}
    if (fields := _fields(value)) is None:
        fields = dict(enumerate(value))
    if not name and all(type(key) is str and type(cell) in (str, int, float) for key, cell in fields.items()):
        return dict(fields)
    inner = (_flat(cell, f"{name}.{key}" if name else str(key)) for key, cell in fields.items())
    return {path: cell for cells in inner for path, cell in cells.items()}


def _fields(row: Any) -> Mapping[Any, Any] | None:
    if isinstance(row, Mapping):
        return row
    if isinstance(row, np.void) and row.dtype.names:
        return {name: row[name] for name in row.dtype.names}
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    return dict(zip(row._fields, row, strict=True)) if hasattr(row, "_fields") else None


def _by_column(records: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    return {name: [record.get(name) for record in records] for name in dict.fromkeys(itertools.chain(*records))}


def _arrays(x: Any) -> dict[str, Any]:
    """The columns of a structured array, or of a dict of equally long columns."""
    if isinstance(x, np.ndarray):
        return {name: x[name] for name in x.dtype.names or ()}
    if isinstance(x, Mapping) and all(isinstance(column, list | tuple | np.ndarray) for column in x.values()):
        return dict(x) if len(set(map(len, x.values()))) == 1 else {}
    return {}


def _plain(cell: Any) -> Any:
    return cell.tolist() if isinstance(cell, np.number | np.bool_ | np.str_ | np.ndarray) else cell
