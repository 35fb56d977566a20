"""What the learner is given: outputs as rows of numbers, and which of those numbers belong together."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Totals(NamedTuple):
    """One way to add up some places: `groups` has the number of the total that each of them goes into."""

    places: np.ndarray
    groups: np.ndarray


class Columns(NamedTuple):
    """A row for each output, and a column for each place. NaN is a place that an output lacks."""

    x: np.ndarray
    x_prime: np.ndarray
    totals: Sequence[Totals]
    """Places that are in none are worked out from the output, as lengths and positions are."""

    @property
    def arrays(self) -> list[np.ndarray]:
        """The places of each array, column or dict of numbers."""
        return [each.places for each in self.totals if not each.groups.any()]

    @property
    def own(self) -> np.ndarray:
        """Which places hold the output's own numbers."""
        own = np.zeros(self.x.shape[1], bool)
        for places in self.arrays:
            own[places] = True
        return own

    def halves(self, most: int) -> tuple["Columns", "Columns"]:
        """Outputs to fit on, and as many others to judge the fit by: at most `most` a side in each."""
        n = min(len(self.x), len(self.x_prime), 2 * most) // 2 * 2
        x, x_prime = (side[:: len(side) // n][:n] for side in self[:2])
        return Columns(x[::2], x_prime[::2], self.totals), Columns(x[1::2], x_prime[1::2], self.totals)


def totals_of(places: np.ndarray, axes: Sequence[Sequence[Any]]) -> Iterator[Totals]:
    """The totals of an array or table: of all of it, and by each axis or key. `axes` lists the steps along each."""
    yield Totals(places, np.zeros(len(places), np.uint8))
    inner = len(places)
    for steps in axes if len(places) > 2 else ():
        inner //= len(steps)
        keys = list(zip(*steps, strict=False)) if type(steps[0]) is tuple else []
        for labels in [steps] * (len(steps) < len(places)) + keys * (len(keys) > 1):
            numbered: dict[Any, int] = {}
            groups = np.array([numbered.setdefault(label, len(numbered)) for label in labels], np.int32)
            if 1 < len(numbered) < len(places):
                yield Totals(places, np.resize(groups.repeat(inner), len(places)))
