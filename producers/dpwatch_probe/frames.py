"""The one adapter for pandas, Polars and Arrow. A column is a series of the frame's own library.

narwhals does what the libraries share. The branches are for what it leaves out: an index, two columns with one name,
exact dtypes, and dictionaries. No library is imported before a frame of it is met.
"""

import functools
import itertools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Mask = NDArray[np.bool_]
_LIBRARIES = ("pandas", "polars", "pyarrow")
_SHAPES = {"DataFrame": "frame", "Table": "frame", "RecordBatch": "frame", "LazyFrame": "lazy"}
_SHAPES |= dict.fromkeys(("Series", "Index", "Array", "ChunkedArray"), "column")


@functools.lru_cache(maxsize=256)
def _classified(kind: Any) -> tuple[str, str]:
    bases = ((base.__module__.partition(".")[0], _SHAPES.get(base.__name__, "")) for base in kind.__mro__)
    return next((base for base in bases if base[0] in _LIBRARIES and base[1]), ("", ""))


def library_of(x: Any) -> str:
    """Empty unless `x` is a frame or a column."""
    return _classified(x.__class__)[0]


def is_frame(x: Any) -> bool:
    return _classified(x.__class__)[1] in ("frame", "lazy")


def is_lazy(x: Any) -> bool:
    return _classified(x.__class__)[1] == "lazy"


def collected(x: Any) -> Any:
    """A lazy frame's result, and anything else as it is. Each call runs the plan again, with new noise."""
    return x.collect() if is_lazy(x) else x


def distinct(names: list[Any]) -> list[Any]:
    """A name that comes again is numbered: `n`, `n (2)`."""
    if len(set(map(str, names))) == len(names):
        return names
    taken: dict[str, Any] = {}
    times: dict[str, int] = {}
    for name in names:
        own = text = str(name)
        while own in taken:
            times[text] = times.get(text, 1) + 1
            own = f"{text} ({times[text]})"
        taken[own] = name if own == text else own
    return list(taken.values())


def names(x: Any) -> list[Any]:
    if library_of(x) == "pyarrow":
        return list(x.schema.names)
    return list(x.columns.tolist() if library_of(x) == "pandas" else x.columns)


def columns(x: Any) -> dict[Any, Any]:
    """An eager frame's columns, under `distinct` names."""
    if library_of(x) == "polars":
        return {column.name: column for column in x.get_columns()}
    own = [column for _, column in x.items()] if library_of(x) == "pandas" else x.columns
    return dict(zip(distinct(names(x)), own, strict=True))


def levels(x: Any) -> list[Any]:
    """The levels of a pandas index, as columns."""
    if library_of(x) != "pandas" or (index := getattr(x, "index", None)) is None:
        return []
    return [index] if not hasattr(index, "levels") else list(map(index.get_level_values, range(index.nlevels)))


def records(x: Any) -> list[dict[Any, Any]]:
    """A frame's rows, without an index."""
    if library_of(x := collected(x)) == "polars":
        return list(x.to_dicts())
    if (own := distinct(given := names(x))) is not given:
        x = x.set_axis(own, axis=1) if library_of(x) == "pandas" else x.rename_columns(own)
    return list(x.to_dict("records") if library_of(x) == "pandas" else x.to_pylist())


def head(x: Any, rows: int | None) -> Any:
    """The first rows as an eager frame, or with None all of them."""
    return collected(x if rows is None else x.head(rows) if is_lazy(x) else getattr(x, "iloc", x)[:rows])


def _series(column: Any) -> Any:
    import narwhals.stable.v2 as nw

    if hasattr(column, "to_series"):  # an index
        column = column.to_series()
    elif library_of(column) == "pyarrow" and not hasattr(column, "chunks"):
        column = sys.modules["pyarrow"].chunked_array([column])
    return nw.from_native(column, series_only=True)


def cells(column: Any) -> list[Any]:
    """Python's values, with None for what the library calls missing."""
    series = _series(column)
    return [None if null else cell for cell, null in zip(series.to_list(), series.is_null().to_list(), strict=True)]


