"""A counterexample as a config, which `audit` and `run` take as it is."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import msgspec

from dpwatch import toml
from dpwatch.auditing.result import AuditResult
from dpwatch.config.inputs import InputKeys
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.inputs.cell_types import from_cell
from dpwatch.inputs.layouts import layout_of
from dpwatch.names import printable

_NONE = "<None>"


def counterexample(monitor: MonitorConfig, result: AuditResult, folder: Path, destination: Path) -> str:
    """The monitor's table with its guilty pair and event, for a file in the folder `destination`."""
    assert result.pair
    assert result.proof
    keys = {key: value for key, value in monitor.table.items() if key not in InputKeys.__struct_encode_fields__}
    keys |= {"folder": os.path.relpath(folder / (monitor.calling.folder or ""), destination)}
    if keys["folder"] == ".":
        del keys["folder"]
    if result.event_toml:
        keys.pop("events", None)
        keys["discover"] = monitor.rules.discover
    name, x, x_prime = result.pair
    if (form := monitor.inputs.keys.form or "records") == "records":
        keys |= {"x": x, "x_prime": x_prime}
    else:  # the file gives the columns and their types
        keys |= {"x_file": os.path.relpath(folder / monitor.inputs.keys.x_file, destination), "as": form}
        keys["pairs"] = [{"name": name, "x": _rows(x), "x_prime": _rows(x_prime)}]
    try:
        lines = [toml.entry(key, value, _NONE) for key, value in keys.items()]
    except TypeError as error:
        raise DpwatchError(f"the pair cannot be saved: {error}") from None
    if any(_NONE in line for line in lines):
        lines.append(toml.entry("none", _NONE))
    if result.event_toml:
        lines.append(f"events = [{result.event_toml}]")
    told = dataclasses.replace(result, proof=msgspec.structs.replace(result.proof, toml=None))
    comments = [f"# {printable(line)}" for line in told.text.split("\n")]
    return "\n".join([*comments, f"[monitors.{toml.name(monitor.name)}]", *lines, ""])


def _rows(table: Any) -> list[list[Any]]:
    return [list(map(from_cell, row)) for row in layout_of(table).rows]
