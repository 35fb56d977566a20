"""One job's rehearsal, step by step: deal, make the rows, run the job, judge its output."""

import contextlib
import copy
import functools
import hashlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.jobs.calling import failure, run_function, run_program
from dpwatch.jobs.program import JobMechanism
from dpwatch.rehearsing import turns
from dpwatch.rehearsing.cast import Cast
from dpwatch.rehearsing.dropping import likely_cause
from dpwatch.rehearsing.teams import take_teams, teamed
from dpwatch_probe.canaries import frames, lessons
from dpwatch_probe.canaries.design import GROUPS, LIMITS, ROWS, CanaryError
from dpwatch_probe.canaries.lessons import TEACHING_RUNS, Deal, Lessons
from dpwatch_probe.canaries.planting import Piece
from dpwatch_probe.canaries.release import Release
from dpwatch_probe.frames import collected


class Rehearsal:
    """All that must last from run to run is in the `Lessons`. Every method raises `DpwatchError`."""

    def __init__(self, monitor: MonitorConfig, folder: Path) -> None:
        self._monitor, self._x = monitor, table_of(monitor, folder)
        with _explained():
            self.recipe = recipe_of(monitor, self._x, folder, whole=True)
            self.cast = Cast(self.recipe)
        self.canaries, self.ballast = self.cast.canaries, self.cast.ballast
        self._taught: list[Any] = []  # the latest output while teaching, to tell a release that never changes

    def lessons(self) -> Lessons:
        return Lessons(self.canaries, [name for name, _ in self._monitor.rules.parts])

    def deal(self, number: int, rng: np.random.Generator, kind: str | None = None) -> Deal:
        """Runs are numbered from 0. After those that teach, the kinds of canary take turns, unless one is given."""
        if (dealt := lessons.deal(number, self.canaries, self.ballast, rng)).coins is None:
            return dealt
        kind = kind or turns.kind_in(number - TEACHING_RUNS, self.cast.kinds)
        return teamed(dealt) if kind == GROUPS else dealt._replace(kind=kind)

    def pieces(self, deal: Deal, table: str = "input") -> Iterator[Piece]:
        """The rows of the "input", or of its table of "people", for `write_pieces`."""
        if table != "input" and not (table == "people" and self.recipe.keys.people):
            raise DpwatchError(f"this rehearsal has no table of {table}; `canaries.people` names the columns of one")
        with _explained():
            yield from self.cast.pieces(deal, table)

    def table(self, deal: Deal, table: str = "input") -> Any:
        """The same rows, in the type of `x`."""
        with _explained():
            return frames.extended(self._x, self.pieces(deal, table), keep=False)

    def run(self, job: Callable[..., Any], deal: Deal) -> Any:
        """A function takes the table of people as `canary_people`, and a program as `{people}`."""
        try:
            if isinstance(job, JobMechanism):
                return run_program(job, functools.partial(self.pieces, deal), self.recipe.sample, job.read)
            others = {"canary_people": functools.partial(self.table, deal, "people")}
            return collected(run_function(job, self.table(deal), others))
        except DpwatchError:
            raise
        except Exception as error:
            raise failure(error, odd_values=deal.kind not in (LIMITS, ROWS, GROUPS)) from error

    def release(self, lessons: Lessons, deal: Deal, output: Any, version: str | None, coins_id: str) -> Release | None:
        """None for a run that only teaches. The same arguments give the same release, but for its time."""
        rng = np.random.default_rng(list(hashlib.sha256(coins_id.encode()).digest()))  # it only breaks ties
        if deal.kind not in turns.CLIPPED_BACK:  # even in a sound job, these would teach the wrong noise
            lessons = copy.deepcopy(lessons)
        take = take_teams if deal.kind == GROUPS else Lessons.take
        with _explained():
            tallies, seen, marks, problem = take(lessons, deal, output, rng)
        before, self._taught = self._taught, [] if seen else [output]
        if problem and deal.coins is None:
            problem += f": {likely_cause([*before, output], self.recipe, self.cast)}"
        if problem:
            raise DpwatchError(problem)
        if not tallies:
            return None
        return Release(
            monitor=self._monitor.name,
            coins=coins_id,
            version=version or "unknown",
            time=time.time(),
            planted=self.canaries,
            seen=seen,
            tallies=turns.accounted(tallies, deal.kind),
            marks=marks,
        )


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except CanaryError as error:
        raise DpwatchError(str(error)) from None
