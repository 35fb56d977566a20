"""Starts every child process. A child ends with this process, even one that is killed, and so does all it started."""

import contextlib
import os
import signal
import subprocess
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

# Its input ends when no process holds the other end of the pipe. A hung child could not notice that for itself.
_GUARD = 'read -r _; kill -s KILL -- "-$0"'
_PYTHON = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import _obey; _obey(int(sys.argv.pop(1)))"
_guards: "weakref.WeakSet[subprocess.Popen[bytes]]" = weakref.WeakSet()


class Child:
    """A program in a session of its own, so Ctrl-C is left to its parent. `options` are those of `Popen`.

    `end` kills its process group, from any thread. Without /bin/sh, only an orderly exit of the parent does that.
    """

    def __init__(self, arguments: Sequence[str], **options: Any) -> None:
        self.process: subprocess.Popen[bytes] = subprocess.Popen(arguments, start_new_session=True, **options)
        started = [self.process]
        self.end = weakref.finalize(self, _end, started, os.getpid())
        with contextlib.suppress(OSError):
            guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, str(self.process.pid)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            started.append(guard)
            _guards.add(guard)


class PythonChild(Child):
    """Runs `function(*arguments, connection)` in a new interpreter, whose standard output joins standard error.

    Not a process of `multiprocessing`: its fork hangs libraries that have threads, and its spawn runs the user's
    script again. If the child has ended, `connection` raises `EOFError` or `OSError`.
    """

    def __init__(self, function: Callable[..., object], *arguments: Any, env: Mapping[str, str] | None = None) -> None:
        from multiprocessing.connection import Pipe  # a host that only runs a command need not import it

        self.connection, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-u", "-c", _PYTHON, str(theirs.fileno()), *map(str, sys.path)]
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=2, pass_fds=[theirs.fileno()], env=env)
        with contextlib.suppress(OSError):
            self.connection.send((function, arguments))

    def status(self) -> int:
        """Once its connection has closed. An interpreter closes that a moment before it exits."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(1)
        self.end()
        return self.process.wait()


def _obey(descriptor: int) -> None:
    from multiprocessing.connection import Connection

    del sys.argv[1:]
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    with contextlib.suppress(EOFError, ConnectionError):  # the parent is gone
        function, arguments = connection.recv()
        function(*arguments, connection)


def _end(started: "list[subprocess.Popen[bytes]]", parent: int) -> None:
    if parent == os.getpid():  # a forked child leaves its parent's programs alone
        for process in started:
            with contextlib.suppress(ProcessLookupError, PermissionError), process:
                os.killpg(process.pid, signal.SIGKILL)


def _let_go() -> None:
    """A forked child must not keep its parent's programs alive."""
    for guard in list(_guards):
        if guard.stdin:
            guard.stdin.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
