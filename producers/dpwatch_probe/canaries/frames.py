"""Tables in memory: pandas, Polars, Arrow, NumPy's records, dicts and lists. No library is imported before its use."""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.naming import Naming, are_canaries
from dpwatch_probe.canaries.planting import Coded, Piece, Planting, joined
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.traits import Sample

_SAMPLE_ROWS = 1000


def sample_of(x: Any, rows: int | None = _SAMPLE_ROWS) -> Sample:
    """Raises `CanaryError` unless `x` is a table with named columns and a row."""
    library, dtypes = _library(x), {}
    if library == "pandas" and x.ndim == 2:
        head = x.iloc[:rows]
        cells, dtypes = head.astype(object).where(head.notna(), None).to_dict("list"), dict(x.dtypes)
    elif library == "polars":
        head = x.lazy().slice(0, rows).collect()
        cells, dtypes = head.to_dict(as_series=False), head.schema
    elif library == "pyarrow":
        cells, dtypes = x.slice(0, rows).to_pydict(), {field.name: field.type for field in x.schema}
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
    """For each column of a job's input, a function that reads it."""
    library = _library(x)
    if library == "polars":
        names, read = x.lazy().collect_schema().names(), lambda name: x.lazy().select(name).collect()[name].to_numpy()
    elif library:
        names, read = x.column_names if library == "pyarrow" else x.columns, lambda name: x[name].to_numpy()
    elif arrays := _arrays(x):
        names, read = arrays, lambda name: arrays[name]
    else:
        names, read = sample_of(x).cells if len(x) else (), lambda name: [(_fields(row) or {}).get(name) for row in x]
    return {name: functools.partial(read, name) for name in names}


def as_piece(x: Any) -> Piece:
    cells = sample_of(x, None).cells
    return {name: Coded(column, np.arange(len(column))) for name, column in cells.items()}


def planted(table: Any, planting: Planting) -> Any:
    """A copy of a job's input, with the canaries' rows at the end."""
    planting.check_input(columns := input_columns(table))
    return extended(table, ({name: piece[name] for name in columns} for piece in planting.rows()))


def extended(x: Any, pieces: Iterable[Piece], *, keep: bool = True) -> Any:
    """A new table of the type and dtypes of `x`, with its rows if `keep`, and then the pieces, in their columns."""
    rows = joined(pieces)
    try:
        return _extended(x, rows, None if keep else 0)
    except Exception as error:  # each library has its own
        raise CanaryError(
            f"the input's columns cannot hold the canaries' values ({str(error)[:200]}); "
            "a column with `missing = true` needs floats or a nullable type, and a group must take new values"
        ) from None


def _extended(x: Any, rows: Piece, kept: int | None) -> Any:
    library = _library(x)
    module: Any = sys.modules.get(library)
    if library == "pandas":
        own = {name: _pandas_column(module, x[name].iloc[:kept], column) for name, column in rows.items()}
        return module.DataFrame(own, copy=False)
    if library == "polars":
        old = x.lazy().select(list(rows)).slice(0, kept).collect()
        new = [module.Series(name, values, old.schema[name]).gather(codes) for name, (values, codes) in rows.items()]
        whole = module.concat([old, module.DataFrame(new)])
        return whole.lazy() if isinstance(x, module.LazyFrame) else whole
    if library == "pyarrow":
        old = x.select(list(rows)).slice(0, kept)
        new = [module.array(values, old[name].type).take(codes) for name, (values, codes) in rows.items()]
        return module.concat_tables([old, module.table(new, schema=old.schema)])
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


def _pandas_column(pd: Any, old: Any, new: Coded) -> Any:
    if isinstance(old.dtype, pd.CategoricalDtype):  # with every value that a row could have, whatever the coins
        values = pd.Index(new.values).dropna().unique()
        old = old.cat.add_categories(values[~values.isin(old.cat.categories)])
    return pd.concat([old, pd.Series(new.values, dtype=old.dtype).take(new.codes)], ignore_index=True)


def _plain_column(old: Any, new: Coded) -> Any:
    if not isinstance(old, np.ndarray):
        return [*old, *new.cells()]
    return np.concatenate(
        [old, np.array(new.values, old.dtype.kind if old.dtype.kind == "U" else old.dtype)[new.codes]]
    )


def traced(release: Any, traces: Traces) -> Traces:
    """Gives `traces` the whole of a release."""
    if columns := columns_of(release, traces.design.group):
        traces.add(columns)
    return traces


def cleaned(release: Any, design: Design, naming: Naming) -> Any:
    if not (columns := columns_of(release, design.group)):
        return release
    marked = columns[Traces(design, naming, []).needed(columns)[design.mark]]
    return _without(release, design.group, are_canaries(naming.find(marked)))


def columns_of(release: Any, group: Sequence[str]) -> dict[str, Any]:
    """A release by column. It may also map each group to its numbers, or list such pairs, as PipelineDP does."""
    library = _library(release)
    if library == "pandas":
        levels = {name: release.index.get_level_values(name) for name in release.index.names if name is not None}
        frame = release if release.ndim == 2 else release.to_frame("value" if release.name is None else release.name)
        numbers_rows = release.ndim == 2 and release.index.dtype.kind == "i"
        if not (levels or numbers_rows or set(group) & set(frame.columns)) and release.index.nlevels == len(group):
            levels = {name: release.index.get_level_values(level) for level, name in enumerate(group)}
        return {str(name): column.to_numpy() for name, column in (levels | dict(frame.items())).items()}
    if library == "polars":
        return {column.name: column.to_numpy() for column in release.lazy().collect()}
    if library == "pyarrow":
        return {name: release[name].to_numpy(zero_copy_only=False) for name in release.column_names}
    if (arrays := _arrays(release)) and (not isinstance(release, Mapping) or group[0] in arrays):
        return arrays
    if not isinstance(release, Mapping | list | tuple | set | frozenset | np.ndarray):
        raise CanaryError(f"a release is a table, or a dict by group; this is a {type(release).__name__}")
    rows = release.items() if isinstance(release, Mapping) else release
    return _by_column([_record(row, group) for row in rows])


def _without(release: Any, group: Sequence[str], dropped: NDArray[np.bool_]) -> Any:
    """The release in its own type and order, but for the `dropped` rows of `columns_of`."""
    kept, library = ~dropped, _library(release)
    if library in ("polars", "pyarrow"):
        return release.filter(sys.modules[library].Series(kept) if library == "polars" else kept)
    if library == "pandas" or isinstance(release, np.ndarray):
        return release[kept]
    if not isinstance(release, Mapping):
        return type(release)(itertools.compress(release, kept))
    if group[0] in _arrays(release):
        return {name: _without(column, group, dropped) for name, column in release.items()}
    return dict(itertools.compress(release.items(), kept))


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
    fields = _fields(value)
    if fields is None and (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
        fields = dict(enumerate(value))
    if fields is None:
        return {name or "value": value}
    if not name and all(type(key) is str and type(cell) in (str, int, float) for key, cell in fields.items()):
        return dict(fields)
    inner = (_flat(cell, f"{name}.{key}" if name else str(key)) for key, cell in fields.items())
    return {path: cell for cells in inner for path, cell in cells.items()}


def _fields(row: Any) -> Mapping[Any, Any] | None:
    if isinstance(row, Mapping):
        return row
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
    return cell.item() if isinstance(cell, np.number | np.bool_ | np.str_) else cell


def _library(x: Any) -> str:
    libraries = (kind.__module__.partition(".")[0] for kind in type(x).__mro__)
    return next((name for name in libraries if name in ("pandas", "polars", "pyarrow")), "")