def array(column: Any) -> NDArray[Any]:
    """One entry for each row. Whatever NumPy has no dtype for is held as Python's values."""
    series, library = _series(column), library_of(column)
    simple = (
        number_dtype(column).kind != "O" or series.dtype.is_temporal() or str(series.dtype) in ("String", "Boolean")
    )
    if simple or library == "pandas":
        return np.asarray((series if library == "pyarrow" else column).to_numpy())
    return np.fromiter(series.to_list(), object, len(series))


def dtype_of(column: Any) -> Any:
    """The library's own."""
    return column.type if library_of(column) == "pyarrow" else column.dtype


def number_dtype(column: Any) -> np.dtype[Any]:
    """NumPy's dtype for a column of integers or floats, and `object` for any other."""
    dtype = _series(column).dtype
    sized = (dtype.is_integer() or dtype.is_float()) and "128" not in str(dtype)
    return np.dtype(str(dtype).lower() if sized else object)


def dictionary(column: Any) -> list[Any] | None:
    """The entries of a categorical column in their order, used or not. None if it carries no such list."""
    if hasattr(dtype := dtype_of(column), "index_type"):
        chunks = getattr(column, "chunks", [column])
        return list(dict.fromkeys(entry for chunk in chunks for entry in chunk.dictionary.to_pylist()))
    entries: Any = getattr(dtype, "categories", None)  # in Polars, only an Enum has its own
    return list(entries.to_list()) if hasattr(entries, "to_list") else None


def dictionaries(x: Any) -> list[list[Any] | None]:
    """For each of the `levels`. A MultiIndex keeps the labels of dropped rows, as a dictionary does."""
    own = levels(x)
    labels = x.index.levels if len(own) > 1 else own
    return [dictionary(level) or (list(level) if len(own) > 1 else None) for level in labels]


def column_like(like: Any, values: list[Any]) -> Any:
    """A new column with the name and dtype of `like`."""
    module = sys.modules[library_of(like)]
    if library_of(like) == "pyarrow":
        return module.array(values, like.type)
    if library_of(like) == "polars":
        return module.Series(like.name, values, like.dtype)
    return module.Series(values, name=like.name, dtype=like.dtype)


def frame_like(like: Any, own: Mapping[Any, Any]) -> Any:
    """A frame of these columns of `like`, in its library, and lazy if it is."""
    module = sys.modules[library_of(like)]
    if library_of(like) == "pyarrow":
        fields = dict(zip(distinct(like.schema.names), like.schema, strict=True))
        schema = module.schema([fields[name].with_type(own[name].type) for name in own], like.schema.metadata)
        table = module.table(list(own.values()), schema=schema)
        if isinstance(like, module.Table):
            return table
        return module.record_batch([column.combine_chunks() for column in table.columns], schema=schema)
    if library_of(like) == "pandas":
        frame = module.DataFrame(dict(own), copy=False)
        places = {name: place for place, name in enumerate(distinct(names(like)))}
        frame.columns = like.columns[[places[name] for name in own]]
        return frame
    return (module.LazyFrame if is_lazy(like) else module.DataFrame)(dict(own))


def appended(column: Any, values: list[Any], codes: NDArray[np.int64]) -> Any:
    """The column, and then `values[code]` for each code. A dictionary gains all the values, used or not."""
    library = library_of(column)
    module = sys.modules[library]
    if library == "pyarrow":
        is_view = "view" in str(column.type)  # Arrow cannot take from these
        new = column_like(column, [values[code] for code in codes.tolist()] if is_view else values)
        return module.chunked_array([*getattr(column, "chunks", [column]), new if is_view else new.take(codes)])
    if (entries := dictionary(column)) is not None:
        column = _recoded(column, [*entries, *(cell for cell in values if cell is not None and cell == cell)])
    if library == "polars":
        return module.concat([column, column_like(column, values).gather(codes)])
    return module.concat([column, column_like(column, values).take(codes)], ignore_index=True)


