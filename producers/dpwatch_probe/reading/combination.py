"""A combination of places in which the noise cancels, and how it is written."""

import math
from collections.abc import Callable

import msgspec
import numpy as np

_MOST_WRITTEN = 4  # parts of a formula


class Combination(msgspec.Struct, frozen=True, eq=False):
    """A weighted sum of some places, or of their `squares`; with `logs`, a product of powers of their sizes.

    It is rounded to `digits`, far finer than the gap between the sides, so that an exact answer reads as one.
    """

    places: np.ndarray
    weights: np.ndarray
    logs: bool = False
    digits: int = 0
    squares: bool = False

    def terms(self, numbers: np.ndarray) -> np.ndarray:
        """What is weighed in place of these numbers."""
        return log_sizes(numbers) if self.logs else numbers**2 if self.squares else numbers

    def weighed(self, matrix: np.ndarray) -> np.ndarray:
        """For each row, the weighted sum of its terms. No other row has any part in it."""
        return (self.terms(matrix.take(self.places, axis=1)) * self.weights).cumsum(axis=1)[:, -1]  # type: ignore[no-any-return]

    def read(self, matrix: np.ndarray) -> np.ndarray:
        """Its value in each row, NaN if a place is absent."""
        sums = self.weighed(matrix)
        return (np.exp(sums.clip(-200, 200)) if self.logs else sums).round(self.digits) + 0.0  # type: ignore[no-any-return]

    def words(self, name: Callable[[int], str]) -> str:
        """A formula if it has a short one, given the name of the place at each position."""
        weights = list(dict.fromkeys(self.weights.tolist()))
        if len(self.places) > _MOST_WRITTEN and len(weights) > 2:
            heaviest = name(int(self.places[np.abs(self.weights).argmax()]))
            return f"{heaviest}, less the noise that it shares with {len(self.places) - 1:,} other entries,"
        written = ""
        for weight in sorted(weights, key=lambda weight: weight < 0):
            places, size = self.places[self.weights == weight].tolist(), f"{abs(weight):.6g}"
            if len(self.places) <= _MOST_WRITTEN or len(places) == 1:
                parts = [name(place) + "²" * self.squares for place in places]
            else:
                total, size = ("mean", "1") if math.isclose(abs(weight) * len(places), 1) else ("sum", size)
                total += " of the squares" * self.squares
                parts = [f"the {total} of {len(places):,} entries from {name(places[0])} to {name(places[-1])}"]
            for part in parts:
                if self.logs:
                    written += f" {'×' if weight > 0 else '/'} |{part}|" + f"^{size}" * (size != "1")
                else:
                    written += f" {'+' if weight > 0 else '−'} " + f"{size} × " * (size != "1") + part
        return written[3:]


def log_sizes(numbers: np.ndarray) -> np.ndarray:
    """NaN for 0."""
    return np.log(np.where(numbers == 0, math.nan, np.abs(numbers)))
