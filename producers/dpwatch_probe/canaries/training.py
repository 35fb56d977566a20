"""Canaries for one training run, in any framework. Each is an example whose gradient has a direction of its own."""

import heapq
import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.own_scores import Scores, scored
from dpwatch_probe.canaries.release import Failure
from dpwatch_probe.repeats import MOST_MARKS, marks_at_any_scale, same_noise
from dpwatch_probe.sending.sink import Sink

CONTROLS = 200  # canaries that are always in and never judged. They show what being sampled looks like.
BLANKS = slice(CONTROLS, CONTROLS + 256)  # canaries that are never in, so that their entries hold pure noise
_JUDGED = slice(BLANKS.stop, None)
_SUREST_SHIFT = 6.0  # in standard deviations of the noise: a larger one ranks the canaries no better
_LEAST_SHOWN = 0.9  # of the shift that a full clip makes. Two workers who add the same noise show 0.71.


class NoiseWatch:
    """Notices a draw of noise that was made before, at any scale. `problem` then says so."""

    def __init__(self) -> None:
        self.problem: str | None = None
        self._seen: set[int] = set()

    def add(self, noise: Any) -> None:
        """Take one step's or one worker's noise, at the same 200 or more entries each time, such as the `BLANKS`."""
        marks = marks_at_any_scale(np.asarray(noise, float).ravel())
        if same_noise(marks, self._seen):
            self.problem = (
                "noise repeats between steps, layers or workers, so subtracting two gradients removes it; "
                "seed each generator once, from the system, and never use a key twice"
            )
        self._seen.update(marks)

    @property
    def marks(self) -> list[int]:
        """The least of the whole run, which two runs share even if their common noise came at other steps."""
        return heapq.nsmallest(MOST_MARKS, self._seen)


class TrainingCanaries:
    """Give the model a spare vector of `size` parameters, and the data one more example for each of them.

    Example i has the gradient `present[i]` times a huge number at entry i of that vector, and none elsewhere.
    If the vector is a matrix of `size` rows, that number fills row i, which also shows clipping by entry.
    Call `step` after each noisy gradient, and `scores` or `send` at the end. Use each instance for one run.
    """

    def __init__(self, count: int = 10_000, *, seed: int | None = None) -> None:
        if count < 2:
            raise ValueError(f"`count` must be at least 2, not {count}")
        self._rng = np.random.default_rng(seed)
        self.size = BLANKS.stop + count
        self.present = np.concatenate([np.arange(BLANKS.stop) < CONTROLS, self._rng.random(count) < 0.5])
        self._noise = NoiseWatch()
        self._problem: str | None = None  # what else a subclass saw that rules out a pass
        self._scores = np.zeros(count)
        self._steps = self._sampled = 0
        self._shown = self._expected = 0.0

    def step(self, gradient: Any, sampled: Any, noise_multiplier: float) -> None:
        """Take the spare vector's noisy `gradient`, and the numbers of the canaries that were `sampled` for it."""
        rows = np.asarray(gradient, float)
        if not rows.size or (rows.size != self.size and rows.shape[:1] != (self.size,)) or not np.isfinite(rows).all():
            raise ValueError(f"the spare vector's gradient must be {self.size:,} finite numbers, or rows of them")
        rows = rows.reshape(self.size, -1)
        for column in rows[BLANKS].T:
            self._noise.add(column)
        values = rows.sum(axis=1)
        noise = max(float(np.sqrt(np.mean(values[BLANKS] ** 2))), 1e-9 * float(np.abs(values).max()), 1e-300)
        controls = np.unique(np.asarray(sampled, int))
        controls = controls[controls < CONTROLS]  # whether a judged canary was sampled is not released
        self._steps, self._sampled = self._steps + 1, self._sampled + len(controls)
        self._shown += float(values[controls].sum()) / noise
        self._expected += len(controls) / max(noise_multiplier, 1 / _SUREST_SHIFT)
        if self._sampled:
            shift = min(max(self._shown / self._sampled, -_SUREST_SHIFT), _SUREST_SHIFT)
            rate = min(self._rate, 1 - 1e-9)
            sampled_odds = math.log(rate) + shift * values[_JUDGED] / noise - shift * shift / 2
            self._scores += np.logaddexp(math.log1p(-rate), sampled_odds)

    def scores(self) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
        """The members and scores for `dpwatch.audit_canaries`. Raises `ValueError` if the run did not test them.

        The scores also carry what rules out a pass, such as noise that repeats. Pass them on as they are.
        """
        if not self._sampled:
            raise ValueError(f"no canary's gradient was seen in {self._steps:,} step(s), so nothing was tested")
        failure: Failure | None = ("untested", self._problem) if self._problem else None
        if self._noise.problem:
            failure = "repeating", self._noise.problem
        if not failure and abs(self._shown) + 3 * math.sqrt(self._sampled) < _LEAST_SHOWN * self._expected:
            raise ValueError(
                f"the canaries moved the noisy gradient {abs(self._shown) / self._expected:.0%} as far as a full clip "
                "would, so a leak could be missed: their gradients are dropped or scaled down, or the noise is "
                "larger than stated, as when workers add the same noise"
            )
        return self.present[_JUDGED].copy(), Scores.of(self._scores, failure, self._noise.marks)

    @property
    def measured(self) -> str:
        """What the run really did, as its control canaries saw it."""
        noise = self._sampled / max(abs(self._shown), 1e-300)
        return (
            f"The run took {self._steps:,} steps, at a sampling rate of about {self._rate:.2g} "
            f"and a noise multiplier of about {noise:.2g}."
        )

    def send(self, sink: Sink, monitor: str, version: str) -> None:
        """Publish the run as one release of a monitor with `canaries`. Sending it again adds no evidence."""
        release = scored(*self.scores(), monitor=monitor, version=version, rng=self._rng)
        release.tallies = [msgspec.structs.replace(each, cause=self.measured) for each in release.tallies]
        sink.send(monitor, [release.encode()])

    @property
    def _rate(self) -> float:
        return self._sampled / CONTROLS / max(self._steps, 1)
