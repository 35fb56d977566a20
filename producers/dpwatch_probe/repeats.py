"""Notices noise that is drawn again, as from a fixed seed: in releases, in steps of training, or in workers.

A mark is a hash of values that hold so much surprise that chance would not give them again. Two draws that share
several marks share their noise. docs/statistics.md has the argument.
"""

import hashlib
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Floats = NDArray[np.float64]

MOST_MARKS = 64
_SHARED = 4  # marks of two draws: fewer would notice a smaller overlap, and trust each mark more
_RUN = 48  # values in a row. Longer runs show coarser noise, and overlap less when the draws shift.
_SIGNS = 96  # in a run of signs, which hold less than values do
_SURPRISE = 40.0  # nats that a run must hold
_FINE = 1000  # values for each repeat, in noise whose single values are marks
_RAGGED = 20  # the median gap between such values, over the least: ranks are spread evenly, and noise is not
_MOST_VALUES = 100_000  # in which runs are hashed
_ODD = np.uint64(0x9E3779B97F4A7C15)


def surprise(values: ArrayLike) -> _Floats:
    """The nats in each value, if it was drawn separately from all of these."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.log(len(codes) / counts[codes])


def marks_of(values: _Floats, added: _Floats | float = 0.0, empty: ArrayLike = ()) -> list[int]:
    """Of noisy values, to which people `added` so much, and of `empty` ones, to which nobody did. NaN is hidden."""
    runs = _single_values(values)
    if not len(runs):
        # What a threshold or a clamp hides where nothing was added is hidden everywhere.
        noise, floor = (values - added)[:_MOST_VALUES].round(3), np.fmin.reduce(values, initial=np.inf).round(3)
        runs = _runs(np.where(noise > floor, noise + 0.0, np.nan))  # −0.0 would hash apart from 0.0
    return [*_least_hashes(runs), *_least_hashes(_runs(np.asarray(empty, float)[:_MOST_VALUES]))]


def marks_at_any_scale(noise: _Floats) -> list[int]:
    """Of pure noise, by its signs, which neither a factor nor a lower precision changes."""
    return _least_hashes(_runs(np.sign(noise) + 0.0, _SIGNS))[: 2 * _SHARED]


def same_noise(marks: Collection[int], earlier: Collection[int]) -> bool:
    return len(set(marks).intersection(earlier)) >= _SHARED


def _single_values(values: _Floats) -> _Floats:
    """Some of them as runs of one, if the noise is fine. They show in whichever order the noise is drawn."""
    known = values[~np.isnan(values)]
    gaps = np.diff(distinct := np.unique(known))
    if len(known) < _FINE * (1 + len(known) - len(distinct)) or np.median(gaps) <= _RAGGED * gaps.min():
        return np.zeros((0, 1))
    return distinct[np.argsort(distinct.view(np.uint64) * _ODD)[: MOST_MARKS // 2], None]


def _runs(values: _Floats, length: int = _RUN) -> _Floats:
    """Those that chance would not give again. A counter's steps hold no surprise, though its values do."""
    if len(values) <= length:
        return np.zeros((0, length))
    values = np.nan_to_num(values, nan=-1e200)
    nats = [np.convolve(surprise(each), np.ones(length), "valid") for each in (values[1:], np.diff(values).round(9))]
    return np.lib.stride_tricks.sliding_window_view(values[1:], length)[np.minimum(*nats) >= _SURPRISE]


def _least_hashes(runs: _Floats) -> list[int]:
    hashes = {int.from_bytes(hashlib.sha256(run.tobytes()).digest()[:6], "big") for run in runs}
    return sorted(hashes)[: MOST_MARKS // 2]
