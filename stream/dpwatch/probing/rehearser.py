"""A monitor's rehearsals in `run` and `produce`. The lessons are in memory alone, so a restart learns them again."""

import hashlib
import logging
import os
import secrets
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpwatch.config.importing import load_mechanism
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.files.loading import naming
from dpwatch.names import label
from dpwatch.rehearsing import Rehearsal
from dpwatch.rehearsing.course import Course, Progress, failed
from dpwatch.rehearsing.scheduled import digest_of
from dpwatch_probe import Sink, Unavailable
from dpwatch_probe.canaries.lessons import TEACHING_RUNS
from dpwatch_probe.canaries.release import Release
from dpwatch_probe.probe import version_of

log = logging.getLogger("dpwatch")


class Latest(NamedTuple):
    """A monitor's latest release, as its state has it."""

    time: float
    version: str


class Rehearser:
    """If `paced`, all runs of one version in one `interval` of the clock share a name, so a monitor counts just one."""

    def __init__(self, monitor: MonitorConfig, folder: Path, sink: Sink, *, paced: bool) -> None:
        self._monitor, self._folder, self._sink, self._paced = monitor, folder, sink, paced and monitor.interval > 0
        self._job = load_mechanism(monitor, folder)
        self._loaded_version = version_of(self._job)  # an edit does not reach code that is already imported
        with naming(monitor.source):
            self._rehearsal = Rehearsal(monitor, folder)
        self._course = Course(monitor.name, self._rehearsal, Progress())
        self._files = ""
        self.calls = self.dropped = 0

    def pause_after(self, latest: Latest | None) -> float:
        """The seconds from a start until a run is due. A new version is due at once."""
        if not (self._paced and latest and latest.version == label(self._version()[0])):
            return 0.0
        return min(max(latest.time + self._monitor.interval - time.time(), 0.0), self._monitor.interval)

    def round(self) -> None:
        """Run the job until there is something to send: a judged run, or the reason why there is none."""
        began, release = time.time(), None
        while not release:
            release = self._run(began)
        if release.failure:
            self.dropped += 1
            log.warning("%s: the rehearsal failed: %s", label(release.monitor), release.failure[1])
        self._sink.send(release.monitor, [release.encode()])

    def _run(self, began: float) -> Release | None:
        course, (version, files) = self._course, self._version()
        if files != self._files:
            self._files = files
            course.forget(version)
        deal, coins = self._rehearsal.deal(course.progress.number, np.random.default_rng()), secrets.token_hex(16)
        if deal.coins is None:
            run = len(course.progress.taught) + 1
            log.info("%s: teaching run %d of %d, of %s", label(self._monitor.name), run, TEACHING_RUNS, label(version))
        elif self._paced:
            coins = hashlib.sha256(repr((version, files, began // self._monitor.interval)).encode()).hexdigest()[:32]
        try:
            output = self._rehearsal.run(self._job, deal)
        except (DpwatchError, SystemExit) as error:
            course.progress.judged += deal.coins is not None
            return failed(self._monitor.name, ("raising", _safely(error.__cause__ or error)), version, coins, deal)
        finally:
            self.calls += 1
        return course.take(deal, output, version, coins)

    def _version(self) -> tuple[str, str]:
        """Its name, and a digest of the files that a program's arguments name, which are read anew in every run."""
        calling = self._monitor.calling
        arguments = calling.job or calling.command or []
        files = [self._folder / (calling.folder or "") / each.rpartition("=")[2] for each in arguments]
        digest = digest_of(
            [file for file in files if os.path.isfile(file) and os.access(file, os.R_OK)], repr(arguments).encode()
        )
        found = f"{Path(arguments[0]).name}-{digest[:8]}" if arguments else self._loaded_version
        return self._monitor.version or found, digest


def _safely(error: BaseException) -> str:
    """The job's own words are never published."""
    if isinstance(error, DpwatchError | Unavailable):
        return str(error)
    return f"the job failed with {label(type(error).__name__)}; `dpwatch check` says more"
