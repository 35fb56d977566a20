"""A Parquet file of a release, read a batch at a time. Only the rows that look like a canary's reach Python."""

import contextlib
import dataclasses
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dpwatch.errors import DpwatchError
from dpwatch.jobs.clean_copy import CHANGED, NAME_LEFT, NotCleanError, Piece
from dpwatch.jobs.text_release import clue
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.naming import REAL, Naming, are_canaries
from dpwatch_probe.canaries.release_traces import Traces

_BATCH_ROWS, _BATCH_CELLS = 100_000, 8_000_000  # more is a little faster, and takes more memory
_MOST_COLUMNS = 10_000


def pieces(path: Path, partition: dict[str, str], key: str | None, traces: Traces, *, copying: bool) -> Iterator[Piece]:
    """`partition` has the columns that the file's folders name, and `key` is the marked one among them."""
    try:
        yield from _pieces(path, partition, key, traces, copying)
    except (pa.ArrowException, UnicodeError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise DpwatchError(f"the Parquet file is cut off or damaged, or has over {_MOST_COLUMNS:,} columns") from None


def _pieces(path: Path, partition: dict[str, str], key: str | None, traces: Traces, copying: bool) -> Iterator[Piece]:
    design, naming, unit = traces.design, traces.naming, _exact_unit(path) if copying else "us"
    with _opened(path, unit) as file:
        if file.metadata.num_columns > _MOST_COLUMNS:
            raise DpwatchError(f"the file is over the limit of {_MOST_COLUMNS:,} columns")
        names, wanted = file.schema_arrow.names, None
        with contextlib.suppress(CanaryError):  # `output` may name a path inside a column
            wanted = None if copying else [*traces.needed([*names, *partition]).values()]
        batches = _batches(file, wanted)
        # Reading raises on a damaged footer. Asking it for the compression first would end the process.
        first = list(itertools.islice(batches, 1))
        like = _Parquet.of(file, unit, design, has_rows=bool(first))
        seen: dict[int, Any] = {}
        for batch in itertools.chain(first, batches):
            spelled = [name.strip().casefold() for name in batch.schema.names]
            if design.mark.casefold() in spelled:
                keys = batch.column(spelled.index(design.mark.casefold()))
                places = _marked(keys, design)
            elif key is not None:
                keys, places = pa.repeat(key, len(batch)), np.arange(0 if naming.find([key]) == REAL else len(batch))
            else:
                raise DpwatchError(f"the release has no column {design.mark!r}, which `group` names")
            for place, column in enumerate(batch.columns):
                if pa.types.is_dictionary(column.type) and not column.dictionary.equals(seen.get(place, pa.nulls(0))):
                    entries = seen[place] = column.dictionary
                    marked = entries.take(_marked(entries, design))
                    traces.add_dictionary(batch.schema.names[place], marked.to_pylist())
            if len(places):
                _trace(batch.take(places), partition, traces)
            if copying:
                kept = _real(keys, places, naming)
                yield Piece(like, batch if kept.all() else batch.filter(kept), not kept.any())
        if not first:
            yield Piece(like, (), True)


def _trace(rows: Any, partition: dict[str, str], traces: Traces) -> None:
    own = {name: pa.repeat(value, len(rows)) for name, value in partition.items() if name not in rows.schema.names}
    columns = [*map(_decoded, rows.columns), *own.values()]
    frames.traced(pa.table(columns, names=[*rows.schema.names, *own]), traces)


@dataclasses.dataclass(frozen=True)
class _Parquet:
    """`unit` is the one in which INT96 timestamps are read, and None if each would change some."""

    schema: Any
    types: list[str]
    unit: str | None
    design: Design = dataclasses.field(compare=False)
    metadata: dict[bytes, bytes] = dataclasses.field(compare=False)
    options: dict[str, Any] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, file: Any, unit: str | None, design: Design, *, has_rows: bool) -> "_Parquet":
        leaves, codec = list(file.schema), file.metadata.row_group(0).column(0).compression if has_rows else "SNAPPY"
        # Keys and noisy numbers seldom repeat, so a dictionary would only cost time. Categories need theirs.
        seldom = {field.name for field in file.schema_arrow if field.name == design.mark and _is_text(field.type)}
        options = {
            "compression": "NONE" if codec == "UNCOMPRESSED" else codec,
            "use_dictionary": [one.path for one in leaves if one.physical_type != "DOUBLE" and one.path not in seldom],
            "use_deprecated_int96_timestamps": any(one.physical_type == "INT96" for one in leaves),
            "store_decimal_as_integer": any(one.precision > 0 and one.physical_type[:3] == "INT" for one in leaves),
        }
        return cls(file.schema_arrow, _types(file), unit, design, file.metadata.metadata or {}, options)

    def copy(self, rows: Iterable[Any], path: Path, naming: Naming) -> None:
        if not self.unit:
            raise NotCleanError("its INT96 timestamps have both nanoseconds and far dates, so a copy would change some")
        if naming.mentions(b"\n".join([*itertools.chain(*self.metadata.items()), self.schema.serialize()])):
            raise NotCleanError(NAME_LEFT.format("the columns' names or the metadata"))
        try:
            checksums = self._write(rows, path, naming)
            with _opened(path, self.unit) as file:
                same = file.schema_arrow == self.schema and (file.metadata.metadata or {}) == self.metadata
                if not same or _types(file) != self.types:
                    raise NotCleanError("a copy would change the type of a column")
                groups = (file.read_row_group(group, use_threads=False) for group in range(file.num_row_groups))
                if checksums != [self._checked(group, naming) for group in groups]:
                    raise NotCleanError(CHANGED)
        except pa.ArrowException:
            raise NotCleanError(CHANGED) from None

    def _write(self, rows: Iterable[Any], path: Path, naming: Naming) -> list[int]:
        """Pages and statistics are made anew, from the real rows alone. Gives each row group's checksum."""
        checksums, schema = [], _without_views(self.schema)
        with pq.ParquetWriter(path, schema, store_schema=False, use_compliant_nested_type=False, **self.options) as out:
            for batch in filter(len, rows):
                checksums.append(_checksum(batch.columns))
                out.write_batch(pa.record_batch([self._pruned(each, naming) for each in batch.columns], schema))
            if self.metadata:
                out.add_key_value_metadata(self.metadata)
        return checksums

    def _pruned(self, column: Any, naming: Naming) -> Any:
        """Without the canaries among its categories. Real ones stay, in their order, used or not."""
        if not pa.types.is_dictionary(column.type):
            return column
        kept = _real(column.dictionary, _marked(column.dictionary, self.design), naming)
        codes = pa.array(np.cumsum(kept) - 1, column.type.index_type, mask=~kept).take(column.indices)
        if codes.null_count > column.null_count:
            raise NotCleanError(NAME_LEFT.format("a real row"))
        return pa.DictionaryArray.from_arrays(codes, column.dictionary.filter(kept), ordered=column.type.ordered)

    def _checked(self, group: Any, naming: Naming) -> int:
        """The checksum of a row group of the copy. Raises `NotCleanError` if it names a canary."""
        columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in group.columns]
        for leaf in itertools.chain.from_iterable(_leaves(column, entries=True) for column in columns):
            cells = leaf.take(_marked(leaf, self.design)).to_pylist()
            if naming.mentions("\n".join(map(str, cells))):
                raise NotCleanError(NAME_LEFT.format("a real row or a dictionary"))
        return _checksum(columns)


