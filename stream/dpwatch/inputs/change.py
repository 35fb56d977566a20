"""A pair of inputs, as the rows that they share and the rows in which they differ."""

import random
from typing import NamedTuple, Self

from dpwatch.inputs.cell_types import Rows

REVERSED = 1


class Change(NamedTuple):
    """x is `rest` with `before`, and x′ is `rest` with `after`.

    `at` are the places that those rows take, and any more follow the last. With no place, they go at the end.
    `order` is that of x′: 0 leaves it so, `REVERSED` turns it round, and any other number seeds a shuffle.
    """

    rest: Rows
    before: Rows
    after: Rows
    at: tuple[int, ...] = ()
    order: int = 0

    @classmethod
    def between(cls, x: Rows, x_prime: Rows) -> Self:
        """The change that leaves alone the longest start and end."""
        shorter = min(len(x), len(x_prime))
        start = next((i for i in range(shorter) if x[i] != x_prime[i]), shorter)
        end = next((i for i in range(shorter - start) if x[-1 - i] != x_prime[-1 - i]), shorter - start)
        rest = x[:start] + x[len(x) - end :]
        return cls(rest, x[start : len(x) - end], x_prime[start : len(x_prime) - end], (start,) if end else ())

    @property
    def x(self) -> Rows:
        return self._with(self.before)

    @property
    def x_prime(self) -> Rows:
        rows = self._with(self.after)
        if self.order > REVERSED:
            return tuple(random.Random(self.order).sample(rows, len(rows)))
        return rows[::-1] if self.order else rows

    @property
    def size(self) -> int:
        """The rows of the longer input."""
        return len(self.rest) + max(len(self.before), len(self.after))

    def _with(self, own: Rows) -> Rows:
        if not self.at:
            return self.rest + own
        rows, placed = list(self.rest), len(self.at) - 1
        for place, row in zip(self.at[:placed], own, strict=False):
            rows.insert(place, row)
        rows[self.at[-1] : self.at[-1]] = own[placed:]
        return tuple(rows)
