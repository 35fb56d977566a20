"""The crowds that teach a rehearsal, sized so that a number's path through the runs spells out whose it is.

Less their mean, five crowds are a point in four dimensions, and a number that follows them lies on the line through it.
The lines pass through a lattice, so the nearest is found by rounding, however many canaries there are.
"""

import functools

import numpy as np

TEACHING_RUNS = 5

_SWING = 0.85  # of the usual crowd: the smallest stays clear of a clamp at zero
_WIDTH = 1.2  # of the lattice to either side, at a distance of 1
_JITTER = 0.15  # of a step, so that a total of several canaries does not lie on the line of another
_BASIS = np.sqrt(0.4) * np.array(
    [wave(2 * np.pi * turns * (np.arange(5) + 0.1) / 5) for turns in (1, 2) for wave in (np.cos, np.sin)]
)


def crowds(canaries: int, ballast: int) -> np.ndarray:
    """People as `[run, canary]`. Each run holds about as many as a judged one, since a job may give shares."""
    usual = max(ballast, 4 * _side(canaries))  # fewer would be rounded into each other
    return np.asarray(np.rint(usual * (1 + _SWING * _swings(canaries))), np.int64)


def run_of(people: np.ndarray) -> int:
    """Which of the teaching runs dealt these crowds."""
    swings = _swings(len(people))
    return int((swings @ people / np.linalg.norm(swings, axis=1)).argmax())


def owners(paths: np.ndarray, canaries: int) -> np.ndarray:
    """For numbers as `[run, number]`, the canary whose crowd each follows best."""
    side, points = _side(canaries), _BASIS @ paths
    with np.errstate(all="ignore"):
        steps = np.nan_to_num((points[1:] / points[0] / _WIDTH + 1) * side / 2).clip(0, side - 1).astype(np.intp)
    return np.asarray(((np.ravel_multi_index(tuple(steps), (side,) * 3) + 1) * canaries - 1) // side**3, np.int32)


def _side(canaries: int) -> int:
    return int(np.ceil(canaries ** (1 / 3) - 1e-9))


def _cells(canaries: int) -> np.ndarray:
    return np.arange(canaries) * _side(canaries) ** 3 // canaries


@functools.lru_cache(maxsize=2)
def _swings(canaries: int) -> np.ndarray:
    """From −1 to 1, with a mean of 0 in each run and for each canary. No generator: stored lessons rely on these."""
    side, order = _side(canaries), np.arange(canaries)
    steps = np.array(np.unravel_index(_cells(canaries), (side,) * 3))
    jitter = _JITTER * (2 * (np.sqrt([[2], [3], [5]]) * order**2 % 1) - 1)
    swings = _BASIS.T @ np.vstack([np.ones(canaries), _WIDTH * ((steps + 0.5 + jitter) * 2 / side - 1)])
    swings /= np.abs(swings).max(axis=0)
    swings[:, 1::2] *= -1  # either end of a line will do, and neighbours then nearly cancel
    for _ in range(8):  # shortening some cancels the rest, and turns no line
        shares = np.linalg.lstsq(swings, swings.sum(axis=1), rcond=1e-9)[0]
        swings *= (1 - shares).clip(0.5)
    return np.asarray(swings / np.abs(swings).max())
