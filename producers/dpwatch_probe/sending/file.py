"""Batches as the lines of a file."""

import gzip
import os
import sys
from collections.abc import Sequence


class FileSink:
    """Appends to `path`: gzipped if it ends in `.gz`, standard output if it is `-`.

    Each window is one unbuffered write, so threads and forked workers can share a file.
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
        data = gzip.compress(lines, compresslevel=6) if self._path.endswith(".gz") else lines
        with open(self._path, "ab", buffering=0) as file:
            if file.write(data) != len(data):
                raise OSError(f"no room left for {self._path}")

    def close(self, timeout: float) -> None:
        """Nothing is held back."""
