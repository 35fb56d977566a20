"""Reads the canaries' groups out of a release of any size, and copies the rest. A release is a file or a folder."""

import collections
import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from dpwatch.errors import DpwatchError
from dpwatch.files.loading import naming
from dpwatch.files.parts import part_files, partition_of
from dpwatch.jobs.clean_copy import NotCleanError, Piece, replace, write_draft
from dpwatch.jobs.text_release import TextReader
from dpwatch_probe.canaries.release_traces import Traces

_TEXT_ENDINGS = {".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".gz"}
_REFUSALS = (NotCleanError, OSError, UnicodeEncodeError)


def read_release(release: Path, traces: Traces) -> None:
    """Fill `traces`. Raises `DpwatchError`."""
    collections.deque(_pieces(release, _parts(release), traces, copying=False), maxlen=0)


@contextlib.contextmanager
def staged_clean(release: Path, traces: Traces, clean: Path) -> Iterator[Callable[[], None]]:
    """Fill `traces`, and give a function that puts the release at `clean`, without its canaries.

    Until it is called, `clean` stays as it was. It raises `DpwatchError` if the release cannot be cleaned.
    """
    parts, target = _parts(release), clean.resolve()
    joined = _is_one_file(release, parts, clean)
    parts = [part for part in parts if part.stat().st_size or not joined]
    pieces = _pieces(release, parts, traces, copying=True)
    refusal: Exception | None = None
    with contextlib.ExitStack() as stack:
        try:
            private = stack.enter_context(tempfile.TemporaryDirectory(dir=target.parent, prefix=".draft-"))
            draft = Path(private) / clean.name
            if not joined:
                draft.mkdir()
                if (release / "_SUCCESS").is_file():
                    (draft / "_SUCCESS").touch()  # empty, as it may list the parts and their sizes
            placed = ((Path() if joined else part.relative_to(release), piece) for part, piece in pieces)
            write_draft(placed, draft, traces.naming)
            if traces.design.whole and traces.by_group.unlabelled:
                raise NotCleanError(
                    "a canary's key has a second row, which may be real; choose another `reserved` range"
                )
        except _REFUSALS as error:
            refusal = error
            stack.close()
        collections.deque(pieces, maxlen=0)

        def publish() -> None:
            try:
                if refusal:
                    raise refusal
                replace(target, draft, (part.relative_to(release) for part in parts))
            except _REFUSALS as error:
                raise DpwatchError(f"{clean} was not written: {getattr(error, 'strerror', None) or error}") from None

        yield publish


def _parts(release: Path) -> list[Path]:
    if not (release.is_dir() or release.is_file()):
        raise DpwatchError(f"{release}: there is no file or folder here")
    parts = part_files(release) if release.is_dir() else [release]
    if not any(part.stat().st_size for part in parts):
        raise DpwatchError(f"{release}: {'the folder has no part files' if release.is_dir() else 'the file is empty'}")
    return parts


def _pieces(release: Path, parts: list[Path], traces: Traces, *, copying: bool) -> Iterator[tuple[Path, Piece]]:
    """Fills `traces` on the way. An error gives a part's number, since its name may hold a real group."""
    text, mark = TextReader(traces), traces.design.mark
    for number, part in enumerate(parts, 1):
        partition = partition_of(part, release) if part != release else {}
        key = next((value for name, value in partition.items() if name.casefold() == mark.casefold()), None)
        with naming(f"{release}, part {number} of {len(parts)}" if part != release else release):
            if key is not None:  # a folder shows its group, even if it has no row
                traces.add_dictionary(mark, [key])
            if not _is_parquet(part):
                pieces = text.pieces(part, partition, key)
            else:
                from dpwatch.jobs import parquet_release

                pieces = parquet_release.pieces(part, partition, key, traces, copying=copying)
            yield from ((part, piece) for piece in pieces)
    with naming(release):
        traces.check()


def _is_parquet(part: Path) -> bool:
    with part.open("rb") as file:
        return file.read(4) == b"PAR1"


def _is_one_file(release: Path, parts: list[Path], clean: Path) -> bool:
    """A folder with no partitions is joined if `clean` is named like a file. Raises `DpwatchError` for a bad name."""
    target = clean.resolve()
    if any(target.is_relative_to(own) or own.is_relative_to(target) for own in map(Path.resolve, (release, *parts))):
        raise DpwatchError(f"{clean}: --clean must lie apart from the release, which is never changed")
    if not target.parent.is_dir():
        raise DpwatchError(f"{clean}: --clean needs a name in a folder that exists")
    with naming(release):
        ending, is_parquet = clean.suffix.lower(), any(map(_is_parquet, parts))
    if ending in (_TEXT_ENDINGS if is_parquet else {".parquet"}):
        raise DpwatchError(f"{clean}: --clean keeps the release's format, which is {'not ' * (not is_parquet)}Parquet")
    if not release.is_dir():
        return True
    is_flat = not any(partition_of(part, release) for part in parts)
    return is_flat and ending in (*_TEXT_ENDINGS, ".parquet") and not clean.is_dir()
