"""All that a reader of a release could see of the canaries' groups, as columns with a value for each group.

A new kind of leak is one more column here. `Scoring` learns from the crowds what each is worth.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import ALONE, Design
from dpwatch_probe.canaries.release_traces import Traces

_Floats = NDArray[np.float64]

NUMBER, ORDER, SHOWN, EXACT = "number", "order", "shown", "exact"
"""A cell; a place among the others; 1 if something is there; and 1 unless a cell is exactly some value."""

_FEW, _FAR = 5, 100  # groups that chance may leave at one value, and more for each repeat of another value
_FILLED = 0.4  # of the groups with no ballast, half of which are empty


class Column(NamedTuple):
    """`cause` says what is likely wrong if it tells the coins."""

    name: str
    aspect: str
    cause: str


def columns_of(traces: Traces) -> Iterator[tuple[Column, _Floats]]:
    numbers, places, _ = traces.by_group
    for name, values in numbers.items():
        yield Column(name, NUMBER, f"There is too little noise in column {name!r}."), values
        if (traces.appeared & np.isnan(values)).any():
            yield Column(name, SHOWN, f"Column {name!r} is missing in some groups."), 1.0 * ~np.isnan(values)
        exact = _exact_values(values, traces.design)
        for nth, value in enumerate(exact):
            cause = _exact_cause(name, values, exact, traces.design)
            yield Column(f"{name} {nth}", EXACT, cause), np.where(np.isnan(values), np.nan, values != value)
    orders = {"the rows": places}
    for name, entries in traces.dictionaries.items():
        orders[f"the categories of column {name!r}"] = entries
        if (np.isnan(entries) == traces.appeared).any():
            yield (
                Column(name, SHOWN, f"The categories of column {name!r} name hidden groups."),
                1.0 * ~np.isnan(entries),
            )
    for name, order in orders.items():
        cause = f"The order of {name} follows the true data; sort them by their group."
        yield (
            Column(name, ORDER, cause),
            _among_ties(order, [np.arange(len(order), dtype=float), places, *numbers.values()]),
        )


def _among_ties(places: _Floats, columns: list[_Floats]) -> _Floats:
    """From 0 to 1, each group's place among those that tie in the finest column that the order follows.

    The rest of the order only repeats that column, which would then count twice.
    """
    order = np.argsort(places)[: np.count_nonzero(~np.isnan(places))]
    steps = (np.diff(column[order], prepend=column[order[:1]]) for column in columns if column is not places)
    cuts = [step != 0 for step in steps if (step >= 0).all() or (step <= 0).all()]
    runs = max(cuts, key=np.count_nonzero, default=np.zeros(len(order), bool)).cumsum()
    among = np.full(len(places), np.nan)
    among[order] = (np.arange(len(order)) - runs.searchsorted(runs) + 0.5) / np.bincount(runs)[runs]
    return among


def _exact_values(values: _Floats, design: Design) -> list[float]:
    """Those that a small crowd has far more often than noise would bring about, and what an empty group is given."""
    crowds = [_counted(values[design.groups_of(crowd.blocks)]) for crowd in design.crowds[:2]]
    commonest = {
        max(counts, key=counts.__getitem__): len(counts) == 1 and sum(counts.values()) > _FEW
        for counts in crowds
        if counts
    }
    counts = _counted(values[design.groups_of(design.blocks_of(design.kinds[0]))])
    repeats = max((count for value, count in counts.items() if value not in commonest), default=1) - 1
    exact = [value for value, only in commonest.items() if only or counts.get(value, 0) > _FEW + _FAR * repeats]
    if len(commonest) == 1 and all(len(counts) == 1 for counts in crowds):  # one value throughout tells nothing
        exact = []
    if design.kinds[-1].name == ALONE:
        alone = values[design.groups_of(design.blocks_of(design.kinds[-1]))]
        exact += sorted((value for value, count in _counted(alone).items() if count > _FILLED * len(alone)), key=abs)[
            :1
        ]
    return exact


def _exact_cause(name: str, values: _Floats, exact: list[float], design: Design) -> str:
    totals = [0.0, *(level + present * step for level, step in design.totals for present in (0, 1))]
    if not np.isin(exact, totals).any():
        return f"Groups share their noise in column {name!r}, or it has none."
    some = np.isin(values[~np.isnan(values)], exact).mean() < 0.5
    return f"Column {name!r} has no noise{' in some groups' * bool(some)}."


def _counted(values: _Floats) -> dict[float, int]:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))