def _opened(path: Path, unit: str | None) -> Any:
    return pq.ParquetFile(path, coerce_int96_timestamp_unit=unit or "us", thrift_container_size_limit=5 * _MOST_COLUMNS)


def _batches(file: Any, columns: list[str] | None) -> Iterator[Any]:
    rows = min(_BATCH_ROWS, _BATCH_CELLS // max(file.metadata.num_columns, 1))
    for batch in file.iter_batches(rows, columns=columns, use_threads=False):
        plain = _without_views(batch.schema)
        yield batch if plain == batch.schema else batch.cast(plain)


def _exact_unit(path: Path) -> str | None:
    """INT96 has nanoseconds for any year. Arrow must give up either them, or the years outside 1677 to 2262."""
    with _opened(path, "us") as coarse, _opened(path, "ns") as fine:
        exact, columns = {"us", "ns"}, [leaf.path for leaf in coarse.schema if leaf.physical_type == "INT96"]
        for pair in zip(_batches(coarse, columns), _batches(fine, columns), strict=True) if columns else ():
            for us, ns in zip(*(itertools.chain(*map(_leaves, batch.columns)) for batch in pair), strict=True):
                if pa.types.is_timestamp(us.type) and us.type != ns.type:
                    micro, nano = (np.frombuffer(_bytes(each)[0], np.int64) for each in (us, ns))
                    exact -= {"us"} if (micro * 1000 != nano).any() else set()  # both wrap round alike
                    exact -= {"ns"} if (nano // 1000 != micro).any() else set()
    return max(exact, default=None)


def _types(file: Any) -> list[str]:
    """What Parquet says of each column, beyond Arrow's type. Some writers mark plain integers, and some do not."""
    return [
        "INT96" if leaf.physical_type == "INT96" else leaf.logical_type.type.replace("INT", "NONE")
        for leaf in file.schema
    ]


def _marked(cells: Any, design: Design) -> Any:
    """The places of at least all those cells that may hold a canary's key."""
    cells = _decoded(cells)
    if _is_text(cells.type) and not design.whole:
        lengths, data = _bytes(cells)
        matches = re.finditer(clue(design).encode(), data.to_pybytes().lower())
        hits = [place for match in matches for place in (match.start(), match.end() - 1)]  # one may span two cells
        return np.unique(np.searchsorted(np.cumsum(lengths), hits, "right")) if len(hits) else np.zeros(0, np.int64)
    if _is_text(cells.type):
        return np.flatnonzero(pc.match_substring_regex(cells, clue(design), ignore_case=True).fill_null(False))
    is_number = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type)
    if not (design.whole and is_number):
        return np.zeros(0, np.int64)
    numbers = np.asarray(cells.cast(pa.float64(), safe=False))
    return np.flatnonzero((design.reserved[0] <= numbers) & (numbers <= design.reserved[1]))


def _real(keys: Any, marked: Any, naming: Naming) -> Any:
    real = np.ones(len(keys), bool)
    real[marked] = ~are_canaries(naming.find(keys.take(marked).to_pylist()))
    return real


def _leaves(array: Any, *, entries: bool = False) -> Iterator[Any]:
    """Flat arrays with no nulls, which together say all that a column holds. `entries` adds its dictionaries."""
    array = getattr(array, "storage", array)
    if entries and pa.types.is_dictionary(array.type):
        yield from _leaves(array.dictionary)
    array = _decoded(array)
    if (plain := _without_views(array.type)) != array.type:
        array = array.cast(plain)
    if array.null_count:
        yield array.is_null()
        array = array.drop_null()
    if pa.types.is_map(array.type):
        array = array.cast(pa.list_(array.type.field(0)))
    if pa.types.is_struct(array.type):
        for child in array.flatten():
            yield from _leaves(child, entries=entries)
    elif array.type.num_fields:
        yield pc.list_value_length(array)
        yield from _leaves(array.flatten(), entries=entries)
    elif len(array):
        yield array


def _checksum(columns: list[Any]) -> int:
    checksum = 0
    for leaf in itertools.chain.from_iterable(map(_leaves, columns)):
        for data in _bytes(leaf):
            checksum = zlib.crc32(data, checksum)
    return checksum


def _bytes(leaf: Any) -> list[Any]:
    """The values of a flat array; for text, after their lengths."""
    if not _is_text(leaf.type):
        leaf = leaf.cast(pa.uint8()) if pa.types.is_boolean(leaf.type) else leaf
        width = leaf.type.byte_width
        return [leaf.buffers()[1][leaf.offset * width :][: len(leaf) * width]] if len(leaf) else []
    leaf = leaf.cast(pa.large_binary())
    _, ends, data = leaf.buffers()
    offsets = np.frombuffer(ends, np.int64, len(leaf) + 1, 8 * leaf.offset) if len(leaf) else np.zeros(1, np.int64)
    return [np.diff(offsets), (data or pa.py_buffer(b""))[offsets[0] : offsets[-1]]]


def _without_views(kind: Any) -> Any:
    """A schema or a type with plain text for `string_view`, of which Arrow takes no rows. Parquet stores both alike."""

    def plain(field: Any) -> Any:
        return field.with_type(_without_views(field.type))

    if isinstance(kind, pa.Schema):
        return pa.schema(map(plain, kind))
    if "_view" not in str(kind):
        return kind
    if pa.types.is_struct(kind):
        return pa.struct(map(plain, kind))
    if pa.types.is_map(kind):
        return pa.map_(plain(kind.key_field), plain(kind.item_field))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return (pa.list_ if pa.types.is_list(kind) else pa.large_list)(plain(kind.value_field))
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "binary", "large_binary")


def _decoded(array: Any) -> Any:
    return array.dictionary_decode() if hasattr(array, "dictionary_decode") else array
