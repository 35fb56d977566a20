"""A release from canaries that the caller planted and scored, as in a training run."""

import hashlib
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.release import MAX_CANARIES, Failure, Release, tally

_UNFAIR = 5.5  # standard deviations of the number present: fair coins pass it once in 25 million releases


class Scores(np.ndarray[Any, np.dtype[np.float64]]):
    """Scores that carry what else their run showed: a `failure` that rules out a pass, and its noise's `marks`."""

    failure: Failure | None
    marks: list[int]

    @property
    def problem(self) -> str | None:
        return self.failure[1] if self.failure else None

    def __array_finalize__(self, source: Any) -> None:
        self.failure, self.marks = getattr(source, "failure", None), getattr(source, "marks", [])

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        """A mean or a maximum is a plain number, as for any array."""
        return super().__array_wrap__(array) if array.ndim else array[()]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """A run in another process returns them by pickle."""
        return Scores.of, (np.asarray(self), self.failure, self.marks)

    @staticmethod
    def of(values: NDArray[np.float64], failure: Failure | None, marks: list[int]) -> "Scores":
        scores = values.copy().view(Scores)
        scores.failure, scores.marks = failure, marks
        return scores


def scored(
    members: Any, scores: Any, *, monitor: str = "", version: str = "", rng: np.random.Generator | None = None
) -> Release:
    """The release of canaries that the caller planted and scored. Raises `ValueError` for what cannot be judged."""
    present, values = _numbers(members, "members"), _numbers(scores, "scores")
    if len(present) != len(values):
        raise ValueError(f"there are {len(present):,} members and {len(values):,} scores; give both for every canary")
    if not 2 <= len(present) <= MAX_CANARIES:
        raise ValueError(f"a release needs from 2 to {MAX_CANARIES:,} canaries, not {len(present):,}")
    if not np.isin(present, (0, 1)).all():
        raise ValueError("each of the members must be true or false, or 1 or 0")
    inside = int(present.sum())
    if abs(2 * inside - len(present)) > _UNFAIR * len(present) ** 0.5:
        raise ValueError(
            f"{inside:,} of {len(present):,} canaries were in, which fair coins would not give; "
            "toss a coin for each canary, and keep every canary, whether or not it appeared"
        )
    return Release(
        monitor=monitor,
        coins=hashlib.sha256(np.packbits(present.astype(bool)).tobytes()).hexdigest()[:32],
        version=version,
        time=time.time(),
        planted=len(present),
        seen=int(np.count_nonzero(~np.isnan(values))),
        tallies=[tally("", "the score", present, values, rng or np.random.default_rng())],
        marks=scores.marks if isinstance(scores, Scores) else [],
        failure=scores.failure if isinstance(scores, Scores) else None,
    )


def _numbers(given: Any, name: str) -> NDArray[np.float64]:
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"the {name} must be numbers or booleans") from None
    if numbers.ndim != 1:
        raise ValueError(f"the {name} must have one entry for each canary, not the shape {numbers.shape}")
    return numbers
