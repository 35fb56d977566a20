"""The two kinds of projection that are learned: a score for a leak in the noise, and a formula with little noise."""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import msgspec
import numpy as np

from dpwatch_probe.learning.views import View

SHIFT, SIZE, ABSENCE, NEAR, SIDE = range(5)
"""The terms that a score reads off each column."""
_FURTHEST = 2.5  # spreads: a further number counts as if it were here, so that one outlier drowns nothing
_TILE_ROWS, _TILE = 2048, 32_768  # rows and numbers that are worked on at once, which then stay in the cache
_MOST_NAMED = 4  # columns, in a projection's words


class Ruler(msgspec.Struct, frozen=True, eq=False):
    """Each column's usual value and spread."""

    centres: np.ndarray
    spreads: np.ndarray

    def tiles(self, numbers: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """A matrix of rows and columns, piece by piece, as distances from the centres in spreads."""
        width = _TILE // min(max(len(numbers), 1), _TILE_ROWS)
        for left in range(0, len(self.centres), width):
            columns = slice(left, min(left + width, len(self.centres)))
            for top in range(0, len(numbers), _TILE_ROWS):
                rows = slice(top, top + _TILE_ROWS)
                yield rows, columns, (numbers[rows, columns] - self.centres[columns]) / self.spreads[columns]


def terms_of(distances: np.ndarray) -> Iterator[np.ndarray]:
    """A column's shift, its size, its absence, its shift near the centre, and its side of the centre.

    The side is all that a faint shift changes in Laplace noise.
    """
    absent = np.isnan(distances)
    shift = _on_grid(distances.clip(-_FURTHEST, _FURTHEST).astype(np.float32), 10)
    if absent.any():
        shift[absent] = 0
    yield shift
    yield np.abs(shift)
    yield 2 * absent.astype(np.float32)
    yield (2 * shift).clip(-1, 1)
    yield (16 * shift).clip(-1, 1)


class Score(msgspec.Struct, frozen=True, eq=False, tag="score"):
    """The sum of each term times `weights[term, level, column]`, and of its level's offset. It is higher on x.

    Terms and weights lie on a binary grid, so the sum is exact, and the same wherever an output is in its window.
    """

    view: View
    ruler: Ruler
    weights: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, view: View, ruler: Ruler, weights: np.ndarray, offsets: np.ndarray) -> "Score":
        used = 1 + np.flatnonzero(weights.any(axis=(1, 2))).max(initial=0)  # the later terms need not be read
        return cls(view, ruler, _on_grid(weights[:used], 16), _on_grid(offsets, 16))

    def read(self, matrix: np.ndarray) -> np.ndarray:
        levels = self.view.level_of(matrix)
        scores: np.ndarray = self.offsets[levels]
        for rows, columns, distances in self.ruler.tiles(self.view.of(matrix)):
            for weights, term in zip(self.weights[..., columns], terms_of(distances), strict=False):
                # Not `@`: BLAS would wake its threads for each long row, and they spin.
                scores[rows] += np.einsum(
                    "ij,ij->i", term, weights[levels[rows]] if len(weights) > 1 else weights, dtype=float
                )
        return scores

    def words(self, name: Callable[[int], str]) -> str:
        pull = np.abs(self.weights).sum(axis=(0, 1))
        heavy = np.flatnonzero(pull >= pull.max() / 4)
        heaviest = heavy[np.argsort(-pull[heavy], kind="stable")[:_MOST_NAMED]].tolist()
        subject = "a learned score" if len(heavy) <= 2 * _MOST_NAMED else f"a learned sum of {len(pull):,} numbers"
        given = f" for each value of {name(self.view.given)}" if len(self.view.levels) else ""
        leaning = " and ".join(dict.fromkeys(self.view.name(column, name) for column in heaviest))
        return f"{subject}{given}, which leans most on {leaning},"


class Formula(msgspec.Struct, frozen=True, eq=False, tag="formula"):
    """A weighted sum of some `columns` of a view, or NaN if an output lacks one.

    It is rounded to `digits`, far finer than the gap between the sides, so that an exact answer reads as one.
    """

    view: View
    columns: np.ndarray
    weights: np.ndarray
    digits: int = 0

    @property
    def is_total(self) -> bool:
        return len(self.weights) > 2 and not np.ptp(self.weights)

    def read(self, matrix: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            sums = (self.view.of(matrix).take(self.columns, axis=1) * self.weights).sum(axis=1).round(self.digits)
        return np.where(np.isfinite(sums), sums + 0.0, np.nan)

    def words(self, name: Callable[[int], str]) -> str:
        weights = list(dict.fromkeys(self.weights.tolist()))
        heaviest = self.view.name(int(self.columns[np.abs(self.weights).argmax()]), name)
        if self.view.new_columns:
            return f"a formula in {heaviest}"
        if len(self.columns) > _MOST_NAMED and len(weights) > 2:
            return f"{heaviest}, less the noise that it shares with {len(self.columns) - 1:,} other entries,"
        written = ""
        for weight in sorted(weights, key=lambda weight: weight < 0):
            columns, size = self.columns[self.weights == weight].tolist(), f"{abs(weight):.6g}"
            parts = [self.view.name(column, name) for column in columns[:_MOST_NAMED] + columns[_MOST_NAMED:][-1:]]
            if len(self.columns) > _MOST_NAMED and len(columns) > 1:
                total, size = ("mean", "1") if math.isclose(abs(weight) * len(columns), 1) else ("sum", size)
                parts = [f"the {total} of {len(columns):,} entries from {parts[0]} to {parts[-1]}"]
            written += "".join(f" {'+−'[weight < 0]} " + f"{size} × " * (size != "1") + part for part in parts)
        return written[3:]


Projection: TypeAlias = Score | Formula


def _on_grid(numbers: np.ndarray, binary_places: int) -> np.ndarray:
    scale = 2.0**binary_places
    scaled: np.ndarray = numbers * scale
    np.multiply(np.rint(scaled, out=scaled), 1 / scale, out=scaled)
    return scaled
