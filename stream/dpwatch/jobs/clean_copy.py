"""Writes a draft of a release without its canaries, and puts it in the place of the old one in a single step."""

import contextlib
import ctypes
import itertools
import os
import re
import shutil
import urllib.parse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from dpwatch_probe.canaries.naming import Naming

NAME_LEFT = "a canary's name would be left in {}; the job must keep canaries' groups apart from all else"
CHANGED = "the copy would not hold the real rows exactly as the release has them"

# Numbers and UUIDs, and the id of a query in Athena or Trino.
_CHANGING = re.compile(r"(?:[-_]?(?:\d{8}_\d{6}_\d{5}_[a-z0-9]{5}|(?<![a-z])[0-9a-f]+(?![a-z])|\d+))+")
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


class NotCleanError(Exception):
    """The release can be judged, but no copy of it may be published."""


class Format(Protocol):
    """How a part is written. Parts of equal formats can be joined."""

    def copy(self, rows: Iterable[Any], path: Path, naming: Naming) -> None:
        """Write the rows, and read them back. Raises `NotCleanError` if they changed, or name a canary."""


class Piece(NamedTuple):
    """The next real `rows` of a part, as its `format` takes them."""

    format: Format
    rows: Any
    is_empty: bool


def write_draft(pieces: Iterable[tuple[Path, Piece]], draft: Path, naming: Naming) -> None:
    """Each piece comes with its place under `draft`."""
    for place, placed in itertools.groupby(pieces, key=lambda each: each[0]):
        rest = (piece for _, piece in placed)
        own = itertools.chain([first := next(rest)], rest)
        if not naming.mentions(urllib.parse.unquote(str(place))):
            (draft / place).parent.mkdir(parents=True, exist_ok=True)
            first.format.copy(_rows(own, first.format), draft / place, naming)
        elif not all(piece.is_empty for piece in own):
            raise NotCleanError(NAME_LEFT.format("the name of a file or folder that has real rows"))


def _rows(pieces: Iterable[Piece], like: Format) -> Iterator[Any]:
    for piece in pieces:
        if piece.format != like:
            raise NotCleanError("the parts differ in their columns or format; give --clean the name of a folder")
        yield piece.rows


def replace(clean: Path, draft: Path, parts: Iterable[Path]) -> None:
    """The old file or folder lends its permissions. `parts` are the release's, as seen from its folder."""
    if clean.exists():
        if not (clean.is_dir() if draft.is_dir() else clean.is_file()):
            raise NotCleanError(f"--clean needs the name of a {'folder' if draft.is_dir() else 'plain file'}")
        shapes = {_shape(part) for part in (*parts, Path("_SUCCESS"))}
        for path in clean.rglob("*"):
            if path.is_symlink() or not (path.is_dir() or _shape(path.relative_to(clean)) in shapes):
                raise NotCleanError("--clean would replace files that are not a release's; name a new folder")
        with contextlib.suppress(PermissionError):
            os.chown(draft, -1, clean.stat().st_gid)
        shutil.copymode(clean, draft)
    for path in (*draft.rglob("*"), draft):
        _sync(path)
    if clean.is_dir():
        _exchange(draft, clean)
    else:
        draft.replace(clean)
    _sync(clean.parent)


def _shape(part: Path) -> tuple[str, ...]:
    """What stays of a part's path from one run of a job to the next."""
    steps = ("".join(step.partition("=")[:2]) for step in part.parts)
    return tuple(_CHANGING.sub("#", step) for step in steps)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _exchange(draft: Path, clean: Path) -> None:
    """Linux swaps two folders in one step. Elsewhere `clean` is missing for a moment."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None)
    if swap and swap(_AT_FDCWD, bytes(draft), _AT_FDCWD, bytes(clean), _RENAME_EXCHANGE) == 0:
        return
    old = clean.rename(draft.with_name(f"{draft.name}.old"))
    try:
        draft.rename(clean)
    except BaseException:
        old.rename(clean)
        raise
