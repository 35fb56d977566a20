"""Reads what a monitor with canaries says of its job's input."""

import functools
from pathlib import Path
from typing import Any

from msgspec import UNSET

from dpwatch.config.importing import import_function
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.files.loading import as_records
from dpwatch.files.rows import read_frame, read_table
from dpwatch.inputs.space import is_valid
from dpwatch.jobs.input_file import sample_of
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.traits import Recipe


def table_of(monitor: MonitorConfig, folder: Path) -> Any:
    """`x`, or the table in `x_file` in the form that `as` names. Raises `DpwatchError`."""
    keys = monitor.inputs.keys
    if keys.x_file is None:
        if keys.x is UNSET:
            raise DpwatchError("planting or a rehearsal needs `x_file` or `x`: a few made-up rows of the job's input")
        return keys.x
    if keys.form in ("pandas", "polars"):
        return read_frame(folder / keys.x_file, keys.form)
    columns = read_table(folder / keys.x_file)
    return frames.as_records(columns) if keys.form == "numpy" else as_records(columns)


def recipe_of(monitor: MonitorConfig, table: Any, folder: Path, *, whole: bool = False) -> Recipe:
    """With the first rows of `table` as its sample, or the `whole`. Raises `CanaryError` unless it is a table."""
    assert monitor.canaries
    keys, sample = monitor.inputs.keys, frames.sample_of(table, None) if whole else frames.sample_of(table)
    if keys.x_file and (schema := sample_of([], folder / keys.x_file).schema):
        sample.dtypes.update({field.name: str(field.type) for field in schema})
    domain = (dict(zip(("min", "max"), keys.bounds, strict=True)) if keys.bounds else {}) | dict(keys.domain or {})
    unit = None if keys.unit is None else str(keys.unit)
    valid = keys.valid
    if isinstance(valid, str):
        place = f"{monitor.source}.valid".removeprefix(".")
        valid = import_function(valid, folder / (monitor.calling.folder or ""), place)
    admits = frames.on_rows(functools.partial(is_valid, valid), table) if valid else None
    return Recipe(monitor.name, monitor.canaries, sample, unit, domain, keys.neighbours == "replace", admits)
