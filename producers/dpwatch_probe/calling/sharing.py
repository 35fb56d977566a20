"""Notices when the outputs of one vectorised call share something, such as the replica that served it.

Such outputs are one observation and not many. They resemble each other more than they resemble those of other calls
on the same input, which no leak can bring about: a leak is a difference between the inputs.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe.reading.cells import Cells
from dpwatch_probe.reading.levels import Level
from dpwatch_probe.reading.measures import entries_of
from dpwatch_probe.reading.numeric import Floats, Stacked, joined
from dpwatch_probe.reading.walk import Walk
from dpwatch_probe.sending.batch import Output

_ON_TRIAL = 64  # calls that are kept small. More would find a rarer difference sooner, and cost time.
_TRIAL_SHARE = 1 / 16  # of the outputs so far, in one of those: a larger call could convict before it is found out
_NUMBERS, _ROWS = 65_536, 256  # of each call are compared, if it is an array and if not
_PROOF = 15.0  # nats. With fewer, independent outputs would more often lose the speed of a vectorised call.
_TEXTS = 16  # places of texts that are compared


class Sharing:
    """Compares each call with the calls just before it on the same side."""

    def __init__(self) -> None:
        self._calls = self._outputs = 0
        self._earlier: list[Sequence[Output]] = [[], []]
        self._evidence: dict[Any, Floats] = {}

    def call_size(self, n: int) -> int:
        """How many outputs to ask for at once, in a window of `n`."""
        return n if self._calls >= _ON_TRIAL else max(2, int((self._outputs / 2 + n) * _TRIAL_SHARE))

    def found(self, side: int, calls: list[Sequence[Output]]) -> bool:
        """Whether these calls, with those before, prove that the outputs of a call are not independent."""
        self._calls, self._outputs = self._calls + len(calls), self._outputs + sum(map(len, calls))
        most = max(_ROWS, _NUMBERS // calls[0].array[0].size) if isinstance(calls[0], Stacked) else _ROWS
        parts = [part[:most] for part in (self._earlier[side], *calls)]
        rows, edges = joined(parts), np.cumsum(list(map(len, parts)))
        self._earlier[side] = rows[-max(_ROWS, len(parts[-1])) :]
        evidence = {}
        for place, matrix in _columns(rows):
            total = self._evidence.get((place, matrix.shape[1]), 0) + _likeness(matrix, edges)
            evidence[place, matrix.shape[1]] = np.maximum(total, 0)
        self._evidence = evidence
        return any(total.max() > _PROOF + np.log(total.size) for total in evidence.values())


def _columns(rows: Sequence[Output]) -> Iterator[tuple[Any, Floats]]:
    """The outputs as numbers, by row and place. A text stands as its rank among the others."""
    if isinstance(rows, Stacked):
        yield None, rows.array.reshape(len(rows), -1).astype(float, copy=False)
        return
    top = Cells(Level.of(rows))
    walk = Walk(top, np.ones((2, top.size)))
    for axes, reading in [((), "value"), ((), "length"), *walk.grids]:
        yield (axes, reading), entries_of(top.grid(axes), reading).reshape(top.size, -1)  # type: ignore[arg-type]
    for at in [(), *walk.others[:_TEXTS]]:
        values = top.grid(tuple((step,) for step in at)).values
        spelled = [msgspec.json.encode(value, enc_hook=str)[:200] for value in values]
        yield at, np.unique(spelled, return_inverse=True)[1].astype(float)[:, None]


def _likeness(matrix: Floats, edges: np.ndarray) -> Floats:
    """By test and place, the evidence in nats that the rows between two edges are no random choice of all the rows."""
    few = np.sort(matrix[:: len(matrix) // _ROWS + 1], axis=0)
    low, middle, high = few[[len(few) // 4, len(few) // 2, 3 * len(few) // 4]]
    passed = np.stack([matrix < low, matrix > middle, matrix > high, np.isnan(matrix)], axis=1)
    rate, sizes = passed.mean(axis=0), np.diff(edges)[:, None, None]
    seen = np.add.reduceat(passed, edges[:-1], dtype=np.int32) / sizes
    with np.errstate(all="ignore"):
        # For independent outputs this has mean 1, so a bet on it is fair. It adds up over many small calls.
        spread = (seen - rate) ** 2 * sizes * (len(matrix) - 1) / (rate * (1 - rate) * (len(matrix) - sizes))
        bet = np.log(0.25 + 0.75 * np.where(np.isfinite(spread), spread, 1))
        # Hoeffding's bound lets one large call suffice.
        divergence = sum(np.where(p > 0, p * np.log(p / q), 0) for p, q in ((seen, rate), (1 - seen, 1 - rate)))
    return np.maximum(bet, sizes * divergence - _PROOF / 2).sum(axis=0)  # type: ignore[no-any-return]
