"""The messages in a batch file, however it was saved."""

import io
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from dpwatch.errors import DpwatchError
from dpwatch.files.opening import as_text, opened
from dpwatch.limits import MAX_MESSAGE_BYTES

_BUFFER_CHARS = 1024 * 1024
_LONGEST_SKIP = 8  # times the limit on a message
_MOST_BLANK_LINES = 1_000_000  # in a row
_BLANK = " \t\r\n\x1a\ufeff"  # with an end-of-file mark and a byte-order mark
_NOT_BY_LINE = re.compile(r"\[\s*(\{|\]|$)|\{\s*$")
_BETWEEN = re.compile(r"[\s,\[\]\x1a\ufeff]*")


def lines(name: str) -> Iterator[tuple[int, bytes]]:
    """Each message in UTF-8, with the line that it starts on. One that is over the limit is cut just past it.

    The file has a message a line, or is a JSON array of them, indented or not.
    Raises `DpwatchError` where the rest of the file cannot be read.
    """
    number = 0
    try:
        with opened(None if name == "-" else Path(name)) as source, as_text(source, "surrogateescape", None) as file:
            for number, text in _messages(file.readline):
                yield number, text.encode(errors="surrogateescape")
    except _Unreadable as error:
        raise DpwatchError("{}:{}: {}".format(name, *error.args)) from None
    except DpwatchError as error:
        raise DpwatchError(f"{name}:{number + 1}: {error}") from None
    except OSError as error:
        raise DpwatchError(f"{name}: {error.strerror or error}") from None


class _Unreadable(Exception):
    """A line's number, and why the file cannot be read from there on."""


def _messages(read: Callable[[int], str]) -> Iterator[tuple[int, str]]:
    number = blanks = 0
    while line := read(MAX_MESSAGE_BYTES + 3):
        number += 1
        if number == blanks + 1 and _NOT_BY_LINE.match(line.lstrip(_BLANK)):
            yield from _items(line, read, number)
            return
        if len(line) > MAX_MESSAGE_BYTES + 2 and not line.endswith("\n"):
            yield number, line
            if all(read(MAX_MESSAGE_BYTES)[-1:] not in "\r\n" for _ in range(_LONGEST_SKIP)):
                raise _Unreadable(number, "the line does not end, so the rest of the file was not read")
        elif line.lstrip(_BLANK):
            blanks = 0
            yield number, line.removeprefix("\ufeff").rstrip("\r\n")
        elif (blanks := blanks + 1) > _MOST_BLANK_LINES:
            raise _Unreadable(number, f"over {_MOST_BLANK_LINES:,} blank lines in a row")


def _items(text: str, read: Callable[[int], str], number: int) -> Iterator[tuple[int, str]]:
    """The objects in an array that starts with `text`. Memory holds a few messages, and never the file."""
    find_end = json.JSONDecoder(parse_int=len, parse_float=len, strict=False).raw_decode
    start, depth, ended = 0, 0, False
    while True:
        if not ended and len(text) - start <= MAX_MESSAGE_BYTES:
            more = io.StringIO()
            while more.tell() < 2 * MAX_MESSAGE_BYTES and not ended:
                ended = not more.write(read(_BUFFER_CHARS))
            text, start = text[start:] + more.getvalue(), 0
        between = _BETWEEN.match(text, start)[0]  # type: ignore[index]
        start, number = start + len(between), number + between.count("\n")
        depth += between.count("[") - between.count("]")
        if start == len(text):
            if depth or not ended:
                raise _Unreadable(number, "the JSON array is cut off")
            return
        try:
            end = find_end(text, start)[1]
        except (ValueError, RecursionError):
            cause = "this batch is cut off, too large or not JSON, so the rest of the file was not read"
            raise _Unreadable(number, cause) from None
        yield number, text[start:end]
        start, number = end, number + text.count("\n", start, end)
