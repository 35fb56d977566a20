"""All that a reader of a release could see of the canaries' groups, as columns with a value for each group.

A new kind of leak is one more column here. `Scoring` learns from the crowds what each is worth.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.release_traces import Traces

_Floats = NDArray[np.float64]

NUMBER, ORDER, SHOWN = "number", "order", "shown"
"""A cell; a place among the others; and 1 if something is there."""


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
