"""The terms that are read off each place of an output, and the score that adds them up.

Terms and weights lie on a binary grid, so a score is exact. It is then the same wherever an output is in its window.
"""

from collections.abc import Iterator

import msgspec
import numpy as np

SHIFT, NEAR, SIZE, ABSENCE, SIDE = range(5)
TERMS = 5
FURTHEST = 2.5  # spreads: a further number counts as if it were here, so that one outlier drowns nothing
_TILE_ROWS, _TILE = 2048, 16_384  # rows and numbers that are worked on at once, which then stay in the cache


class Ruler(msgspec.Struct, frozen=True, eq=False):
    """Each place's usual value and spread. A place that `leans` is a running total, and only its step is measured."""

    centres: np.ndarray
    spreads: np.ndarray
    leans: np.ndarray

    def tiles(self, matrix: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """A matrix of rows and places, piece by piece, as distances from the centres in spreads."""
        matrix = steps(matrix, self.leans)
        width = _TILE // min(max(len(matrix), 1), _TILE_ROWS)
        for left in range(0, matrix.shape[1], width):
            places = slice(left, left + width)
            for top in range(0, len(matrix), _TILE_ROWS):
                rows = slice(top, top + _TILE_ROWS)
                yield rows, places, (matrix[rows, places] - self.centres[places]) / self.spreads[places]


class Weights(msgspec.Struct, frozen=True, eq=False):
    """A score: the sum of each term times `by_term[term, place]`. Terms that have no row there count for nothing."""

    ruler: Ruler
    by_term: np.ndarray

    def read(self, matrix: np.ndarray) -> np.ndarray:
        """The score of each row."""
        scores = np.zeros(len(matrix))
        for rows, places, distances in self.ruler.tiles(matrix):
            for weights, term in zip(self.by_term[:, places], terms_of(distances), strict=False):
                scores[rows] += term @ _on_grid(weights, 20)
        return scores


def steps(matrix: np.ndarray, leans: np.ndarray) -> np.ndarray:
    """Each place that leans, less the place before it."""
    return matrix - np.where(leans, np.roll(matrix, 1, axis=1), 0) if leans.any() else matrix


def terms_of(distances: np.ndarray) -> Iterator[np.ndarray]:
    """A place's shift, its shift near the centre, its size, its absence, and its side of the centre.

    The side is all that a faint shift changes in Laplace noise.
    """
    absent = np.isnan(distances)
    shift = _on_grid(distances.clip(-FURTHEST, FURTHEST), 10)
    shift[absent] = 0
    yield shift
    yield (2 * shift).clip(-1, 1)
    yield np.abs(shift)
    yield 2.0 * absent
    yield (16 * shift).clip(-1, 1)


def _on_grid(numbers: np.ndarray, binary_places: int) -> np.ndarray:
    coarse = 1.5 * 2.0 ** (52 - binary_places)  # a float this large has only so many
    return numbers + coarse - coarse  # type: ignore[no-any-return]
