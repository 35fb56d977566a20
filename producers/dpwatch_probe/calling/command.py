"""A mechanism in any language: a program that answers each line of JSON with another."""

import os
import selectors
import subprocess
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dpwatch_probe.calling import wire
from dpwatch_probe.calling.children import Child
from dpwatch_probe.calling.sampler import Unavailable
from dpwatch_probe.sending.batch import ERROR_TAG

_MOST_FALSE_STARTS = 40  # enough that both inputs have been tried, and few enough to give up soon


class CommandMechanism:
    """Runs `arguments` without a shell in `folder`, keeps the program alive, and starts it again if it ends.

    Each input is a line of JSON: alone, or where the template `body` has "{input}".
    A crash is an output, such as `{"$error": "Exit1"}`, since an input may be what causes it. A program that cannot
    start, takes over `timeout` seconds or breaks the protocol raises `Unavailable`.
    """

    def __init__(
        self, arguments: Sequence[str], *, folder: Path = Path(), timeout: float = 10.0, body: Any = None
    ) -> None:
        self._settings = list(arguments), folder, timeout
        self._body = wire.Body(body)
        self._keepers: dict[int, _Keeper] = {}  # by process: a forked child shares no program and no lock

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_keepers": {}}

    def __call__(self, data: Any) -> Any:
        keeper = self._keepers.get(os.getpid()) or self._keepers.setdefault(os.getpid(), _Keeper(*self._settings))
        result = keeper.call(self._body.holding(data) + b"\n")
        if isinstance(result, dict) and list(result) == [ERROR_TAG]:
            raise wire.refusal(str(result[ERROR_TAG]).replace("\0", "") or "Error")
        return result


class _Keeper:
    """Keeps one program running for one process, and asks it one thing at a time."""

    def __init__(self, arguments: list[str], folder: Path, timeout: float) -> None:
        self._arguments, self._folder, self._timeout = arguments, folder, timeout
        self._program: _Program | None = None
        self._lock = threading.Lock()
        self._calls = 0
        self._has_answered = False

    def call(self, line: bytes) -> Any:
        with self._lock:
            self._calls += 1
            try:
                result = self._ask(line)
            except BaseException:
                self._end()  # a late answer must never be taken for that of the next input
                raise
            self._has_answered = True
        return result

    def _ask(self, line: bytes) -> Any:
        program = self._program = self._program or _Program(self._arguments, self._folder)
        if (reply := program.exchange(line, time.monotonic() + self._timeout)) is not None:
            return wire.answer(reply)
        status = program.status(self._timeout)
        if status == 0 and program.answers:  # it had finished before this input came
            self._end()
            return self._ask(line)
        if not self._has_answered and self._calls >= _MOST_FALSE_STARTS:
            raise Unavailable(f"the command keeps ending with status {status}, and has never answered")
        raise wire.refusal(f"Signal{-status}" if status < 0 else f"Exit{status}")

    def _end(self) -> None:
        if self._program:
            self._program.end()
        self._program = None


class _Program(Child):
    """One run of the command."""

    def __init__(self, arguments: list[str], folder: Path) -> None:
        try:
            super().__init__(arguments, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=folder)
        except (OSError, ValueError) as error:
            raise Unavailable(f"the command cannot be started: {error}") from None
        assert self.process.stdin and self.process.stdout  # noqa: PT018
        self._to, self._from = self.process.stdin.fileno(), self.process.stdout.fileno()
        os.set_blocking(self._to, False)
        self.answers = 0

    def exchange(self, line: bytes, deadline: float) -> bytes | None:
        """The line that answers `line`, or None if the program ended first."""
        unsent, reply = memoryview(line), bytearray()
        with selectors.PollSelector() as selector:
            selector.register(self._from, selectors.EVENT_READ)
            selector.register(self._to, selectors.EVENT_WRITE)
            while (left := deadline - time.monotonic()) > 0:
                ready = {key.fd for key, _ in selector.select(min(left, 60))}
                if self._from in ready:
                    piece = os.read(self._from, 1024 * 1024)
                    fresh = piece if reply else piece.lstrip()
                    reply += fresh
                    if len(reply) > wire.MAX_ANSWER_BYTES:
                        raise Unavailable(f"the command's answer is over {wire.MAX_ANSWER_BYTES:,} bytes")
                    if reply and (b"\n" in fresh or not piece):
                        return self._checked(bytes(reply).strip(), early=len(unsent) == len(line))
                    if not piece:
                        return None
                elif self._to in ready:
                    try:
                        unsent = unsent[os.write(self._to, unsent) :]
                    except BrokenPipeError:
                        unsent = unsent[:0]
                    if not unsent:
                        selector.unregister(self._to)
        raise Unavailable("the command did not answer within `timeout`; does it flush its output after each line?")

    def status(self, timeout: float) -> int:
        try:
            return self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise Unavailable("the command closed its output") from None

    def _checked(self, reply: bytes, *, early: bool) -> bytes:
        if early or b"\n" in reply:
            raise Unavailable("the command wrote more than one line for an input; send logs to standard error")
        self.answers += 1
        return reply
