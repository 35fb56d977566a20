"""Completes a monitor's inputs where its mechanism runs: reads `x_file`, imports `valid`, and makes the pairs."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpwatch.config.importing import import_function
from dpwatch.config.keys import BadKey
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.files.loading import as_records
from dpwatch.files.rows import read_frame, read_table
from dpwatch.inputs.cell_types import to_cell
from dpwatch.inputs.layouts import Layout, layout_of
from dpwatch.inputs.space import Space, is_valid
from dpwatch.names import label
from dpwatch_probe.calling.sampler import Pair, Sampler


class Loaded(NamedTuple):
    """The pairs to start with, and the space that they come from if they are not the config's own."""

    pairs: list[Pair]
    space: Space | None = None

    @property
    def searchable(self) -> Space | None:
        """The space, if there is a domain to search."""
        return self.space if self.space and self.space.domain.free else None


def sampler_for(monitor: MonitorConfig, mechanism: Callable[..., Any]) -> Callable[..., Sampler]:
    """Makes a `Sampler` of a pair."""
    calling, ignore, parts = monitor.calling, monitor.rules.ignore, list(dict(monitor.rules.parts))
    return functools.partial(
        Sampler, mechanism, vectorised=calling.vectorised, timing=calling.timing, ignore=ignore, parts=parts
    )


def load_inputs(monitor: MonitorConfig, folder: Path) -> Loaded:
    """`folder` is the config's. Raises `DpwatchError`."""
    try:
        return _load(monitor, folder)
    except BadKey as error:
        raise DpwatchError(f"{monitor.source}.{error}" if monitor.source else str(error)) from None


def _load(monitor: MonitorConfig, folder: Path) -> Loaded:
    inputs, keys = monitor.inputs, monitor.inputs.keys
    valid: Callable[[Any], Any] | None = keys.valid
    if isinstance(keys.valid, str):
        place = f"{monitor.source}.valid".removeprefix(".")
        valid = import_function(keys.valid, folder / (monitor.calling.folder or ""), place)
    table = None if keys.x_file is None else _read(folder / keys.x_file, keys.form or "records")
    if inputs.pairs:
        pairs = [_in_layout(pair, table) if table else pair for pair in inputs.pairs]
        if pairs := [pair for pair in pairs if not valid or all(is_valid(valid, side) for side in pair[1:])]:
            return Loaded(pairs)
        raise BadKey("valid", "it is false for x or x′ of every pair")
    space = dataclasses.replace(inputs.space(table or inputs.layout()), valid=valid)
    if not space.accepts(space.domain.example):
        raise BadKey("valid", "it is false for x itself")
    if pairs := [space.pair(name, change) for name, change in space.watched(inputs.names).items()]:
        return Loaded(pairs, space)
    needs = "other values, from a `domain`" if not inputs.domain else "a `domain` with room for another input"
    raise BadKey("neighbours", f'"{keys.neighbours}" found no {"valid " * bool(valid)}neighbour: it needs {needs}')


def _in_layout(pair: Pair, table: Layout) -> Pair:
    """Beside `x_file`, a pair's inputs are lists of rows, and take the table's columns and types."""
    try:
        sides = [tuple(tuple(map(to_cell, row)) for row in side) for side in pair[1:]]
        if all(len(row) == len(table.columns) for side in sides for row in side):
            return Pair(pair.name, *map(table.build, sides))
    except (TypeError, ValueError, OverflowError):
        pass
    names = ", ".join(map(table.title, range(len(table.columns))))
    raise BadKey("pairs", f"beside `x_file`, each input is a list of rows like the file's: [{names}]")


def _read(path: Path, form: str) -> Layout:
    try:
        if form in ("pandas", "polars"):
            return layout_of(read_frame(path, form))
        columns = read_table(path)
    except DpwatchError as error:
        raise BadKey("x_file", str(error)) from None
    except (TypeError, ValueError) as error:
        raise BadKey("x_file", f"{path}: {form} cannot take this table: {label(str(error))}") from None
    if form == "records":
        return layout_of(as_records(columns))
    layout = layout_of(_array(columns))
    named = (column._replace(names=(name,)) for name, column in zip(columns, layout.columns, strict=True))
    return dataclasses.replace(layout, columns=tuple(named))


def _array(columns: dict[str, list[Any]]) -> Any:
    """Numbers make an array of numbers, with NaN where one is missing. Anything else keeps its own type."""
    kinds = {type(cell) for column in columns.values() for cell in column}
    dtype = None if kinds in ({int}, {bool}) else float if kinds <= {int, float, bool, type(None)} else object
    return np.array(list(zip(*columns.values(), strict=True)), dtype)
