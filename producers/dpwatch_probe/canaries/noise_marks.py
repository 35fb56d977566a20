"""Hashes of a release's noise, by which a monitor notices that the next release drew the same, as from a fixed seed.

Only canaries' groups are read. docs/statistics.md says why fresh noise does not give the same marks again.
"""

import hashlib
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

MOST_MARKS = 64
_SHARED = 4  # marks of two releases: fewer would notice a smaller overlap, and trust each mark more
_RUN = 48  # groups in a row. Longer runs show coarser noise, and overlap less when the job's other groups change.
_SURPRISE = 40.0  # nats that a run must hold
_FINE = 1000  # values for each repeat, in noise whose single values are marks
_RAGGED = 20  # the median gap between such values, over the least: ranks are spread evenly, and noise is not
_MOST_GROUPS = 100_000  # in which runs are hashed
_ODD = np.uint64(0x9E3779B97F4A7C15)


def marks_of(canaries: _Floats, added: _Floats, empty: _Floats) -> list[int]:
    """From one column: at the canaries' groups, to which people `added` so much, and at the `empty` crowd's.

    NaN is a group that is hidden. As a job's other groups grow, the same draws fall on other canaries.
    """
    runs = _single_values(canaries)
    if not len(runs):
        # What a threshold or a clamp hides in a group with no canary is hidden in all.
        noise, floor = (canaries - added)[:_MOST_GROUPS].round(3), np.fmin.reduce(canaries, initial=np.inf).round(3)
        runs = _runs(np.where(noise > floor, noise + 0.0, np.nan))  # −0.0 would hash apart from 0.0
    return [*_least_hashes(runs), *_least_hashes(_runs(empty))]


def same_noise(marks: Collection[int], earlier: Collection[int]) -> bool:
    return len(set(marks).intersection(earlier)) >= _SHARED


def _single_values(values: _Floats) -> _Floats:
    """Some of them as runs of one, if the noise is fine. They show in whichever order the groups draw their noise."""
    known = values[~np.isnan(values)]
    gaps = np.diff(distinct := np.unique(known))
    if len(known) < _FINE * (1 + len(known) - len(distinct)) or np.median(gaps) <= _RAGGED * gaps.min():
        return np.zeros((0, 1))
    return distinct[np.argsort(distinct.view(np.uint64) * _ODD)[: MOST_MARKS // 2], None]


def _runs(values: _Floats) -> _Floats:
    """Those that chance would not give again."""
    if len(values) <= _RUN:
        return np.zeros((0, _RUN))
    values = np.nan_to_num(values, nan=-1e200)
    surprise = np.minimum(_surprise(values[1:]), _surprise(np.diff(values).round(9)))
    return np.lib.stride_tricks.sliding_window_view(values[1:], _RUN)[surprise >= _SURPRISE]


def _least_hashes(runs: _Floats) -> list[int]:
    hashes = {int.from_bytes(hashlib.sha256(run.tobytes()).digest()[:6], "big") for run in runs}
    return sorted(hashes)[: MOST_MARKS // 2]


def _surprise(values: _Floats) -> _Floats:
    """The nats in each run, if its values were drawn separately from all of these."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.convolve(np.log(len(values) / counts[codes]), np.ones(_RUN), "valid")
