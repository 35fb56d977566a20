"""Ends a program, and whatever it started, when this process ends. That holds even if this process is killed."""

import contextlib
import os
import subprocess
import weakref

# Each line names a process group, or none. The input ends when no process holds the other end of the pipe.
_GUARD = 'while read -r line; do group=$line; done; [ -z "$group" ] || kill -s KILL -- "-$group"'
_lifelines: "weakref.WeakSet[Lifeline]" = weakref.WeakSet()


class Lifeline:
    """A small guard process. Where there is no /bin/sh to run it, programs are ended only at an orderly exit."""

    def __init__(self) -> None:
        self._guard: subprocess.Popen[bytes] | None = None
        with contextlib.suppress(OSError):
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            weakref.finalize(self, _dismiss, self._guard, os.getpid())
        _lifelines.add(self)

    def tie(self, group: int | None) -> None:
        """Guard this process group in place of the last one."""
        if self._guard and self._guard.stdin:
            with contextlib.suppress(OSError, ValueError):
                self._guard.stdin.write(f"{group or ''}\n".encode())

    def let_go(self) -> None:
        if self._guard and self._guard.stdin:
            self._guard.stdin.close()


def _dismiss(guard: "subprocess.Popen[bytes]", parent: int) -> None:
    if parent == os.getpid() and guard.stdin:
        guard.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            guard.wait(1)


def _let_go_in_child() -> None:
    """A forked child must not keep its parent's programs alive."""
    for lifeline in list(_lifelines):
        lifeline.let_go()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_in_child)
