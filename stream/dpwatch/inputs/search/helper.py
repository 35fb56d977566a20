"""A second process that calls a copy of the mechanism.

The copy may repeat the original's random numbers. That cannot hurt a search, and is why no proof uses it.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any, NamedTuple

from dpwatch_probe.calling.sampler import Pair, Sampler

# Not `multiprocessing`: its fork hangs libraries that have threads, and its spawn runs the caller's script again.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"


class Answer(NamedTuple):
    outputs: list[tuple[Any, Any]]
    calls: int


class Helper(contextlib.AbstractContextManager["Helper"]):
    """It is never `ready` if there is one core, or the mechanism cannot be copied; and no longer once it fails."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe: Connection | None = None
        self._started = self._greeted = False

    @property
    def ready(self) -> bool:
        if self._pipe and not self._greeted and self._pipe.poll():
            self._greeted = bool(self.answer())
        return self._greeted and self._pipe is not None

    def start(self, sampler: Callable[..., Sampler]) -> None:
        if self._started or os.name != "posix" or (os.cpu_count() or 1) < 2:
            return
        self._started = True
        self._pipe, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *sys.path]
            silent = subprocess.DEVNULL
            self._process = subprocess.Popen(
                command, stdin=silent, stdout=silent, stderr=silent, pass_fds=[theirs.fileno()]
            )
        self._send(sampler)

    def ask(self, pairs: list[Pair], n: int) -> None:
        self._send((pairs, n))

    def answer(self) -> Answer | None:
        try:
            return self._pipe.recv() if self._pipe else None
        except (EOFError, OSError):
            self.__exit__()
            return None

    def __exit__(self, *_: object) -> None:
        if self._pipe and self._process:
            self._pipe.close()
            self._process.kill()
            self._process.wait()
        self._pipe = None

    def _send(self, message: object) -> None:
        import cloudpickle

        try:
            if self._pipe:
                self._pipe.send_bytes(cloudpickle.dumps(message))
        except Exception:  # whatever the mechanism holds may refuse to be pickled, in any way
            self.__exit__()


def serve(descriptor: int) -> None:
    pipe = Connection(descriptor)
    sampler = pickle.loads(pipe.recv_bytes())
    pipe.send(Answer([], 0))
    while True:
        pairs, n = pickle.loads(pipe.recv_bytes())
        samplers = list(map(sampler, pairs))
        outputs = [tuple(map(list, each.draw(n))) for each in samplers]
        pipe.send(Answer(outputs, sum(each.calls for each in samplers)))  # type: ignore[arg-type]
