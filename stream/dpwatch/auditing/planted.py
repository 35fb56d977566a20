"""The runs of a job that is audited with canaries: planted among the rows of its input, or rehearsed alone."""

import functools
import hashlib
import itertools
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.jobs.calling import failure, run_function, run_program
from dpwatch.jobs.program import JobMechanism
from dpwatch.jobs.release_files import read_release
from dpwatch.rehearsing import Rehearsal, turns
from dpwatch.rehearsing.dropping import likely_cause_if_planted
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.canary_set import CanarySet, Judged, new_set
from dpwatch_probe.canaries.design import MISSING, OUTLIER, CanaryError
from dpwatch_probe.canaries.lessons import Deal, Lessons
from dpwatch_probe.canaries.planting import Piece, Planting
from dpwatch_probe.canaries.release import Release
from dpwatch_probe.canaries.release_traces import Traces

Seed = tuple[int, ...] | None


class Planted:
    """Each run has a `ticket`, which any worker can `perform`. Its outcome then goes to `judge`, in order."""

    usual_runs = 10
    stakes: dict[str, float] | None = None
    favoured: str | None = None

    def __init__(self, monitor: MonitorConfig, job: Callable[..., Any], folder: Path) -> None:
        self.perform = functools.partial(_planted_run, monitor, job, folder)
        self.warnings: list[str] = []

    def ticket(self, number: int, seed: Seed) -> Seed:
        return seed and (*seed, number)

    def judge(self, ticket: Seed, judged: Judged) -> Release:
        self.warnings += judged.warnings
        return judged.release

    def dump(self) -> bytes:
        """What was learned so far."""
        return b""

    def load(self, learned: bytes) -> None:
        pass


class Rehearsed:
    """The same steps for a rehearsal, whose first runs give no release."""

    usual_runs = 40
    favoured: str | None = None
    """A kind of canary that has begun to show. It takes every turn, which only settled runs may decide."""

    def __init__(self, monitor: MonitorConfig, job: Callable[..., Any], folder: Path) -> None:
        self._rehearsal, self._version, self._judged = Rehearsal(monitor, folder), monitor.version, 0
        self._lessons, self.perform = self._rehearsal.lessons(), functools.partial(self._rehearsal.run, job)
        self.stakes = turns.stakes(self._rehearsal.cast.kinds)
        self.warnings: list[str] = []

    def ticket(self, number: int, seed: Seed) -> Deal:
        """The seed is hashed, as the job may use the same number for its noise."""
        secret = hashlib.sha256(repr((seed, number)).encode()).digest() if seed else secrets.token_bytes(32)
        return self._rehearsal.deal(number, np.random.default_rng(list(secret)), self.favoured)

    def judge(self, deal: Deal, output: Any) -> Release | None:
        self._judged += 1
        coins_id = hashlib.sha256(b"%d" % self._judged + bytes(() if deal.coins is None else deal.coins)).hexdigest()[
            :32
        ]
        release = self._rehearsal.release(self._lessons, deal, output, self._version, coins_id)
        if release and 2 * release.seen < release.planted:
            self.warnings.append(
                f"only {release.seen:,} of {release.planted:,} canaries move a number of their own, so a fault takes "
                "longer to show; the job may drop or merge values of `over`"
            )
        return release

    def dump(self) -> bytes:
        return self._lessons.dump()

    def load(self, learned: bytes) -> None:
        self._lessons = Lessons.load(learned)


def judged_runs(monitor: MonitorConfig, job: Callable[..., Any], folder: Path, seed: int | None) -> Iterator[Judged]:
    """Without end. Raises `DpwatchError` and `CanaryError`."""
    return (_planted_run(monitor, job, folder, None if seed is None else (seed, n)) for n in itertools.count())


def _planted_run(monitor: MonitorConfig, job: Callable[..., Any], folder: Path, seed: Seed) -> Judged:
    table = table_of(monitor, folder)
    recipe = recipe_of(monitor, table, folder)
    canaries, planting, _ = new_set(recipe, seed=seed)
    traces = canaries.traces()

    def pieces(role: str) -> Iterator[Piece]:
        return planting.groups() if role == "groups" else itertools.chain([frames.as_piece(table)], planting.rows())

    try:
        if isinstance(job, JobMechanism):
            run_program(job, pieces, recipe.sample, functools.partial(read_release, traces=traces))
            return _judged(canaries, traces, planting, monitor.version)
        others = {"canary_groups": lambda: frames.extended(table, planting.groups(), keep=False)}
        release = run_function(job, frames.planted(table, planting), others)
    except (CanaryError, DpwatchError):
        raise
    except Exception as error:
        raise failure(error, odd_values=any(kind.name in (OUTLIER, MISSING) for kind in traces.design.kinds)) from error
    return _judged(canaries, frames.traced(release, traces), planting, monitor.version)


def _judged(canaries: CanarySet, traces: Traces, planting: Planting, version: str | None) -> Judged:
    judged = canaries.judge(traces, version)
    if not judged.release.seen and (cause := likely_cause_if_planted(traces, planting.traits)):
        judged.warnings.append(cause)
    return judged
