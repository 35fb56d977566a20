"""A Parquet file of a release, read a batch at a time."""

import functools
import importlib.util
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.errors import DpwatchError
from dpwatch.jobs.clean_copy import Copy
from dpwatch.names import label
from dpwatch_probe.canaries.design import Design
from dpwatch_probe.canaries.naming import are_canaries
from dpwatch_probe.canaries.release_traces import Traces

_BATCH_ROWS = 131_072  # more is a little faster, and takes more memory


def read_part(path: Path, partition: dict[str, str], traces: Traces, copy: Copy | None) -> None:
    """`partition` has the columns that the file's folders name. Only rows that bear the mark reach Python."""
    if not importlib.util.find_spec("pyarrow"):
        raise DpwatchError("reading a Parquet release takes pyarrow: pip install pyarrow")
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            _read(file, partition, traces, copy)
    except (pyarrow.ArrowException, UnicodeError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise DpwatchError(f"the Parquet file is cut off or damaged: {label(str(error))}") from None


def _read(file: Any, partition: dict[str, str], traces: Traces, copy: Copy | None) -> None:
    import pyarrow

    schema = file.schema_arrow
    needed = traces.needed([*schema.names, *partition])
    mark, names = needed[traces.design.mark], [name for name in needed.values() if name in schema.names]
    if mark not in schema.names and are_canaries(traces.naming.find([partition[mark]])).all():
        copy = None
    batches = file.iter_batches(_BATCH_ROWS, columns=None if copy else names, use_threads=False)
    # Reading raises on a damaged footer. Asking it for the compression first would end the process.
    first = list(itertools.islice(batches, 1))
    writer = copy.writer(schema, functools.partial(_writer, file, bool(first))) if copy else None
    for batch in itertools.chain(first, batches):
        places = _marked(batch[mark], traces.design) if mark in names else np.arange(len(batch))
        kept = np.ones(len(batch), bool)
        if len(places):
            columns = {name: batch[name].take(places).to_numpy(zero_copy_only=False) for name in names}
            kept[places] = ~traces.add({name: [text] * len(places) for name, text in partition.items()} | columns)
        if writer and kept.any():
            writer.write_batch(batch if kept.all() else batch.filter(pyarrow.array(kept)))


def _marked(keys: Any, design: Design) -> Any:
    """The places of at least all those rows that may be a canary's."""
    import pyarrow
    from pyarrow import compute

    keys = keys.dictionary_decode() if pyarrow.types.is_dictionary(keys.type) else keys
    if not design.whole:
        text = keys if keys.type in (pyarrow.string(), pyarrow.large_string()) else keys.cast(pyarrow.large_string())
        return compute.indices_nonzero(compute.starts_with(text, design.prefix)).to_numpy()
    if not pyarrow.types.is_integer(keys.type):
        return np.arange(len(keys))
    numbers = keys.to_numpy(zero_copy_only=False)
    return np.flatnonzero((design.reserved[0] <= numbers) & (numbers <= design.reserved[1]))


def _writer(like: Any, has_rows: bool, path: Path) -> Any:
    """With the schema, the compression and the kind of timestamps that a file has."""
    import pyarrow.parquet

    codec = like.metadata.row_group(0).column(0).compression if has_rows else "SNAPPY"
    return pyarrow.parquet.ParquetWriter(
        path,
        like.schema_arrow,
        compression="NONE" if codec == "UNCOMPRESSED" else codec,
        use_deprecated_int96_timestamps=any(column.physical_type == "INT96" for column in like.schema),
    )
