"""Runs a probe's rounds on a thread of the host, within a CPU budget, across forks and up to exit."""

import atexit
import logging
import os
import random
import threading
import time
from collections.abc import Callable, Iterator

log = logging.getLogger("dpwatch_probe")

_EXIT_SECONDS = 2.0
_FORK_WAIT_SECONDS = 0.25


class Background:
    """Repeats `round_` every `interval` seconds, resting between its steps to stay within `cpu_share` of a core."""

    def __init__(
        self,
        round_: Callable[[], Iterator[None]],
        close: Callable[[float], None],
        *,
        interval: float,
        cpu_share: float,
        clock: Callable[[], float],
    ) -> None:
        self._round = round_
        self._close = close
        self._interval = interval
        self._cpu_share = cpu_share
        self._clock = clock
        self._thread: threading.Thread | None = None
        self._stopping = threading.Event()
        self._in_step = threading.RLock()
        self._held_for_fork = threading.local()
        self._hooked = False

    def start(self) -> None:
        """Start the thread, unless it is running."""
        if self._thread is not None:
            return
        if not self._hooked and hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._hold, after_in_parent=self._release, after_in_child=self._resume_in_child)
        self._hooked = True
        atexit.register(self.stop, _EXIT_SECONDS)
        self._spawn(delay=0.0)

    def stop(self, timeout: float) -> None:
        """End the thread and close the sink. A hung mechanism is left behind on its daemon thread."""
        deadline = time.monotonic() + timeout
        atexit.unregister(self.stop)
        self._stopping.set()
        thread, self._thread = self._thread, None
        if thread is not None and thread.is_alive() and thread is not threading.current_thread():
            thread.join(timeout / 4)
        try:
            self._close(max(0.0, deadline - time.monotonic()))
        except Exception as error:
            log.warning("the probe's sink did not close: %r", error)

    def _spawn(self, delay: float) -> None:
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(delay, self._stopping), name="dpwatch", daemon=True)
        try:
            self._thread.start()
        except RuntimeError as error:
            log.warning("the probe could not start its thread: %s", error)

    def _run(self, delay: float, stopping: threading.Event) -> None:
        while not stopping.wait(delay):
            began = time.monotonic()
            steps, more = self._round(), True
            while more:
                cpu = self._clock()
                with self._in_step:
                    more = next(steps, False) is None
                if stopping.wait((self._clock() - cpu) * (1 / self._cpu_share - 1)):
                    return
            delay = max(0.0, began + self._interval - time.monotonic())

    def _hold(self) -> None:
        """Fork between steps: a lock that the mechanism held at the fork would stay locked in the child."""
        self._held_for_fork.lock = self._in_step.acquire(timeout=_FORK_WAIT_SECONDS)

    def _release(self) -> None:
        if self._held_for_fork.lock:
            self._in_step.release()

    def _resume_in_child(self) -> None:
        self._in_step = threading.RLock()
        # A process that the mechanism itself forked is no server.
        if self._thread is not None and self._thread is not threading.current_thread():
            # A random phase spreads the workers out, and spares most short-lived children any work.
            self._spawn(delay=random.SystemRandom().uniform(0, self._interval))
