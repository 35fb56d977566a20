"""Counts an audit's calls and time, and says when it must stop."""

import contextlib
import itertools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

_GRACE_SECONDS = 2.0  # for a call to end by itself once the audit should stop
# A share of the time limit, and seconds. Until then, the time that workers took to start would make the pace look slow.
_WARM_UP, _LONGEST_WARM_UP = 0.2, 20

CTRL_C, TIME_LIMIT = "by Ctrl-C", "at the time limit"


class Stopped(Exception):
    """No more calls may be made. What was settled before still holds."""


class Meter:
    """The clock starts at the first `tick`, so a resumed audit is not charged for reading its file."""

    def __init__(
        self, max_calls: int, max_seconds: float | None, on_tick: Callable[["Meter"], None] = lambda meter: None
    ) -> None:
        self.max_calls, self.max_seconds = max_calls, max_seconds or math.inf
        self.calls = self.earlier_calls = self.lost_calls = 0
        """`calls` includes those of earlier runs, and not those that were lost."""
        self.call_seconds, self.workers = 0.0, 1
        """What one call takes, as far as is known, and how many are made at once."""
        self.stopped: str | None = None
        """Why it stopped before the calls were spent."""
        self.calling = False
        self._on_tick = on_tick
        self._began: float | None = None

    @property
    def seconds(self) -> float:
        return 0.0 if self._began is None else time.monotonic() - self._began

    @property
    def pace(self) -> float:
        """Seconds for each call, with all that the audit does around it."""
        measured = self.seconds / max(self.calls - self.earlier_calls, 1)
        warming_up = self.call_seconds and self.seconds < min(_WARM_UP * self.max_seconds, _LONGEST_WARM_UP)
        return min(measured, self.call_seconds / self.workers) if warming_up else measured

    @property
    def budget(self) -> int:
        """The calls that both limits leave room for, with those already made."""
        room = max(0.0, self.max_seconds - self.seconds) / self.pace if self.pace else math.inf
        return int(min(self.max_calls, self.calls + room))

    def recall(self, calls: int) -> None:
        """Count calls that were read from a file, and took no time. With fewer than none, set calls aside."""
        self.calls, self.earlier_calls = self.calls + calls, self.earlier_calls + calls

    def tick(self) -> None:
        """Between calls. Raises `Stopped`."""
        self._began = self._began or time.monotonic()
        if self.seconds >= self.max_seconds:
            self.stopped = self.stopped or TIME_LIMIT
        if self.stopped:
            raise Stopped
        self._on_tick(self)

    def note_end(self) -> None:
        """An audit that plans for its time limit ends a little before it, with calls to spare."""
        if self.seconds > self.max_seconds / 2 and self.budget < self.max_calls:
            self.stopped = self.stopped or TIME_LIMIT

    @contextlib.contextmanager
    def call(self) -> Iterator[None]:
        """Around a wait for the mechanism. An interrupt in there leaves the evidence whole, and is only a stop."""
        self.calling = True
        try:
            yield
        except KeyboardInterrupt:
            self.stopped = self.stopped or CTRL_C
            raise Stopped from None
        finally:
            self.calling = False

    @contextlib.contextmanager
    def interruptible(self, *, patient: bool) -> Iterator[None]:
        """Ctrl-C stops the audit. It cuts a call short, and so does the time limit after a moment's grace.

        A `patient` audit would lose evidence with that call, so it waits for the answer or for a second Ctrl-C.
        Where Ctrl-C is ignored, as in a background job, it stays so. A caller's own handler is left alone.
        """
        main, before, earlier_signals = threading.main_thread(), signal.getsignal(signal.SIGINT), itertools.count()
        heeded, timed = before is signal.default_int_handler, self.max_seconds < math.inf and not patient
        if threading.current_thread() is not main or not (heeded or (timed and before == signal.SIG_IGN)):
            yield
            return
        ended, overdue = threading.Event(), False

        def on_interrupt(*_: object) -> None:
            if overdue:
                if self.calling:
                    raise KeyboardInterrupt
            elif heeded:
                self.stopped = self.stopped or CTRL_C
                if next(earlier_signals) or (self.calling and not patient):
                    raise KeyboardInterrupt

        def keep_time() -> None:
            """It signals again and again, since a call may catch the interrupt, or go to sleep just after it."""
            nonlocal overdue
            wait = min(self.max_seconds + _GRACE_SECONDS, threading.TIMEOUT_MAX)
            while not ended.wait(wait):
                self.stopped, overdue, wait = self.stopped or TIME_LIMIT, True, _GRACE_SECONDS
                signal.pthread_kill(main.ident or 0, signal.SIGINT)

        timer = threading.Thread(target=keep_time, name="dpwatch-time-limit", daemon=True)
        signal.signal(signal.SIGINT, on_interrupt)
        if timed:
            timer.start()
        try:
            yield
        finally:
            ended.set()
            if timed:
                timer.join()
            signal.signal(signal.SIGINT, before)
