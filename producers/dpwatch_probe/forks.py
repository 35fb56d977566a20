"""Keeps a fork of the host from catching one of the probe's threads with a lock, which would stay locked in the child.

The probe imports beforehand what its threads would import. A fork then waits, briefly and once for all probes, until
no mechanism is being called and none of these threads is inside code that is known to hold a lock of the process.
"""

import contextlib
import functools
import importlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType

THREAD_NAME = "dpwatch"
"""In the name of every thread that the probe starts. kafka-python names its own after the client id, which has it."""
STUCK_SECONDS = 1.0
"""Nobody waits for a step that is older than this. A longer limit protects slower calls, and delays more forks."""

_WAIT_SECONDS = 0.25  # the most that a fork waits, unless a thread is importing
_IMPORT_WAIT_SECONDS = 10.0  # a mechanism's first call may import a large library
_IMPORTING = "_find_and_load"
# The locks of the C library's resolver, of OpenSSL, and of the stream that a log is written to.
_LOCKING = frozenset({_IMPORTING, "getaddrinfo", "create_default_context", "do_handshake", "callHandlers"})
# Python, NumPy and the probe itself import these on first use.
_IMPORTED_LATE = (
    *(
        "ast",
        "encodings.ascii",
        "encodings.idna",
        "encodings.unicode_escape",
        "encodings.utf_8_sig",
        "encodings.utf_16",
    ),
    *("numpy.ma", "dpwatch_probe.calling.awaiting"),
)


class _Gate:
    """One for each process."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.steps: dict[int, float] = {}  # by thread, when its step began
        self.forks = 0
        self.given_up: set[FrameType] = set()


_gate = _Gate()


@functools.cache
def prepare() -> None:
    """Call this on a thread of the host, before starting one of the probe's."""
    for name in _IMPORTED_LATE:
        importlib.import_module(name)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_close_gate, after_in_parent=_open_gate, after_in_child=_replace_gate)


@contextlib.contextmanager
def between_forks() -> Iterator[None]:
    """A short step that may take any lock, as a mechanism's calls may."""
    gate, thread = _gate, threading.get_ident()
    with gate.changed:
        gate.changed.wait_for(lambda: not gate.forks)
        gate.steps[thread] = time.monotonic()
    try:
        yield
    finally:
        if gate is _gate:  # not in a child that the step itself forked
            with gate.changed:
                del gate.steps[thread]
                gate.changed.notify_all()


def _close_gate() -> None:
    asked, own = time.monotonic(), threading.get_ident()
    with _gate.changed:
        _gate.forks += 1
        while True:
            now, locking = time.monotonic(), set(_locking_frames(own))
            _gate.given_up &= locking
            awaited = locking - _gate.given_up
            stepping = any(now - began < STUCK_SECONDS for thread, began in _gate.steps.items() if thread != own)
            importing = any(frame.f_code.co_name == _IMPORTING for frame in awaited)
            if not (awaited or stepping) or now - asked > (_IMPORT_WAIT_SECONDS if importing else _WAIT_SECONDS):
                _gate.given_up = locking
                return
            _gate.changed.wait(0.002)


def _locking_frames(own: int) -> Iterator[FrameType]:
    frames = sys._current_frames()
    for thread in threading.enumerate():
        frame = frames.get(thread.ident or 0) if THREAD_NAME in thread.name and thread.ident != own else None
        while frame:
            if frame.f_code.co_name in _LOCKING:
                yield frame
            frame = frame.f_back


def _open_gate() -> None:
    with _gate.changed:
        _gate.forks = max(0, _gate.forks - 1)  # a fork may have been under way when the hooks were registered
        _gate.changed.notify_all()


def _replace_gate() -> None:
    global _gate
    _gate = _Gate()
