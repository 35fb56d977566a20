"""Finds noise that canaries' groups share with each other, or that two columns of a group share."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
# Shared noise gives away at least this share of the groups. With a lower one, chance would spoil good scores.
_COMMON = 0.1
_MARGIN = 0.25  # of the empty groups' range: past it, noise alone seldom reaches
_QUIET = 0.2  # a direction with less than this share of a column's variance is one where noise may cancel
_ROUNDING = 2e-7  # of a 32-bit float


def outside(values: _Floats, empty: _Floats) -> NDArray[np.bool_]:
    """Which values are unlike all those of the groups that are known to have no canary."""
    if np.isnan(empty).all():
        return np.zeros(len(values), bool)
    low, high = np.nanmin(empty), np.nanmax(empty)
    margin = _MARGIN * (high - low) + _ROUNDING * max(abs(low), abs(high), 1)
    return np.asarray((values < low - margin) | (values > high + margin))


def between_groups(values: _Floats, step: float) -> _Floats:
    """Two groups with one draw of noise differ by nothing, or by a canary's `step`: 1 marks the one that has it.

    All 0 unless that is common. Rounded noise is no case of it: groups then also differ by a step and one notch.
    """
    distinct, place = np.unique(values, return_inverse=True)
    close = _ROUNDING * np.nanmax(np.abs(distinct))

    gaps = np.diff(distinct)
    off_step = abs(step) + gaps[gaps > 2 * close].min(initial=abs(step))

    def has_twin(apart: float) -> NDArray[np.bool_]:
        wanted = distinct + apart
        nearest = distinct[distinct.searchsorted(wanted - close).clip(max=len(distinct) - 1)]
        return np.asarray(np.abs(nearest - wanted) <= close)[place]

    signs = has_twin(-step).astype(float) - has_twin(step)
    common = np.abs(signs).mean() > _COMMON + 4 * (has_twin(off_step) | has_twin(-off_step)).mean()
    return np.asarray(signs * common)


def between_columns(columns: Mapping[str, _Floats], groups: slice, empty: slice) -> tuple[_Floats, str, str] | None:
    """1 for each of `groups` that breaks a relation which the `empty` groups keep, and two columns in that relation."""
    full = [name for name in sorted(columns) if np.isfinite(columns[name][empty]).mean() > _COMMON]
    rows = np.array([columns[name][empty] for name in full], ndmin=2).T
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) <= 2 * len(full) or (noisy := np.ptp(rows, axis=0) > 0).sum() < 2:
        return None
    names, rows = [name for name, kept in zip(full, noisy, strict=True) if kept], rows[:, noisy]
    variances, directions = np.linalg.eigh(np.corrcoef(rows.T))
    for direction in directions.T[variances < _QUIET]:
        weights = direction / rows.std(0)
        along = np.sum([weight * columns[name][groups] for weight, name in zip(weights, names, strict=True)], axis=0)
        if (broken := outside(along, rows @ weights)).mean() > _COMMON:
            first, second = sorted(np.argsort(-np.abs(direction))[:2])
            return broken.astype(float), names[first], names[second]
    return None
