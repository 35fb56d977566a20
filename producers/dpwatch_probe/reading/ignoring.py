"""Takes the parts that are not to be judged out of an output."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpwatch_probe.reading.numeric import listed
from dpwatch_probe.reading.paths import Path
from dpwatch_probe.reading.results import Tree
from dpwatch_probe.reading.tabular import cells_of, columns_of, rows_of
from dpwatch_probe.reading.texts import opened
from dpwatch_probe.reading.types_seen import not_ignored
from dpwatch_probe.sending.batch import apart, with_call


def without(output: Tree, paths: Sequence[Path]) -> Tree:
    """The output with those parts gone; the original is not changed. Doing it twice changes nothing more.

    An entry of a list becomes null, so that the others keep their places. A key applies to every row of a list.
    """
    output, call = apart(output)
    for path in paths:
        output = _without(output, path) if path else None
    if call and type(types := call.get("types")) is dict:
        call = call | {"types": not_ignored(types, paths)}
        if not call["types"]:
            del call["types"]
    return with_call(output, call)


def _without(value: Tree, path: Path) -> Tree:
    step, rest = path[0], path[1:]
    if type(value) is np.ndarray and isinstance(step, str):
        return value
    whole = listed(value) if type(value) is np.ndarray else opened(value)
    if type(whole) not in (list, dict):
        return value
    if isinstance(step, dict):
        changed = _without_rows(whole, step, rest)
    elif type(whole) is dict:
        changed = _without_key(whole, str(step), rest)
    elif isinstance(step, str):
        changed = [_without(row, path) if type(row) is dict else row for row in whole]
    else:
        changed = list(whole)
        if -len(whole) <= step < len(whole):
            changed[step] = _without(whole[step], rest) if rest else None
    return value if whole is not value and changed == whole else changed


def _without_key(table: dict[str, Tree], key: str, rest: Path) -> Tree:
    if key not in table:
        return table
    if rest:
        return table | {key: _without(table[key], rest)}
    kept = {name: part for name, part in table.items() if name != key}
    return {"$" + name: part for name, part in kept.items()} if len(kept) == 1 and min(kept).startswith("$") else kept


def _without_rows(table: Tree, where: dict[str, Any], rest: Path) -> Tree:
    if type(table) is dict:
        columns = columns_of(table)
        if not columns:
            return table
        rows = rows_of(columns)
        changed = _without_rows(rows, where, rest)
        return table if changed == rows else columns_of(changed)
    matching = [where.items() <= cells_of(row).items() for row in table]
    if rest:
        return [_without(row, rest) if match else row for row, match in zip(table, matching, strict=True)]
    return [row for row, match in zip(table, matching, strict=True) if not match]
