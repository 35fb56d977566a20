"""Candidates for a weighted sum of columns in which the noise cancels, on one side or both, and the sides differ.

Every model takes `sides[side, row, column]`, and gives `Weights`. Other outputs judge them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dpwatch_probe.learning.columns import Totals

_RESOLUTION = 1e-9  # of the noise: what is smaller counts as none
_EXACT = 100.0  # spreads between the sides, beyond which the first candidate wins
_PAIR_ROWS, _FEW_ROWS = 16, 3  # a side, to find a pair; and for a try that skips columns which are absent or held at 0


class Weights(NamedTuple):
    columns: np.ndarray
    weights: np.ndarray


class _Noise(NamedTuple):
    """Each row less its side's mean; and by column, the gap between the means and each side's spread."""

    rows: np.ndarray
    gaps: np.ndarray
    by_side: np.ndarray

    @classmethod
    def of(cls, sides: np.ndarray) -> "_Noise":
        noise = sides - sides[:, :1]  # first, so that a constant leaves exactly nothing
        means = noise.mean(axis=1, keepdims=True)
        noise -= means
        return cls(noise.reshape(-1, sides.shape[-1]), np.diff(sides[:, 0] + means[:, 0], axis=0)[0], _spreads(noise))

    @property
    def spreads(self) -> np.ndarray:
        return np.hypot(*self.by_side) / np.sqrt(2)  # type: ignore[no-any-return]


def candidates(sides: np.ndarray, totals: Sequence[Totals]) -> Iterator[Weights]:
    """The plainest come first."""
    noise, few = _Noise.of(sides), sides[:, :_PAIR_ROWS]
    yield Weights(_quietest(noise), np.ones(1))
    if sides.shape[-1] < 2:
        return
    yield from _pair(_Noise.of(few))
    if totals:
        yield from _with_totals(few, totals)
        yield _less_its_means(noise, totals)
    if (gapped := np.isnan(few) | (few == 0)).any():
        rows = gapped.sum(axis=-1).argsort(axis=1, kind="stable")[:, :_FEW_ROWS, None]
        yield from _pair(_Noise.of(np.take_along_axis(np.where(gapped, np.nan, few), rows, axis=1)))
    yield from _least_noisy(noise)


def _quietest(noise: _Noise) -> np.ndarray:
    """The column in which one side lies furthest from the other, for that other's own spread."""
    quiet, loud = np.minimum(*noise.by_side), np.maximum(*noise.by_side)
    far = np.hypot(noise.gaps, loud)
    return np.nan_to_num(far / (quiet + loud / _EXACT + far / _EXACT**2)).argmax(keepdims=True)  # type: ignore[no-any-return]


def _pair(noise: _Noise) -> Iterator[Weights]:
    """The two columns that share a draw of noise, perhaps scaled, and whose difference best parts the sides.

    Columns that share a draw have proportional noise, so a ratio of two fixed sums of it sorts them next to each other.
    """
    turns, spreads = np.arange(1, len(noise.rows) + 1) ** 2, noise.spreads
    keys = (np.cos(turns) @ noise.rows) / (np.sin(turns) @ noise.rows)
    usable = np.flatnonzero(np.isfinite(keys) & (spreads > 0))
    order = usable[np.argsort(keys[usable].astype(np.float32), kind="stable")]
    if len(order) < 2:
        return
    rows, gaps, spreads = noise.rows.take(order, axis=1), noise.gaps[order], spreads[order]
    slopes = np.einsum("ij,ij->j", rows[:, 1:], rows[:, :-1]) / spreads[:-1] ** 2 / len(rows)
    left = _spreads(rows[:, 1:] - slopes * rows[:, :-1]) + _RESOLUTION * spreads[1:]
    apart = np.minimum(np.abs(gaps[1:] - slopes * gaps[:-1]) / left, _EXACT)
    best = np.lexsort([np.maximum(order[1:], order[:-1]), -apart])[0]
    yield Weights(order[[best + 1, best]], np.array([1, -slopes[best]]))


