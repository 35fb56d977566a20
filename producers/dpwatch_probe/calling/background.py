"""Runs a probe's rounds on a thread of the host, within a CPU budget, across forks and up to exit."""

import atexit
import logging
import os
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator

from dpwatch_probe import forks

log = logging.getLogger("dpwatch_probe")

_EXIT_SECONDS = 2.0
_MOST_SILENT_SECONDS = 60.0  # a call is reported as hung after an interval, or after this if that is sooner


class Background:
    """Repeats `round_` every `interval` seconds, resting between its steps to stay within `cpu_share` of a core."""

    def __init__(
        self,
        name: str,
        round_: Callable[[], Iterator[None]],
        close: Callable[[float], None],
        *,
        interval: float,
        cpu_share: float,
        clock: Callable[[], float],
    ) -> None:
        self._name = name[:120]
        self._round = round_
        self._close = close
        self._interval = interval
        self._cpu_share = cpu_share
        self._clock = clock
        self._thread: threading.Thread | None = None
        self._stopping = threading.Event()
        self._step_began: float | None = None
        self._slowest_step = 0.0
        self._hooked = False

    def start(self) -> None:
        """Start the thread, unless it is running."""
        if self._thread is not None:
            return
        forks.prepare()
        if not self._hooked and hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._resume_in_child)
        self._hooked = True
        atexit.register(self.stop, _EXIT_SECONDS)
        self._spawn(delay=0.0)

    def stop(self, timeout: float) -> None:
        """End the thread and close the sink. A hung mechanism is left behind on its daemon thread."""
        deadline = time.monotonic() + timeout
        atexit.unregister(self.stop)
        self._stopping.set()
        thread, self._thread = self._thread, None
        hung = self._step_age() > max(forks.STUCK_SECONDS, 2 * self._slowest_step)
        if thread is not None and thread.is_alive() and thread is not threading.current_thread() and not hung:
            thread.join(timeout / 4)
        try:
            self._close(max(0.0, deadline - time.monotonic()))
        except Exception as error:
            log.warning("the probe's sink did not close: %r", error)

    def _spawn(self, delay: float) -> None:
        self._stopping, self._step_began = threading.Event(), None
        self._thread = _started(self._run, delay, self._stopping)

    def _run(self, delay: float, stopping: threading.Event) -> None:
        watchdog = None
        while not stopping.wait(delay):
            watchdog = watchdog or _started(self._report_hangs, threading.get_ident(), stopping)
            began = time.monotonic()
            steps, more = self._round(), True
            while more:
                cpu = self._clock()
                with forks.between_forks():
                    self._step_began = time.monotonic()
                    more = next(steps, False) is None
                    self._slowest_step, self._step_began = max(self._slowest_step, self._step_age()), None
                if stopping.wait((self._clock() - cpu) * (1 / self._cpu_share - 1)):
                    return
            delay = max(0.0, began + self._interval - time.monotonic())

    def _step_age(self) -> float:
        began = self._step_began
        return 0.0 if began is None else time.monotonic() - began

    def _report_hangs(self, thread: int, stopping: threading.Event) -> None:
        """Log each hang once. A mechanism that is always slow is reported only the first time."""
        patience, reported = min(max(self._interval, forks.STUCK_SECONDS), _MOST_SILENT_SECONDS), None
        while not stopping.wait(patience / 4):
            began, age = self._step_began, self._step_age()
            if began != reported and age > max(patience, min(2 * self._slowest_step, 10 * patience)):
                reported, frame = began, sys._current_frames().get(thread)
                place = f", at {frame.f_code.co_filename}:{frame.f_lineno}" if frame else ""
                log.warning(
                    "probe %r has hung in one call for %.0f s%s; it sends nothing until the call returns",
                    *(self._name, age, place),
                )

    def _resume_in_child(self) -> None:
        # A process that the mechanism itself forked is no server.
        if self._thread is not None and self._thread is not threading.current_thread():
            # A random phase spreads the workers out, and spares most short-lived children any work.
            self._spawn(delay=random.SystemRandom().uniform(0, self._interval))


def _started(work: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, name=forks.THREAD_NAME, daemon=True)
    try:
        thread.start()
    except RuntimeError as error:
        log.warning("the probe could not start its thread: %s", error)
    return thread
