"""Opens a file that may be gzipped, and turns its bytes into text."""

import contextlib
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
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
            source: Any = file
            if source.peek(2).startswith(b"\x1f\x8b"):
                source = io.BufferedReader(gzip.GzipFile(fileobj=file), BUFFER_BYTES)
            if most_bytes is not None and file.seekable():
                _refuse_longer(source, most_bytes, zipped=source is not file)
            yield source
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise DpwatchError("the compressed file is cut off or damaged") from None
    except UnicodeDecodeError:
        raise DpwatchError("the text is cut off or damaged, or not Unicode; save the file as UTF-8") from None


def _refuse_longer(source: io.BufferedReader, most_bytes: int, *, zipped: bool) -> None:
    """Nothing is kept in memory meanwhile."""
    while zipped and source.read(BUFFER_BYTES) and source.tell() <= most_bytes:
        pass
    if (source.tell() if zipped else source.seek(0, io.SEEK_END)) > most_bytes:
        raise DpwatchError(f"the file is over the limit of {most_bytes:,} bytes")
    source.seek(0)


def decoded(data: bytes, errors: str = "strict") -> str:
    """UTF-8, unless a byte-order mark says UTF-16. Raises `DpwatchError`."""
    try:
        return str(webencodings.decode(data, webencodings.UTF8, errors)[0])
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise DpwatchError(f"line {line} is not {error.encoding.upper()}; save the file as UTF-8") from None


def as_text(source: io.BufferedReader, errors: str = "strict") -> io.TextIOWrapper:
    """As `decoded`, for a stream. The mark and the line ends stay, so its `encoding` gives the same bytes back."""
    _, encoding = webencodings.decode(source.peek(4)[:4], webencodings.UTF8)
    return io.TextIOWrapper(source, encoding.codec_info.name, errors, newline="")
