"""Learns, from running sums, at which of many places the two sides differ and in which direction."""

from typing import NamedTuple

import numpy as np

_PRIOR_VARIANCES = np.array([0.0, 0.02, 0.1, 0.5, 2.5, 12.0, 60.0])  # of a true shift, in standard errors
_EDGE, _CELLS = 12.0, 120
_ROUNDS = 40


class Gaps(NamedTuple):
    """By place: the mean and spread over both sides, and by how many standard errors x′ exceeds x in each."""

    mean: np.ndarray
    spread: np.ndarray
    shift: np.ndarray
    widening: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> "Gaps":
        """From the count, sum and sum of squares of the numbers, by side and place."""
        total = np.maximum(counts.sum(axis=0), 1e-9)
        mean = sums.sum(axis=0) / total
        variance = np.maximum(squares.sum(axis=0) / total - mean**2, 0)
        means = sums / np.maximum(counts, 1e-9)
        variances = squares / np.maximum(counts, 1e-9) - means**2
        precision = np.sqrt(counts[0] * counts[1] / total)
        unit = np.where(variance > 1e-9 * mean**2 + 1e-30, variance, np.inf)
        # The variance of a square is 5 variances squared for Laplace noise, and less for Gaussian.
        widening = (variances[1] - variances[0]) / unit * precision / np.sqrt(5)
        return cls(mean, np.sqrt(unit), (means[1] - means[0]) / np.sqrt(unit) * precision, widening)

    def direction(self) -> np.ndarray:
        """Weights on each place's distance from its mean, whose sum best tells the sides apart and has spread 1."""
        varying = np.isfinite(self.spread)
        shifts = np.zeros(len(varying))
        shifts[varying] = _shrunk(self.shift[varying])
        return shifts / max(float(np.linalg.norm(shifts)), 1e-300) / self.spread  # type: ignore[no-any-return]


def standing_out(sizes: np.ndarray, most: int) -> list[int]:
    """In their own order, the places whose gaps are the largest and more than chance gives among so many."""
    # The largest of d standard normals is seldom over √(2 ln d) + 0.6.
    large = np.flatnonzero(sizes > np.sqrt(2 * np.log(len(sizes) + 1)) + 0.6)
    return sorted(large[np.argsort(-sizes[large], kind="stable")[:most]].tolist())


def _shrunk(z: np.ndarray) -> np.ndarray:
    """Each shift's posterior mean, under the mixture of normal priors that fits them all best (empirical Bayes).

    So a shift at one place is not drowned by the noise at the others, and a shift at every place keeps them all.
    """
    cells = (np.minimum(np.abs(z), _EDGE) * ((_CELLS - 1) / _EDGE)).astype(np.intp)
    counts = np.bincount(cells, minlength=_CELLS)
    middles = (np.arange(_CELLS)[:, None] + 0.5) * (_EDGE / (_CELLS - 1))
    likelihood = np.exp(-0.5 * middles**2 / (1 + _PRIOR_VARIANCES)) / np.sqrt(1 + _PRIOR_VARIANCES)
    shares = 1 / (1 + _PRIOR_VARIANCES) ** 3
    for _ in range(_ROUNDS):
        shares = shares * ((counts / (likelihood @ shares)) @ likelihood) + 0.01
    kept = likelihood @ (shares * _PRIOR_VARIANCES / (1 + _PRIOR_VARIANCES)) / (likelihood @ shares)
    return z * kept[cells]  # type: ignore[no-any-return]
