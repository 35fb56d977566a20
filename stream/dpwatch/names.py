"""Users' names for things: made fit for labels, logs and terminals, and matched as a person would match them."""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterable

from dpwatch.limits import MAX_LABEL_CHARS

_EXCERPT_CHARS = 300


def label(text: str) -> str:
    """`text` on one short line. Control characters are spelled out, and a cut text ends in a hash of the whole."""
    if not text.isprintable():
        text = printable(text)
    if len(text) <= MAX_LABEL_CHARS:
        return text
    return f"{text[: MAX_LABEL_CHARS - 13]}…{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def excerpt(text: str) -> str:
    """A long message on one line: its start, and its end, where a traceback has the cause."""
    text = printable(" ".join(text.split()))
    return text if len(text) <= 2 * _EXCERPT_CHARS else f"{text[:_EXCERPT_CHARS]} … {text[-_EXCERPT_CHARS:]}"


def printable(text: str) -> str:
    """`text` with line breaks, terminal escapes and invisible characters spelled out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def spelled_as(wanted: Iterable[str], names: Collection[str]) -> list[str]:
    """For each, the one of `names` that differs only in case, spaces, hyphens or underscores; else itself."""
    alike: dict[str, str | None] = {}
    for name in names:
        alike[_bare(name)] = None if _bare(name) in alike else name
    return [alike.get(_bare(name)) or name for name in wanted]


def _bare(name: str) -> str:
    return re.sub(r"(?<=\w)[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold().strip())
