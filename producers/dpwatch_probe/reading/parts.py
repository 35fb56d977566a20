"""Cuts an output into the named parts that have claims of their own."""

from collections.abc import Collection, Sequence
from typing import Any

from dpwatch_probe.reading.results import Tree
from dpwatch_probe.reading.tabular import Columns, as_list, columns_of, rows_of
from dpwatch_probe.reading.texts import opened
from dpwatch_probe.sending.batch import PARTS_KEY, SUMMARY_KEY, apart, tag_of


def cut(output: Tree, names: Collection[str]) -> list[Tree]:
    """For each name, the output with only that key or column, or `{}`. An exception stands for every part."""
    whole = apart(output)[0]  # a call's duration belongs to no one part
    whole = opened(whole) if type(whole) is str or tag_of(whole) else whole
    if tag_of(whole):
        return [whole] * len(names)
    if type(whole) is dict and SUMMARY_KEY in whole:
        sent = whole.get(PARTS_KEY)
        return [sent.get(name, {}) if type(sent) is dict else {} for name in names]
    keyed = type(whole) is dict
    if keyed and len(whole) > 1 and _share_an_index(whole):  # its order may follow any one of them
        whole = {name: dict(sorted(column.items())) for name, column in whole.items()}
    columns = {} if keyed and len(whole) == sum(name in whole for name in names) else columns_of(whole)
    # Lists of whole numbers beside each other may be separate tables, so only texts name their rows.
    labels = _labels(columns, names, (str,) if keyed else (str, int))
    if not labels:
        held = whole if keyed else columns
        return [{name: held[name]} if name in held else {} for name in names]
    return [_in_order(columns, labels, name) if name in columns else {} for name in names]


def _share_an_index(table: dict[str, Tree]) -> bool:
    return set(map(type, table.values())) == {dict} and len(set(map(tuple, table.values()))) == 1


def _labels(columns: Columns, names: Collection[str], kinds: Sequence[type]) -> Columns:
    """The first columns that are no part and tell the rows apart. None if there is but one row."""
    others = {name: as_list(column) for name, column in columns.items() if name not in names and len(column) > 1}
    labels = {}
    for kind in kinds:
        for name, column in others.items():
            if set(map(type, column)) == {kind}:
                labels[name] = column
                if len(set(zip(*labels.values(), strict=True))) == len(column):
                    return labels
    return {}


def _in_order(columns: Columns, labels: Columns, name: str) -> list[dict[str, Any]]:
    """The rows' own order may follow another part, as after a sort by it. Only labels that are text are kept."""
    rows = rows_of({key: column for key, column in labels.items() if type(column[0]) is str} | {name: columns[name]})
    keys = list(zip(*labels.values(), strict=True))
    return [rows[at] for at in sorted(range(len(rows)), key=keys.__getitem__)]
