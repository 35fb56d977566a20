"""Writes an input as the file that a job reads."""

import contextlib
import csv
import importlib.util
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dpwatch.errors import DpwatchError
from dpwatch.files.delimited import grid
from dpwatch.files.encoding import encoding_of
from dpwatch.files.rows import read_table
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
    ending, columns = x_file.suffix.lower(), tuple(read_table(x_file))
    sample = Sample(ending if ending in ENDINGS else ".csv", columns)
    if ending == ".parquet":
        require_parquet()
        import pyarrow.parquet

        schema = pyarrow.parquet.read_schema(x_file)
        return sample._replace(schema=pyarrow.schema(map(schema.field, columns)))
    if ending == ".csv":
        data = x_file.read_bytes()
        with contextlib.suppress(DpwatchError, UnicodeError):
            if (delimiter := grid(data.decode(encoding_of(data))).delimiter) in ";\t|":
                return sample._replace(delimiter=delimiter)
    return sample


def require_parquet() -> None:
    if not importlib.util.find_spec("pyarrow"):
        raise DpwatchError("writing Parquet takes pyarrow: pip install pyarrow")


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
