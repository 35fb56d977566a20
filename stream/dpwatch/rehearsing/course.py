"""The order of a job's rehearsals over time: which teach, which are judged, and when learning starts again."""

import time
from typing import Any, Literal

import msgspec

from dpwatch.errors import DpwatchError
from dpwatch.rehearsing.rehearsal import Rehearsal
from dpwatch_probe.canaries.design import FEWEST_CANARIES, CanaryError
from dpwatch_probe.canaries.lessons import TEACHING_RUNS, Deal, Lessons
from dpwatch_probe.canaries.release import Release, Tally


class Progress(msgspec.Struct):
    """`taught` has the numbers of the runs that taught this `version`. `judged` counts those of every version."""

    version: str = ""
    taught: list[int] = []
    judged: int = 0

    @property
    def teaching(self) -> bool:
        return len(self.taught) < TEACHING_RUNS

    @property
    def number(self) -> int:
        """Of the next run."""
        return min(set(range(TEACHING_RUNS)) - set(self.taught), default=TEACHING_RUNS + self.judged)


class Course:
    """Lessons, and how far they have come."""

    def __init__(self, monitor: str, rehearsal: Rehearsal, progress: Progress, lessons: Lessons | None = None) -> None:
        self._monitor, self._rehearsal = monitor, rehearsal
        self.progress, self.lessons = progress, lessons or rehearsal.lessons()

    def follow(self, version: str) -> None:
        """Learn again if this is a new version."""
        if version != self.progress.version:
            self.forget(version)

    def take(self, deal: Deal, output: Any, version: str, coins: str) -> Release | None:
        """What to send of the run `progress.number`, which is nothing if it taught.

        Coins that were dealt are judged whatever the version turns out to be: old lessons only lose power.
        """
        progress, number = self.progress, self.progress.number
        if deal.coins is None:
            self.follow(version)
            progress.taught.append(number)
        else:
            progress.judged += 1
        try:
            release = self._rehearsal.release(self.lessons, deal, output, version, coins)
        except (CanaryError, DpwatchError) as error:
            self.forget(version)
            return failed(self._monitor, ("no_canaries", str(error)), version, coins, deal)
        if release and all(map(_all_alike, release.tallies)):  # the job has changed unseen, and teaching will say how
            release.seen = 0
            self.forget(version)
        self.follow(version)
        return release

    def forget(self, version: str) -> None:
        """Learn again, of this version."""
        self.progress.version, self.progress.taught, self.lessons = version, [], self._rehearsal.lessons()


def failed(
    monitor: str, why: tuple[Literal["raising", "no_canaries"], str], version: str, coins: str, deal: Deal | None = None
) -> Release:
    """The message that makes a monitor blind."""
    planted = 0 if deal is None or deal.coins is None else len(deal.coins)
    return Release(
        monitor=monitor,
        coins=coins,
        version=version,
        time=time.time(),
        planted=planted,
        seen=0,
        tallies=[],
        failure=why,
    )


def _all_alike(tally: Tally) -> bool:
    """Whether the canaries have one score, and are too many for that to be chance."""
    return tally.canaries >= FEWEST_CANARIES and sum(map(any, zip(*tally.shown, strict=True))) == 1
