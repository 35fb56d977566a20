"""Reads what a monitor with canaries says of its job's input."""

import importlib
from pathlib import Path
from typing import Any

from msgspec import UNSET

from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.files.rows import read_table
from dpwatch.jobs.input_file import sample_of
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.canary_set import Recipe


def table_of(monitor: MonitorConfig, folder: Path) -> Any:
    """`x`, or the table in `x_file` in the form that `as` names. Raises `DpwatchError`."""
    keys = monitor.inputs.keys
    if keys.x_file is None:
        if keys.x is UNSET:
            raise DpwatchError("planting needs `x_file` or `x`: a few made-up rows of the job's input")
        return keys.x
    columns = read_table(path := folder / keys.x_file)
    if keys.form == "numpy":
        return frames.as_records(columns)
    if keys.form in (None, "records"):
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    try:
        library = importlib.import_module(keys.form)
    except ImportError:
        raise DpwatchError(f"`as` names {keys.form}, which is not installed") from None
    return library.read_parquet(path) if path.suffix.lower() == ".parquet" else library.DataFrame(columns)


def recipe_of(monitor: MonitorConfig, table: Any, folder: Path) -> Recipe:
    """Raises `CanaryError` unless `table` is one."""
    assert monitor.canaries
    keys, sample = monitor.inputs.keys, frames.sample_of(table)
    if keys.x_file and (schema := sample_of([], folder / keys.x_file).schema):
        sample.dtypes.update({field.name: str(field.type) for field in schema})
    domain = (dict(zip(("min", "max"), keys.bounds, strict=True)) if keys.bounds else {}) | dict(keys.domain or {})
    unit = None if keys.unit is None else str(keys.unit)
    return Recipe(monitor.name, monitor.canaries, sample, unit, domain, keys.neighbours == "replace")
