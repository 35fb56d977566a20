"""Runs a batch job once for each call."""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.files.opening import decoded
from dpwatch.jobs.input_file import ENDINGS, Sample, write_input
from dpwatch.jobs.output_file import read_output, read_tables
from dpwatch_probe.calling.children import Child
from dpwatch_probe.calling.sampler import Unavailable

_PLACE = re.compile(rf"\{{(input|output|groups|people)\}}({'|'.join(map(re.escape, ENDINGS))}|/)?(?!\w)")
_SHOWN_BYTES = 2000  # of the end of a failed job's log


class JobMechanism:
    """Runs `arguments` without a shell, in a scratch folder that is removed afterwards.

    `{input}` and `{output}` stand for files there; without them the job gets standard input and output. A job that
    fails gives an output such as `{"$error": "Exit1"}`, since an input may be the cause. One that cannot start, or
    takes over `timeout` seconds, raises `Unavailable`. With `by_file`, a folder of output is a dict of tables.
    """

    def __init__(
        self, arguments: Sequence[str], folder: Path, timeout: float, sample: Sample, by_file: bool = False
    ) -> None:
        self.arguments = [_located(argument, folder, first=not index) for index, argument in enumerate(arguments)]
        self._folder, self._timeout, self.sample = folder, timeout, sample
        self._endings = {found[1]: found[2] or sample.ending for each in arguments for found in _PLACE.finditer(each)}
        self.read: Callable[[Path], Any] = read_tables if by_file else read_output
        self._running: set[Child] = set()

    def __call__(self, data: Any) -> Any:
        return self.run(lambda role, path: write_input(data if role == "input" else [], path, self.sample), self.read)

    def run(self, write: Callable[[str, Path], object], read: Callable[[Path], Any]) -> Any:
        """`write` fills the "input", and the "groups" and "people" that a job with canaries may also take."""
        with tempfile.TemporaryDirectory(prefix="dpwatch-job-", ignore_cleanup_errors=True) as name:
            scratch = Path(name)
            files = {role: self._file(scratch, role) for role in ("input", "output", "groups", "people")}
            try:
                for role in ("input", *{"groups", "people"}.intersection(self._endings)):
                    write(role, files[role])
            except (OSError, TypeError, ValueError) as error:
                raise Unavailable(f"the job's input cannot be written ({type(error).__name__})") from None
            arguments = [_PLACE.sub(lambda found: self._spelled(scratch, found[1]), each) for each in self.arguments]
            status, log = self._run(arguments, scratch, files)
            if status:
                raise _failure(f"Signal{-status}" if status < 0 else f"Exit{status}", log)
            if not files["output"].exists():
                raise _failure("NoOutput", f"the job ended without writing to {{output}}. {log}")
            try:
                return read(files["output"])
            except DpwatchError as error:
                raise _failure("UnreadableOutput", str(error).replace(f"{scratch}/", "")) from None

    def stop(self) -> None:
        """End the runs that other threads are waiting for."""
        for child in list(self._running):
            child.end()

    def _file(self, scratch: Path, role: str) -> Path:
        """An ending of `/` asks for a folder. The input is then its one part."""
        ending = self._endings.get(role, self.sample.ending)
        if ending != "/":
            return scratch / f"{role}{ending}"
        (scratch / role).mkdir()
        return scratch / role / (f"part-0{self.sample.ending}" if role != "output" else "")

    def _spelled(self, scratch: Path, role: str) -> str:
        return f"{scratch / role}{self._endings[role]}"

    def _run(self, arguments: list[str], scratch: Path, files: dict[str, Path]) -> tuple[int, str]:
        """The exit status, and the end of what the job printed."""
        modules = os.pathsep.join(filter(None, [str(self._folder), os.environ.get("PYTHONPATH")]))
        with contextlib.ExitStack() as stack:
            log = stack.enter_context(tempfile.TemporaryFile())
            source = os.devnull if "input" in self._endings else files["input"]
            try:
                child = Child(
                    arguments,
                    stdin=stack.enter_context(open(source, "rb")),
                    stdout=log if "output" in self._endings else stack.enter_context(files["output"].open("wb")),
                    stderr=log,
                    cwd=scratch,
                    env=os.environ | {"PYTHONPATH": modules, "PWD": str(scratch)},
                )
            except (OSError, ValueError) as error:
                raise Unavailable(f"the job cannot be started: {error}") from None
            self._running.add(child)
            try:
                status = child.process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                raise Unavailable(f"the job did not end within `timeout` ({self._timeout:g} s)") from None
            finally:
                self._running.discard(child)
                child.end()
            log.seek(max(0, log.seek(0, os.SEEK_END) - _SHOWN_BYTES))
            return status, decoded(log.read(), "replace").strip()


def _located(argument: str, folder: Path, *, first: bool) -> str:
    """The job runs elsewhere, so an argument that names a file in `folder` is given in full."""
    flag, equals, name = argument.partition("=") if argument.startswith("-") else ("", "", argument)
    is_there = os.path.exists(folder / name) if "/" in name else not first and os.path.isfile(folder / name)
    return f"{flag}{equals}{folder / name}" if is_there and not os.path.isabs(name) else argument


def _failure(name: str, text: str) -> Exception:
    """The name becomes the output. The text is only ever shown locally."""
    return type(name, (Exception,), {"__module__": "builtins"})(text)  # type: ignore[no-any-return]
