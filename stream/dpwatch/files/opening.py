"""Opens a file that may be gzipped, and turns its bytes into text."""

import contextlib
import gzip
import io
import sys
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import webencodings

from dpwatch.errors import DpwatchError

MAX_TABLE_BYTES = 1024**3
BUFFER_BYTES = 1024**2


@contextlib.contextmanager
def opened(path: Path | None, most_bytes: int | None = None) -> Iterator[io.BufferedReader]:
    """The bytes of a file, or of standard input, unzipped if the content is gzip.

    Damaged compression or text, met while the block reads, is a `DpwatchError`. So is a file over `most_bytes`.
    """
    try:
        with open(path or sys.stdin.fileno(), "rb", BUFFER_BYTES, closefd=path is not None) as file:
            if most_bytes is not None and path and file.seekable():
                refuse_longer([path], most_bytes)
            source: Any = file
            if source.peek(2).startswith(b"\x1f\x8b"):
                source = gzip.GzipFile(fileobj=file)
            yield source
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise DpwatchError("the compressed file is cut off or damaged") from None
    except UnicodeDecodeError:
        raise DpwatchError("the text is cut off or damaged, or not Unicode; save the file as UTF-8") from None


def refuse_longer(paths: Iterable[Path], most_bytes: int) -> None:
    """Raises `DpwatchError` if together they are longer, once unzipped. Nothing is kept in memory."""
    left = most_bytes
    for path in paths:
        with opened(path) as source:
            if not isinstance(source, gzip.GzipFile):
                left -= source.seek(0, io.SEEK_END)
            while left >= 0 and (piece := source.read(BUFFER_BYTES)):
                left -= len(piece)
        if left < 0:
            raise DpwatchError(f"the data is over the limit of {most_bytes:,} bytes")


def decoded(data: bytes, errors: str = "strict") -> str:
    """UTF-8, unless a byte-order mark says UTF-16. Raises `DpwatchError`."""
    try:
        return str(webencodings.decode(data, webencodings.UTF8, errors)[0])
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise DpwatchError(f"line {line} is not {error.encoding.upper()}; save the file as UTF-8") from None


def as_text(source: io.BufferedReader, errors: str = "strict", newline: str | None = "") -> io.TextIOWrapper:
    """As `decoded`, for a stream. The mark and the line ends stay, so its `encoding` gives the same bytes back."""
    _, encoding = webencodings.decode(source.peek(4)[:4], webencodings.UTF8)
    return io.TextIOWrapper(source, encoding.codec_info.name, errors, newline)
