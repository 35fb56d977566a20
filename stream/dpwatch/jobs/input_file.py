"""Writes an input as the file that a job reads."""

import contextlib
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dpwatch.files.rows import read_rows
from dpwatch_probe.calling import wire

ENDINGS = (".csv", ".tsv", ".parquet", ".jsonl", ".json")


class Sample(NamedTuple):
    """What a job's input looks like. An input with no rows still gets these columns."""

    ending: str = ".csv"
    columns: tuple[Any, ...] = ()
    delimiter: str = ","
    schema: Any = None


def sample_of(examples: Sequence[Any], x_file: Path | None) -> Sample:
    """Raises `DpwatchError`."""
    if x_file is None:
        headers = [tuple(_table(each)[0]) for each in examples]
        return Sample(columns=max(headers, key=len))
    rows, ending = read_rows(x_file, mixed=False), x_file.suffix.lower()
    sample = Sample(ending if ending in ENDINGS else ".csv", tuple(rows.columns()))
    if rows.arrow is not None:
        return sample._replace(schema=rows.arrow.select(sample.columns).schema.remove_metadata())
    return sample._replace(delimiter=rows.delimiter) if ending == ".csv" and rows.delimiter in ";\t|" else sample


def write_input(data: Any, path: Path, sample: Sample) -> None:
    """In the format that the name ends in. Columns that have no names get no header."""
    if path.suffix == ".json":
        path.write_bytes(wire.request(data))
        return
    names, rows = _table(data)
    names = names if names or rows else list(sample.columns)
    if path.suffix == ".jsonl":
        records = (dict(zip(names, row, strict=True)) if names else row[0] if len(row) == 1 else row for row in rows)
        path.write_bytes(b"".join(wire.request(record) + b"\n" for record in records))
    elif path.suffix == ".parquet":
        _parquet(names, rows, path, sample.schema)
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter="\t" if path.suffix == ".tsv" else sample.delimiter)
            numbered = list(map(str, names)) == list(map(str, range(len(names))))
            # The writer quotes a carriage return only if its lines end in one.
            if not any(isinstance(cell, str) and "\r" in cell for row in rows for cell in row):
                writer = csv.writer(file, writer.dialect, lineterminator="\n")
            writer.writerows(rows if numbered else [names, *rows])


def _table(data: Any) -> tuple[list[Any], list[Any]]:
    """The names of the columns, if they have any, and the rows."""
    data = data.collect() if hasattr(data, "collect") else data
    if hasattr(data, "iter_rows"):
        return list(data.columns), list(data.iter_rows())
    if hasattr(data, "itertuples"):
        return list(data.columns), data.astype(object).where(data.notna(), None).to_numpy().tolist()
    if names := getattr(getattr(data, "dtype", None), "names", None):
        return list(names), data.tolist()
    if isinstance(data, Mapping):
        columns = list(map(_listed, data.values()))
        if all(isinstance(column, list | tuple) for column in columns) and len(set(map(len, columns))) == 1:
            return list(data), list(zip(*columns, strict=True))
    rows = _listed(data)
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in _as_row(rows)]
    if rows and all(isinstance(row, Mapping) for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row))
        return names, [[row.get(name) for name in names] for row in rows]
    return [], [_as_row(_listed(row)) for row in rows]


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value.to_list() if hasattr(value, "to_list") else value


def _as_row(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _parquet(names: list[Any], rows: list[Any], path: Path, schema: Any) -> None:
    import pyarrow.parquet

    names = names or list(range(len(rows[0]) if rows else 1))
    table = pyarrow.table({str(name): [row[index] for row in rows] for index, name in enumerate(names)})
    with contextlib.suppress(pyarrow.ArrowException, ValueError):  # an outlier may not fit its column's type
        table = table.cast(schema or table.schema)
    pyarrow.parquet.write_table(table, path)
