"""Release format 1: what a run of a job says about its canaries, in counts and hashes. It has no group, id or coin."""

import functools
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

RELEASE_FORMAT = 1
MAX_CANARIES = 10_000_000
MAX_TALLIES = 256

SAMPLE_LEVELS = (
    np.array([5, 15, 35, 70, 120, 180, 250, 330, 415, 500, 585, 670, 750, 820, 880, 930, 965, 985, 995]) / 1000
)
"""The quantiles at which `Tally.sample` is cut."""

ODDS_LEVELS = np.append(0, 2 ** (np.arange(-20, 17) / 4))
"""Log odds are rounded to the nearest of these."""

SAMPLE_SHARE = 0.95
"""Of the canaries. The others place those cuts."""

NO_NOISE = (
    "the release shows no noise: it tells of every canary whether it was in; "
    "if the claim is so weak that its noise seldom shows, raise `count`"
)
SAME_NOISE = (
    "noise repeats from release to release, so subtracting two of them removes it; "
    "seed the job's generator from the system in every run"
)

Failure = tuple[Literal["raising", "no_canaries", "repeating", "untested"], str]  # a word and a clause

_SHOWN_CELLS = 40


class Tally(msgspec.Struct, kw_only=True, frozen=True, omit_defaults=True):
    """One score of one kind of canary. Fields at their defaults are left out, so a stored key keeps its checksum."""

    kind: str
    name: str
    canaries: int
    ranked: list[int]
    """How many were present in each of the `rank_edges`, from the lowest scores up."""
    sample: list[list[int]]
    """Present and absent canaries between cuts that other canaries placed, for the test under `independent`."""
    edges: list[float]
    shown: list[list[int]]
    """For the page: present and absent canaries between `edges`, and last those with no score."""
    cause: str = msgspec.field(default_factory=str)  # a factory, so that it is always written
    """What it would mean if this score convicted, in a sentence."""
    part: str = ""
    """The part of the release that the score was read from, if it is to be held to that part's own claim."""
    odds: list[list[int]] = []
    """Where the scores are log odds: how many were right, and how many wrong, at each of the `ODDS_LEVELS`."""

    @property
    def mistakes(self) -> int:
        """The fewest coins that a threshold on the score gets wrong, of the thresholds in `edges`."""
        present, absent = np.roll(self.shown, 1, axis=1)  # no score is the lowest
        gained = np.append(0, np.cumsum(present - absent))
        return int(min(absent.sum() + gained.min(), present.sum() - gained.max()))


class Release(msgspec.Struct, kw_only=True):
    """`coins` names the set of coins, which is judged once. `seen` of the `planted` canaries left a trace."""

    release: int = RELEASE_FORMAT
    monitor: str
    coins: str
    version: str
    time: float
    planted: int
    seen: int
    tallies: list[Tally]
    marks: list[int] = []
    """Hashes of the noise in some canaries' groups, which no other release should share."""
    failure: Failure | None = None
    """Why it cannot pass. A rehearsal then has no tallies, and `planted` is 0 if it was a teaching run."""

    @property
    def largest(self) -> int:
        """The canaries behind the main scores."""
        return max(each.canaries for each in self.tallies)

    @property
    def noiseless(self) -> bool:
        """Whether a main score tells every coin. That looks like a total leak under any claim."""
        return any(each.canaries == self.largest and not each.mistakes for each in self.tallies)

    def encode(self) -> bytes:
        return msgspec.json.encode(self)


@functools.lru_cache(maxsize=64)
def rank_edges(canaries: int) -> NDArray[np.int64]:
    """From 0 to `canaries`: single ranks at both ends, and steps that grow by an eighth towards the middle."""
    lower = [0]
    while 2 * (following := lower[-1] + max(1, lower[-1] // 8)) < canaries:
        lower.append(following)
    half = np.array([*lower, canaries // 2], np.int64)
    return np.unique(np.concatenate([half, canaries - half]))


def tally(
    kind: str,
    name: str,
    members: Any,
    scores: Any,
    rng: np.random.Generator,
    cause: str = "",
    *,
    log_odds: bool = False,
    part: str = "",
) -> Tally:
    """Count the canaries that were `members` by their `scores`. NaN ranks lowest, or as `log_odds` says nothing.

    Which canaries are counted, and their scores, must not depend on any of these coins except through the job.
    """
    shuffled = rng.permutation(len(members))  # so that neither a coin nor the order of rows breaks a tie
    present, values = np.asarray(members, bool)[shuffled], np.asarray(scores, float)[shuffled]
    if log_odds:
        values = np.nan_to_num(values)
    order = np.argsort(np.where(np.isnan(values), -np.inf, values), kind="stable")
    below = np.concatenate([[0], present[order].cumsum()])
    edges, shown = _histogram(present, values)
    return Tally(
        kind=kind,
        name=name,
        canaries=len(present),
        ranked=np.diff(below[rank_edges(len(present))]).tolist(),
        sample=_sample(present[order], rng),
        edges=edges,
        shown=shown,
        cause=cause,
        part=part,
        odds=count_odds(np.where(present, values, -values)).tolist() if log_odds else [],
    )


def count_odds(odds_on_truth: NDArray[np.float64], weights: NDArray[np.float64] | None = None) -> NDArray[Any]:
    """The right and the wrong predictions at each of the `ODDS_LEVELS`."""
    levels = ((ODDS_LEVELS[1:] + ODDS_LEVELS[:-1]) / 2).searchsorted(np.abs(odds_on_truth))
    return np.bincount(levels + len(ODDS_LEVELS) * (odds_on_truth < 0), weights, 2 * len(ODDS_LEVELS)).reshape(2, -1)


def _sample(present: NDArray[np.bool_], rng: np.random.Generator) -> list[list[int]]:
    """`present` is in the order of the scores."""
    cutters = np.sort(rng.choice(len(present), len(present) - int(SAMPLE_SHARE * len(present)), replace=False))
    cuts = cutters[(SAMPLE_LEVELS * len(cutters)).astype(int)]
    rest = np.delete(np.arange(len(present)), cutters)
    cells = cuts.searchsorted(rest)
    return [np.bincount(cells[side], minlength=len(cuts) + 1).tolist() for side in (present[rest], ~present[rest])]


def _histogram(present: NDArray[np.bool_], values: NDArray[np.float64]) -> tuple[list[float], list[list[int]]]:
    """The outer cells take the far tails."""
    scored = ~np.isnan(values)
    numbers = values[scored].clip(-1e100, 1e100)
    edges = np.zeros(0)
    if len(numbers):
        low, high = np.quantile(numbers, [0.001, 0.999], method="nearest")
        if (numbers == np.floor(numbers)).all() and max(-low, high) < 1e12:
            step = (high - low) // _SHOWN_CELLS + 1
            edges = np.arange(low - 0.5, high + step, step)
        else:
            edges = np.linspace(low, max(high, low + 1e-9 * (1 + abs(low))), _SHOWN_CELLS + 1)
    cells = np.full(len(values), max(len(edges) - 1, 0))
    cells[scored] = edges[1:-1].searchsorted(numbers)
    return edges.tolist(), [
        np.bincount(cells[side], minlength=max(len(edges), 1)).tolist() for side in (present, ~present)
    ]
