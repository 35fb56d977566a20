"""Reads the canaries' groups out of a release of any size, and copies the rest. A release is a file or a folder."""

import contextlib
import shutil
import tempfile
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path

from dpwatch.errors import DpwatchError
from dpwatch.jobs import parquet_release, text_release
from dpwatch.jobs.clean_copy import Copy
from dpwatch.jobs.output_file import part_files
from dpwatch_probe.canaries.design import CanaryError
from dpwatch_probe.canaries.release_traces import Traces

_TEXT_ENDINGS = {".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".gz"}
_NOT_PLAIN = {
    "_temporary": "the job has not finished writing it",
    "_delta_log": "a Delta table also keeps files that were deleted; export the release as plain Parquet",
}


def read_release(release: Path, traces: Traces) -> None:
    """Fill `traces`. Raises `DpwatchError`."""
    with _named(release):
        for part in _parts(release):
            _read(part, _partition(release, part), traces, None)
        traces.check()


@contextlib.contextmanager
def staged_clean(release: Path, traces: Traces, clean: Path) -> Iterator[Callable[[], None]]:
    """Fill `traces`, and give a function that puts the release at `clean`, without its canaries.

    Until it is called, `clean` stays as it was. It raises `DpwatchError` if the release cannot be cleaned.
    """
    parts = _parts(release)
    joined = _is_one_file(release, parts, clean)
    with tempfile.TemporaryDirectory(dir=clean.parent, prefix=f".{clean.name}.") as scratch:
        draft = Path(scratch) / clean.name
        with _named(release), contextlib.ExitStack() as stack:
            whole = stack.enter_context(Copy(draft)) if joined else None
            for part in parts:
                with contextlib.nullcontext(whole) if whole else Copy(draft / part.relative_to(release)) as copy:
                    _read(part, _partition(release, part), traces, copy)
            traces.check()

        def publish() -> None:
            if not joined:
                draft.mkdir(exist_ok=True)
                if (release / "_SUCCESS").is_file():
                    shutil.copy(release / "_SUCCESS", draft)
                if clean.exists():
                    clean.rename(Path(scratch) / f"{clean.name}.old")
            draft.replace(clean)

        yield publish


@contextlib.contextmanager
def _named(release: Path) -> Iterator[None]:
    try:
        yield
    except CanaryError as error:
        raise DpwatchError(f"{release}: {error}") from None
    except OSError as error:
        raise DpwatchError(f"{error.filename or release}: {error.strerror or error}") from None


def _parts(release: Path) -> list[Path]:
    if not release.is_dir():
        if not release.is_file():
            raise DpwatchError(f"{release}: there is no file or folder here")
        if not release.stat().st_size:
            raise DpwatchError(f"{release}: the file is empty")
        return [release]
    for name, cause in _NOT_PLAIN.items():
        if (release / name).exists():
            raise DpwatchError(f"{release}: the folder has {name}: {cause}")
    if not (parts := [part for part in part_files(release) if part.stat().st_size]):
        raise DpwatchError(f"{release}: the folder has no part files")
    return parts


def _partition(release: Path, part: Path) -> dict[str, str]:
    """The columns that a part's folders name, as in `day=2026-01-31/`."""
    steps = [urllib.parse.unquote(step).partition("=") for step in part.relative_to(release).parent.parts]
    return {name: value for name, equals, value in steps if equals}


def _read(part: Path, partition: dict[str, str], traces: Traces, copy: Copy | None) -> None:
    try:
        (parquet_release if _is_parquet(part) else text_release).read_part(part, partition, traces, copy)
    except (CanaryError, DpwatchError) as error:
        raise DpwatchError(f"{part}: {error}") from None


def _is_parquet(part: Path) -> bool:
    with part.open("rb") as file:
        return file.read(4) == b"PAR1"


def _is_one_file(release: Path, parts: list[Path], clean: Path) -> bool:
    """Raises `DpwatchError` if the copy would change the format, or replace files that it does not write."""
    if clean.resolve().is_relative_to(release.resolve()) or release.resolve().is_relative_to(clean.resolve()):
        raise DpwatchError(f"{clean}: --clean must lie apart from the release, which is never changed")
    if not clean.parent.is_dir():
        raise DpwatchError(f"{clean}: --clean needs a name in a folder that exists")
    ending, is_parquet = clean.suffix.lower(), _is_parquet(parts[0])
    if ending in (_TEXT_ENDINGS if is_parquet else {".parquet"}):
        raise DpwatchError(f"{clean}: --clean keeps the release's format, which is {'not ' * (not is_parquet)}Parquet")
    is_flat = not any(_partition(release, part) for part in parts)
    one = not release.is_dir() or (is_flat and ending in (*_TEXT_ENDINGS, ".parquet") and not clean.is_dir())
    own = {Path("_SUCCESS"), *(part.relative_to(release) for part in parts)}
    if one and clean.exists() and not clean.is_file():
        raise DpwatchError(f"{clean}: --clean needs the name of a plain file")
    others = (path for path in clean.rglob("*") if not path.is_dir() and path.relative_to(clean) not in own)
    if not one and (clean.is_file() or any(others)):
        raise DpwatchError(f"{clean}: --clean would replace files that are not this release's; name a new folder")
    return one
