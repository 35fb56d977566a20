"""Runs a config's probes in processes of their own, so that a mechanism that hangs or crashes takes only itself."""

import contextlib
import logging
import queue
import secrets
import signal
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from multiprocessing.connection import Connection
from typing import Self

from dpwatch.config.config_file import Config
from dpwatch.config.importing import require_mechanism
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.exporters.board import ProbeStatus
from dpwatch.names import label
from dpwatch.probing.rehearser import Latest
from dpwatch.probing.worker import Failed, Finished, Pulse, Sampled, work
from dpwatch.rehearsing.course import failed
from dpwatch_probe.calling.children import PythonChild

log = logging.getLogger("dpwatch")

MAX_PROCESSES = 16
HANG_SECONDS = 600


def _is_run_here(monitor: MonitorConfig) -> bool:
    """Any other job is run by its scheduler, and sends its own releases."""
    return not monitor.canaries or bool(monitor.canaries.over and monitor.calling.callable)


class Workers:
    """A process for each monitor; past `MAX_PROCESSES` they share. One that dies, or hangs in a call, is replaced.

    With `rounds`, each probe samples that often without a pause, and a failure is final.
    `latest` is asked at the start of each process, so that a rehearsal waits until it is due.
    """

    def __init__(
        self,
        config: Config,
        *,
        rounds: int | None = None,
        hang_seconds: float = HANG_SECONDS,
        latest: Callable[[], Mapping[str, Latest]] = dict,
    ) -> None:
        monitors = list(filter(_is_run_here, config.monitors.values()))
        self._latest = latest
        for monitor in monitors:
            require_mechanism(monitor)
        self.statuses = {monitor.name: ProbeStatus() for monitor in monitors}
        self.unfinished = set(self.statuses)
        self._folder, self._rounds, self._hang_seconds = config.path.parent, rounds, hang_seconds
        self._news: queue.Queue[Sampled | Failed | Finished] = queue.Queue(maxsize=MAX_PROCESSES)
        self._stopping = threading.Event()
        self._supervisors = [
            threading.Thread(target=self._supervise, args=[monitors[first::MAX_PROCESSES]], daemon=True)
            for first in range(min(len(monitors), MAX_PROCESSES))
        ]

    def __enter__(self) -> Self:
        for supervisor in self._supervisors:
            supervisor.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        for supervisor in self._supervisors:
            supervisor.join(2)

    def take(self, timeout: float, *, strict: bool = False) -> list[Sampled]:
        """The windows that are waiting. Raises `DpwatchError` if the config names a mechanism that cannot work.

        With `strict`, it does so for any failure.
        """
        taken = []
        with contextlib.suppress(queue.Empty):
            for waited in range(MAX_PROCESSES):
                match self._news.get(not waited, timeout):
                    case Sampled() as sampled:
                        taken.append(sampled)
                    case Finished(monitor):
                        self.unfinished.discard(monitor)
                    case Failed(monitor, cause, for_good):
                        if strict or self._rounds or (for_good and not self.statuses[monitor].restarts):
                            raise DpwatchError(cause)
                        log.warning("%s; it will be tried again", cause)
        return taken

    def _supervise(self, monitors: Sequence[MonitorConfig]) -> None:
        pause = 0.0
        patience = self._hang_seconds + max(monitor.calling.timeout if monitor.canaries else 0 for monitor in monitors)
        while not self._stopping.wait(pause):
            child = PythonChild(work, monitors, self._folder, self._rounds, self._latest(), log.getEffectiveLevel())
            began = time.monotonic()
            with child.connection:
                hung = self._listen(child.connection, [monitor.name for monitor in monitors], patience)
                if hung or self._stopping.is_set():
                    child.end()
                code = child.status()
            # A signal to the whole service may reach the child first.
            if self._stopping.wait(1 if code == -signal.SIGTERM else 0):
                return
            cause = f"hung for {patience:g} s" if hung else f"ended its process with code {code}"
            for monitor in monitors:
                status = self.statuses[monitor.name]
                if monitor.canaries and (status.busy_since or not status.up):
                    news = failed(monitor.name, ("raising", f"the job {cause}"), "", secrets.token_hex(16))
                    self._put(Sampled(monitor.name, [news.encode()]))
                status.up, status.busy_since, status.restarts = False, None, status.restarts + 1
                self._put(Failed(monitor.name, f"{label(monitor.name)}: the mechanism {cause}", False))
            pause = 1.0 if time.monotonic() - began > 60 else min(2 * pause + 1, 60)

    def _listen(self, connection: Connection, names: list[str], patience: float) -> bool:
        """Pass news on until the process ends, hangs or is not wanted. Says whether it hung."""
        before = {name: (self.statuses[name].calls, self.statuses[name].dropped) for name in names}
        progress_at = dict.fromkeys(names, time.monotonic())
        while not self._stopping.is_set():
            if time.monotonic() - min(progress_at.values()) > patience:
                return True
            try:
                if not connection.poll(0.1):
                    continue
                news = connection.recv()
            except (EOFError, OSError):
                break
            if isinstance(news, Pulse):
                status, (calls, dropped) = self.statuses[news.monitor], before[news.monitor]
                stuck = news.busy_since is not None and status.calls == calls + news.calls
                status.up, status.calls, status.dropped = True, calls + news.calls, dropped + news.dropped
                status.busy_since, status.last_duration = news.busy_since, news.last_duration
                if stuck:
                    continue
            else:
                self._put(news)
            progress_at[news.monitor] = time.monotonic()
        return False

    def _put(self, news: Sampled | Failed | Finished) -> None:
        while not self._stopping.is_set():
            with contextlib.suppress(queue.Full):
                return self._news.put(news, timeout=0.1)
        return None
