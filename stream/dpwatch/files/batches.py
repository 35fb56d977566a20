"""The messages in a batch file, however it was saved."""

import codecs
import contextlib
import gzip
import io
import json
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.files.encoding import encoding_of
from dpwatch.limits import MAX_MESSAGE_BYTES

_BUFFER_BYTES = 1024 * 1024
_LONGEST_SKIP = 8  # times the limit on a message
_MOST_BLANK_LINES = 1_000_000  # in a row
_BLANK = b" \t\r\n\x1a\xef\xbb\xbf"  # with an end-of-file mark and the bytes of a byte-order mark
_NOT_BY_LINE = re.compile(rb"\[\s*(\{|\]|$)|\{\s*$")
_BETWEEN = re.compile(r"[\s,\[\]\x1a\ufeff]*")


def lines(name: str) -> Iterator[tuple[int, bytes]]:
    """Each message in UTF-8, with the line that it starts on. One that is over the limit is cut just past it.

    The file has a message a line, or is a JSON array of them, indented or not.
    Raises `DpwatchError` where the rest of the file cannot be read.
    """
    number = blanks = 0
    try:
        with contextlib.ExitStack() as stack:
            read = _line_reader(_open(name, stack))
            while line := read(MAX_MESSAGE_BYTES + 3):
                number += 1
                if number == blanks + 1 and _NOT_BY_LINE.match(line.lstrip(_BLANK)):
                    yield from _items(line, read, name, number)
                    return
                if len(line) > MAX_MESSAGE_BYTES + 2 and not line.endswith(b"\n"):
                    yield number, line
                    _skip_rest(read, f"{name}:{number}")
                elif line.lstrip(_BLANK):
                    blanks = 0
                    yield number, line if len(line) <= MAX_MESSAGE_BYTES else line.rstrip(b"\r\n")
                elif (blanks := blanks + 1) > _MOST_BLANK_LINES:
                    raise DpwatchError(f"{name}:{number}: over {_MOST_BLANK_LINES:,} blank lines in a row")
    except EOFError:
        raise DpwatchError(f"{name}:{number + 1}: the compressed file is cut off") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise DpwatchError(f"{name}:{number + 1}: the compressed file is damaged: {error}") from None
    except UnicodeError as error:
        raise DpwatchError(f"{name}:{number + 1}: the text is cut off or damaged: {error}") from None
    except OSError as error:
        raise DpwatchError(f"{name}: {error.strerror or error}") from None


def _items(first: bytes, read: Callable[[int], bytes], name: str, number: int) -> Iterator[tuple[int, bytes]]:
    """The objects in an array that starts on line `number`. Memory holds a few messages, and never the file."""
    decode = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode
    find_end = json.JSONDecoder(parse_int=len, parse_float=len, strict=False).raw_decode
    text, start, depth, ended = decode(first), 0, 0, False
    while True:
        if not ended and len(text) - start <= MAX_MESSAGE_BYTES:
            more = bytearray()
            while len(more) < 2 * MAX_MESSAGE_BYTES and not ended:
                more += (piece := read(_BUFFER_BYTES))
                ended = not piece
            text, start = text[start:] + decode(more, ended), 0
        between = _BETWEEN.match(text, start)[0]  # type: ignore[index]
        start, number = start + len(between), number + between.count("\n")
        depth += between.count("[") - between.count("]")
        if start == len(text):
            if depth or not ended:
                raise DpwatchError(f"{name}:{number}: the JSON array is cut off")
            return
        try:
            end = find_end(text, start)[1]
        except (ValueError, RecursionError):
            cause = "this batch is cut off, too large or not JSON, so the rest of the file was not read"
            raise DpwatchError(f"{name}:{number}: {cause}") from None
        yield number, text[start:end].encode(errors="surrogateescape")
        start, number = end, number + text.count("\n", start, end)


def _open(name: str, stack: contextlib.ExitStack) -> Any:
    """Compression is told from the content, so it also works on standard input."""
    source = sys.stdin.fileno() if name == "-" else name
    file = stack.enter_context(open(source, "rb", _BUFFER_BYTES, closefd=name != "-"))  # noqa: SIM115
    if file.peek(2).startswith(b"\x1f\x8b"):  # type: ignore[attr-defined]
        return stack.enter_context(gzip.GzipFile(fileobj=file))
    return file


def _line_reader(file: Any) -> Callable[[int], bytes]:
    head = file.peek(4)
    encoding = encoding_of(head)
    if encoding == "utf-8-sig" and (b"\n" in head or b"\r" not in head):
        return file.readline  # type: ignore[no-any-return]
    text = io.TextIOWrapper(file, encoding)
    return lambda limit: text.readline(limit).encode()


def _skip_rest(read: Callable[[int], bytes], place: str) -> None:
    for _ in range(_LONGEST_SKIP):
        piece = read(MAX_MESSAGE_BYTES)
        if not piece or piece.endswith(b"\n"):
            return
    raise DpwatchError(f"{place}: the line does not end, so the rest of the file was not read")