def _with_totals(sides: np.ndarray, totals: Sequence[Totals]) -> Iterator[Weights]:
    """The total with least noise; and a total that shares its noise with a column or with another total."""
    rows, width = sides.reshape(-1, sides.shape[-1]), sides.shape[-1]
    sums = np.hstack([[np.bincount(each.groups, row[each.places]) for row in rows] for each in totals])
    sums, starts = sums.reshape(*sides.shape[:2], -1), width + np.cumsum([0, *(t.groups.max() + 1 for t in totals)])

    def spelled_out(columns: np.ndarray, weights: np.ndarray) -> Weights:
        spread_out = np.zeros(width)
        for column, weight in zip(columns.tolist(), weights.tolist(), strict=True):
            which = int(starts.searchsorted(column, "right")) - 1
            places = column if which < 0 else totals[which].places[totals[which].groups == column - starts[which]]
            spread_out[places] += weight
        return Weights(np.flatnonzero(spread_out), spread_out[spread_out != 0])

    yield spelled_out(width + _quietest(_Noise.of(sums)), np.ones(1))
    yield from (spelled_out(*pair) for pair in _pair(_Noise.of(np.concatenate([sides, sums], axis=-1))))


def _less_its_means(noise: _Noise, totals: Sequence[Totals]) -> Weights:
    """The column with the widest gap once the means of its row, its column and its whole array are taken off."""

    def centred(vector: np.ndarray) -> np.ndarray:
        for places, groups in totals:
            vector[places] -= (np.bincount(groups, vector[places]) / np.bincount(groups))[groups]
        return vector

    sizes = np.nan_to_num(np.abs(centred(np.nan_to_num(noise.gaps))) / noise.spreads, posinf=0)
    return Weights(np.arange(len(sizes)), centred(1.0 * (np.arange(len(sizes)) == sizes.argmax())))


def _least_noisy(noise: _Noise) -> Iterator[Weights]:
    """Fisher's direction, and the column where it is heaviest, each less what the noise of both sides accounts for.

    With no ridge that finds noise that cancels exactly, and with a large one shared noise over a little of its own.
    With enough rows, there is also the direction in which one side varies least for how far the other lies from it.
    """
    spreads = noise.spreads
    if len(columns := np.flatnonzero((spreads > 0) & np.isfinite(spreads))) < 2:
        return
    spreads = spreads[columns]
    rows, gaps = noise.rows[:, columns] / spreads, noise.gaps[columns] / spreads
    wide = len(columns) > len(rows)
    variances, axes = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    real = variances > 1e-12 * variances[-1]
    variances, axes = variances[real], axes[:, real]
    axes = rows.T @ (axes / np.sqrt(variances)) if wide else axes

    def quiet(vector: np.ndarray, ridge: float) -> np.ndarray:
        return vector - axes @ (variances / (variances + ridge) * (vector @ axes))  # type: ignore[no-any-return]

    for ridge in (0, variances[len(variances) // 2]):
        rest = quiet(gaps, ridge)
        yield Weights(columns, quiet(1.0 * (np.arange(len(rest)) == np.abs(rest).argmax()), ridge) / spreads)
        yield Weights(columns, rest / spreads)
    sides = rows.reshape(2, -1, len(columns))
    for own, other in (
        ((sides[0], sides[1] + gaps), (sides[1], sides[0] - gaps)) if len(columns) < len(sides[0]) else ()
    ):
        variances, axes = np.linalg.eigh(own.T @ own)
        axes /= np.sqrt(np.abs(variances) + 1e-12 * len(own))
        far = other @ axes
        yield Weights(columns, axes @ np.linalg.eigh(far.T @ far)[1][:, -1] / spreads)


def _spreads(noise: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...ij,...ij->...j", noise, noise) / noise.shape[-2])  # type: ignore[no-any-return]
