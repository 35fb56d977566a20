"""Batches as the lines of a file."""

import contextlib
import gzip
import os
import sys
from collections.abc import Sequence


class FileSink:
    """Appends to `path`: gzipped if it ends in `.gz`, standard output if it is `-`.

    Each window is one unbuffered write, so threads and forked workers can share a file.
    A write that the disk cuts short is taken back.
    """

    dropped = 0

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)

    def send(self, monitor: str, messages: Sequence[bytes]) -> None:
        lines = b"".join(message + b"\n" for message in messages)
        if self._path == "-":
            sys.stdout.buffer.write(lines)
            sys.stdout.buffer.flush()
            return
        zipped = self._path.endswith(".gz")
        data = gzip.compress(lines, compresslevel=6) if zipped else b"\n" * self._ends_mid_line() + lines
        with open(self._path, "ab", buffering=0) as file:
            if (written := file.write(data)) != len(data):
                if file.seekable() and file.tell() == os.fstat(file.fileno()).st_size:  # nobody has written since
                    file.truncate(file.tell() - written)
                raise OSError(f"no room left for {self._path}")

    def _ends_mid_line(self) -> bool:
        """As after a crash. The next line must not be lost with that one."""
        if os.path.isfile(self._path):
            with contextlib.suppress(OSError), open(self._path, "rb", buffering=0) as file:
                file.seek(-1, os.SEEK_END)
                return file.read(1) != b"\n"
        return False

    def close(self, timeout: float) -> None:
        """Nothing is held back."""
