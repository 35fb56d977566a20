"""The inside of a probe process: a thread for each monitor, reporting to the parent through a pipe."""

import itertools
import logging
import os
import threading
import time
from collections.abc import Mapping, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from dpwatch.config.importing import ImportFailed
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.probing.rehearser import Latest, Rehearser
from dpwatch.probing.searching import MonitorProbe

_PULSE_SECONDS = 0.5
_IMPORT_RETRY_SECONDS = 30


class Sampled(NamedTuple):
    """One window's batches."""

    monitor: str
    messages: Sequence[bytes]


class Pulse(NamedTuple):
    """A probe's counts since its process began."""

    monitor: str
    calls: int
    dropped: int
    busy_since: float | None
    last_duration: float


class Failed(NamedTuple):
    """The mechanism could not be loaded. If `for_good`, the config is to blame."""

    monitor: str
    cause: str
    for_good: bool


class Finished(NamedTuple):
    """The probe has sampled all the rounds that were asked for."""

    monitor: str


class _Pipe:
    """The sink of every probe in this process. It blocks while the parent is behind."""

    dropped = 0

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock = threading.Lock()

    def tell(self, news: Sampled | Pulse | Failed | Finished) -> None:
        try:
            with self._lock:
                self._connection.send(news)
        except OSError:  # the parent is gone
            os._exit(0)

    def send(self, monitor: str, messages: Sequence[bytes]) -> None:
        self.tell(Sampled(monitor, messages))

    def close(self, timeout: float) -> None:
        """Nothing is held back."""


class _Runner(threading.Thread):
    def __init__(
        self, monitor: MonitorConfig, folder: Path, rounds: int | None, pipe: _Pipe, latest: Latest | None
    ) -> None:
        super().__init__(daemon=True)
        self._latest = latest
        self._monitor, self._folder, self._rounds, self._pipe = monitor, folder, rounds, pipe
        self._probe: MonitorProbe | Rehearser | None = None
        self._busy_since: float | None = None
        self._last_duration = 0.0

    def pulse(self) -> None:
        if own := self._probe:
            self._pipe.tell(Pulse(self._monitor.name, own.calls, own.dropped, self._busy_since, self._last_duration))

    def run(self) -> None:
        self._probe = probe = self._load()
        if isinstance(probe, Rehearser):
            time.sleep(probe.pause_after(self._latest))
        for _ in range(self._rounds) if self._rounds else itertools.count():
            self._busy_since, began, dropped = time.time(), time.monotonic(), probe.dropped
            probe.round()
            self._busy_since, self._last_duration = None, time.monotonic() - began
            if not self._rounds:
                interval = max(self._monitor.interval, 0.1 * (probe.dropped > dropped))
                time.sleep(max(0.0, interval - self._last_duration))
        self.pulse()
        self._pipe.tell(Finished(self._monitor.name))

    def _load(self) -> MonitorProbe | Rehearser:
        while True:
            try:
                if self._monitor.canaries:
                    return Rehearser(self._monitor, self._folder, self._pipe, paced=not self._rounds)
                return MonitorProbe(self._monitor, self._folder, self._pipe)
            except DpwatchError as error:
                self._pipe.tell(Failed(self._monitor.name, str(error), not isinstance(error, ImportFailed)))
                time.sleep(_IMPORT_RETRY_SECONDS)


def log_as_parent(log_level: int) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    for name in ("dpwatch", "dpwatch_probe"):
        logging.getLogger(name).setLevel(log_level)


def work(
    monitors: Sequence[MonitorConfig],
    folder: Path,
    rounds: int | None,
    latest: Mapping[str, Latest],
    log_level: int,
    connection: Connection,
) -> None:
    """Sample at each monitor's interval until killed, or `rounds` times back to back."""
    log_as_parent(log_level)
    pipe = _Pipe(connection)
    runners = [_Runner(monitor, folder, rounds, pipe, latest.get(monitor.name)) for monitor in monitors]
    for runner in runners:
        runner.start()
    while True:
        time.sleep(_PULSE_SECONDS)
        for runner in runners:
            runner.pulse()