def with_index(frame: Any, like: Any, kept: int) -> Any:
    """`frame` has `kept` rows of `like`, which get their labels back, and then new rows.

    These count on in a level of whole numbers, follow a column that the level copies, or else take the last label.
    """
    own = []
    for level in levels(like):
        old, new = level[:kept], np.arange(len(frame) - kept)
        if names(frame).count(level.name) == 1 and cells(frame[level.name])[:kept] == cells(old):
            own.append(frame[level.name])
        elif level.dtype.kind in "iu" or not len(level):
            whole = old.append(sys.modules["pandas"].Index(new + (int(old.max()) + 1 if kept else 0)))
            own.append(whole.astype(level.dtype) if (whole.astype(level.dtype) == whole).all() else whole)
        else:
            own.append(old.append(level.take(new * 0 - 1)))
    return frame.set_index(own).rename_axis(index=like.index.names) if own else frame


def filtered(x: Any, kept: _Mask, unwanted: Callable[[list[Any]], _Mask]) -> Any:
    """The `kept` rows of an eager frame or a Series, in buffers of their own, and without `unwanted` entries."""

    def pruned(column: Any) -> Any:
        entries = dictionary(column)
        return _recoded(column, list(itertools.compress(entries, ~unwanted(entries)))) if entries else column

    module = sys.modules[library_of(x)]
    if library_of(x) == "pyarrow":
        return frame_like(x, {name: pruned(_arrow_filtered(column, kept)) for name, column in columns(x).items()})
    if library_of(x) == "polars":
        x = module.DataFrame([pruned(column) for column in x.filter(module.Series(kept))])
        # Texts share a buffer with the dropped ones, which pickle and `write_ipc` write out. The old layout has none.
        return module.read_ipc(x.write_ipc(None, compat_level=module.CompatLevel.oldest()).getvalue())
    x = x[kept].copy() if x.ndim == 2 else pruned(x[kept])
    for at, column in enumerate(columns(x).values() if x.ndim == 2 else ()):
        if dictionary(column):
            x.isetitem(at, pruned(column))
    own = [pruned(level) for level in levels(x)]
    return x.set_axis(module.MultiIndex.from_arrays(own) if isinstance(x.index, module.MultiIndex) else own[0])


def _arrow_filtered(column: Any, kept: _Mask) -> Any:
    if "view" in str(column.type) and dictionary(column) is None:  # Arrow cannot filter these
        return column_like(column, list(itertools.compress(cells(column), kept)))
    return column.filter(sys.modules["pyarrow"].array(kept))


def _recoded(column: Any, entries: list[Any]) -> Any:
    """A categorical column with these entries, each once."""
    module, entries = sys.modules[library_of(column)], list(dict.fromkeys(entries))
    if library_of(column) == "polars":
        return column.cast(module.String).cast(module.Enum(entries))
    if library_of(column) == "pandas":
        labels = module.Index(entries, dtype=column.dtype.categories.dtype)
        return getattr(column, "cat", column).set_categories(labels)
    kind, codes = column.type, {entry: code for code, entry in enumerate(entries)}
    indices = module.array(list(map(codes.get, cells(column))), kind.index_type)
    return module.DictionaryArray.from_arrays(indices, module.array(entries, kind.value_type), ordered=kind.ordered)


def plain(x: Any, large: bool) -> Any:
    """One step from a frame or a column towards lists and dicts. An index that only counts the rows is left out."""
    if is_lazy(x):
        return x.collect()
    if is_frame(x):
        if library_of(x) == "pandas":
            return columns(x)
        if large and library_of(x) == "polars":  # by column, which is far quicker
            return {name: column.to_numpy() for name, column in columns(x).items()}
        return records(x)
    if library_of(x) != "pandas" or not hasattr(x, "index"):
        return x.to_pylist() if library_of(x) == "pyarrow" else x.to_list()
    labels = x.index.to_numpy()
    if not len(labels) or (labels.dtype.kind in "iu" and (labels == np.arange(len(labels))).all()):
        return x.to_numpy() if isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf" else x.tolist()
    return x.to_dict() if x.index.is_unique else list(x.items())
