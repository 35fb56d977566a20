"""Writes the canaries' rows, or their groups, a piece at a time."""

import contextlib
import csv
import gzip
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.files.loading import naming
from dpwatch.jobs.input_file import Sample, write_input
from dpwatch.names import label
from dpwatch_probe.canaries import frames, traits
from dpwatch_probe.canaries.planting import Coded, Piece

_ENDINGS = (".csv", ".tsv", ".csv.gz", ".parquet")


def check_name(path: Path, flag: str) -> None:
    """Raises `DpwatchError`."""
    if not path.name.lower().endswith(_ENDINGS):
        raise DpwatchError(f"{path}: {flag} needs a name that ends in one of {', '.join(_ENDINGS)}")
    if (path.exists() and not path.is_file()) or not path.parent.is_dir():
        raise DpwatchError(f"{path}: {flag} needs a file in a folder that exists")


def write_pieces(pieces: Iterator[Piece], path: Path, like: Sample, cells: traits.Sample) -> int:
    """The file is replaced whole or not at all, and only its owner can ever read it. Returns the rows written."""
    with naming(path), tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as scratch:
        (draft := Path(scratch, path.name)).touch(0o600)
        if path.suffix.lower() == ".parquet":
            rows = _parquet(pieces, draft, like, cells)
        elif path.suffix in (".json", ".jsonl"):  # only a `job` asks for these
            write_input(records := frames.extended([{}], pieces, keep=False), draft, like)
            rows = len(records)
        else:
            rows = _delimited(pieces, draft, "\t" if path.suffix.lower() == ".tsv" else like.delimiter)
        draft.replace(path)
    return rows


def _delimited(pieces: Iterator[Piece], path: Path, delimiter: str) -> int:
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    rows = 0
    with opener(path, "wt", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        for number, piece in enumerate(pieces):
            if not number:
                writer.writerow(piece)
            spelled = [
                Coded(["NaN" if cell != cell else cell for cell in cells], codes) for cells, codes in piece.values()
            ]
            writer.writerows(zip(*map(Coded.cells, spelled), strict=True))
            rows += len(spelled[0].codes)
    return rows


def _parquet(pieces: Iterator[Piece], path: Path, like: Sample, sample: traits.Sample) -> int:
    import pyarrow.parquet

    types = like.schema or pyarrow.table(sample.cells).schema
    rows, writer = 0, None
    with contextlib.ExitStack() as stack:
        for piece in pieces:
            table = pyarrow.table(
                {name: _column(name, column, types.field(name).type) for name, column in piece.items()}
            )
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)
            rows += len(table)
    return rows


def _column(name: str, column: Coded, kind: Any) -> Any:
    import pyarrow

    if pyarrow.types.is_dictionary(kind):  # its codes may be too narrow for the canaries' groups
        return _column(name, column, kind.value_type).dictionary_encode()
    try:
        if pyarrow.types.is_string_view(kind) or pyarrow.types.is_binary_view(kind):  # Arrow cannot `take` these
            return pyarrow.array(column.cells(), kind)
        return pyarrow.array(column.values, kind).take(column.codes)
    except (pyarrow.ArrowException, OverflowError):  # whose text may quote a row
        raise DpwatchError(f"column '{label(name)}' of `x_file` cannot hold the canaries' values") from None
