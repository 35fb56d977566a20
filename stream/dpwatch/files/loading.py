"""Loads a whole file, whose kind is told from its content. No error here quotes the content."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import MAX_COLUMNS, refuse_wide
from dpwatch.files.opening import MAX_TABLE_BYTES, decoded, opened
from dpwatch.files.written import JSON_START
from dpwatch_probe.canaries.design import CanaryError
from dpwatch_probe.frames import distinct

_HEAD_BYTES = 32 * 1024**2  # enough to show that a table is too wide
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CELL_BYTES = 8  # at least, once a Parquet file is unpacked


def load(path: Path, errors: str = "strict") -> Any:
    """Text, a NumPy array, or for Parquet an Arrow table. Call it within `naming`."""
    with opened(path, MAX_TABLE_BYTES) as source:
        head = source.read(_HEAD_BYTES)
        if head.startswith(_WORKBOOKS):
            raise DpwatchError("this is a workbook or an archive; save the table as CSV")
        if head.startswith(b"PAR1"):
            return _parquet(source if source.seekable() else io.BytesIO(_whole(head, source)))
        if head.startswith(b"\x93NUMPY"):
            return _npy(_whole(head, source))
        if "\0" in (start := decoded(head, "replace")):
            raise DpwatchError("this is not CSV, Parquet, JSON, JSON Lines or .npy; save text as UTF-8")
        if not JSON_START.match(start):
            refuse_wide(start)
        elif _is_wide_json(start, whole=len(head) < _HEAD_BYTES):
            raise DpwatchError(f"the first row is over the limit of {MAX_COLUMNS:,} columns")
        return decoded(_whole(head, source), errors)


@contextlib.contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Whatever goes wrong in reading becomes a `DpwatchError` that starts with `path`."""
    try:
        yield
    except (CanaryError, DpwatchError, OSError) as error:
        raise DpwatchError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def columns_of(table: Any) -> dict[str, list[Any]]:
    """Those of an Arrow table, or of an array with named fields."""
    if isinstance(table, np.ndarray):
        return {name: table[name].tolist() for name in table.dtype.names or ()}
    try:
        return dict(zip(distinct(table.column_names), (each.to_pylist() for each in table.columns), strict=True))
    except (ValueError, OverflowError):
        raise DpwatchError("the Parquet file has damaged text, or a time that Python cannot hold") from None


def as_records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _is_wide_json(start: str, *, whole: bool) -> bool:
    """Told without parsing it. One object, or lists, in a file that `start` holds `whole` are cheap enough to read."""
    first, end, rest = start.partition("}")
    if first.count("{") == 1:
        return first.count('":') > MAX_COLUMNS and (not whole or bool(rest.strip()))
    first, end, _ = start.partition("]")
    return not whole and bool(end) and "{" not in first and first.count(",") >= MAX_COLUMNS


def _whole(head: bytes, source: io.BufferedReader) -> bytes:
    data = head + source.read(MAX_TABLE_BYTES) if len(head) == _HEAD_BYTES else head
    if len(data) > MAX_TABLE_BYTES:  # the length of a pipe shows only now
        raise DpwatchError(f"the file is over the limit of {MAX_TABLE_BYTES:,} bytes")
    return data


def _parquet(source: Any) -> Any:
    import pyarrow.parquet

    try:
        # In nanoseconds, Spark's INT96 times would wrap round after the year 2262.
        file = pyarrow.parquet.ParquetFile(
            source, coerce_int96_timestamp_unit="us", thrift_container_size_limit=MAX_COLUMNS + 1
        )
        meta = file.metadata
        packed = sum(meta.row_group(index).total_byte_size for index in range(meta.num_row_groups))
        if max(packed, meta.num_rows * meta.num_columns * _CELL_BYTES) <= MAX_TABLE_BYTES:
            return file.read(use_threads=False)
    except (pyarrow.ArrowException, OSError, ValueError):
        raise DpwatchError(f"the Parquet file is cut off or damaged, or has over {MAX_COLUMNS:,} columns") from None
    raise DpwatchError(f"unpacked, the file is over the limit of {MAX_TABLE_BYTES:,} bytes")


def _npy(data: bytes) -> Any:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
        if array.dtype.kind not in "biuf":
            array.tolist()  # damaged text shows only here
    except Exception:  # NumPy fails in many ways on a damaged header
        raise DpwatchError("the .npy file is damaged, or holds pickled objects") from None
    return array if array.nbytes else np.empty(0)
