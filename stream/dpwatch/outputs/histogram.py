"""A small histogram of both sides of a window, kept so that a report can be drawn from state alone."""

import collections
import itertools
from typing import Self

import msgspec
import numpy as np

from dpwatch.arrays import Indices, Mask
from dpwatch.outputs.features import AnyFeature, Feature
from dpwatch.outputs.table import Table
from dpwatch.outputs.values import Key
from dpwatch_probe.sending.batch import SUMMARY_KEY

_CELLS = 40
_VALUES = 16


class Histogram(msgspec.Struct, frozen=True):
    """`counts[side][cell]` outputs, of which `guilty[side][cell]` are in the event.

    Numeric cells lie between `edges`, the outer ones taking the far tails. `labels` names the cells that follow.
    """

    title: str
    edges: list[float]
    labels: list[str]
    counts: list[list[int]]
    guilty: list[list[int]]

    @classmethod
    def of(cls, table: Table, feature: AnyFeature | None = None, rows: Mask | None = None) -> Self:
        feature = feature or _overview(table)
        rows = np.zeros(table.size, bool) if rows is None else rows
        numbers = table.numbers(feature)
        finite = np.abs(numbers) < 1e15
        if len(np.unique(numbers[finite])) > _VALUES and not table.holds_bits(feature):
            edges = _edges(np.repeat(numbers[finite], table.seen[finite].astype(int)))
            labels = [] if finite.all() else ["other"]
            cells = np.where(finite, np.searchsorted(edges[1:-1], numbers), len(edges) - 1)
        else:
            edges = []
            labels, cells = _commonest(table, feature, rows)
        size = max(len(edges) - 1, 0) + len(labels)
        counts, guilty = (
            [np.bincount(cells, side * chosen, size).astype(int).tolist() for side in table.weights]
            for chosen in (True, rows)
        )
        return cls(str(feature).rstrip(","), edges, labels, counts, guilty)


def _overview(table: Table) -> Feature:
    """The output itself, unless it is a vector that hardly ever repeats."""
    unique = not table.all_numbers and table.size > table.n and np.isnan(table.numbers(Feature())).all()
    if unique:
        for feature in (Feature((SUMMARY_KEY, "sum")), Feature((), "sum")):
            if not np.isnan(table.numbers(feature)).all():
                return feature
    return Feature()


def _edges(numbers: np.ndarray) -> list[float]:
    low, high = np.quantile(numbers, [0.002, 0.998], method="nearest").tolist()
    if (numbers == np.floor(numbers)).all():
        step = (high - low) // (2 * _CELLS) + 1
        return np.arange(low - 0.5, high + step, step).tolist()
    return np.linspace(low, max(high, low + 1e-9), _CELLS + 1).tolist()  # type: ignore[no-any-return]


def _commonest(table: Table, feature: AnyFeature, rows: Mask) -> tuple[list[str], Indices]:
    column = table.keys(feature)
    seen: collections.Counter[Key] = collections.Counter()
    for key, count in zip(column, table.seen.tolist(), strict=True):
        seen[key] += int(count)
    guilty = set(itertools.compress(column, rows))
    ranked = [key for key, _ in seen.most_common()]
    shown = list(dict.fromkeys([key for key in ranked if key in guilty][: _VALUES // 2] + ranked))[:_VALUES]
    shown.sort(key=lambda key: (isinstance(key, str), key))
    cell_of = {key: cell for cell, key in enumerate(shown)}
    labels = [str(key).removesuffix(".0") for key in shown] + ["other"] * (len(ranked) > len(shown))
    return labels, np.array([cell_of.get(key, len(shown)) for key in column])
