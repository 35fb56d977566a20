"""The files in a folder that a job or a warehouse wrote."""

import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path

from dpwatch.errors import DpwatchError

_MARKER = re.compile(
    r"_SUCCESS|_(committed|started)_.*|_(common_|spark_)?metadata|_symlink_format_manifest|.*_\$folder\$"
    r"|.*\.(crc|metadata)|\.DS_Store|\._.*|\.git(keep|ignore)"
)
_MANIFEST = re.compile(rb'\s*(\{\s*"entries"\s*:|s3a?://[^\s,]+\s|$)')  # as Redshift and Athena start theirs
_NOT_PLAIN = {
    "_temporary": "the job has not finished writing it",
    "_delta_log": "a Delta table also keeps files that were deleted; export it as plain Parquet",
}


def part_files(folder: Path) -> list[Path]:
    """Every file but the known markers, checksums and manifests, in order of name. Links are followed.

    Raises `DpwatchError` where data would be missed or read twice.
    """
    try:
        return list(_walk(folder, folder, set()))
    except OSError as error:
        raise DpwatchError(f"{folder}: a part cannot be read: {error.strerror}") from None


def partition_of(part: Path, folder: Path) -> dict[str, str]:
    """The columns that a part's folders name, as in `day=2026-01-31/`."""
    steps = (step.partition("=") for step in part.relative_to(folder).parent.parts)
    return {urllib.parse.unquote(name): urllib.parse.unquote(value) for name, equals, value in steps if equals}


def _walk(folder: Path, top: Path, seen: set[Path]) -> Iterator[Path]:
    """Errors name only `top`, since a partition's name may be a real group."""
    if folder.resolve() in seen:
        raise DpwatchError(f"{top}: a link leads to a folder that is already part of this one")
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name in _NOT_PLAIN:
            raise DpwatchError(f"{top}: the folder has {path.name}: {_NOT_PLAIN[path.name]}")
        if _MARKER.fullmatch(path.name) and not (path.is_dir() and "=" in path.name):
            continue
        if path.is_dir():
            yield from _walk(path, top, seen)
        elif not path.is_file():
            raise DpwatchError(f"{top}: the folder holds a broken link, a pipe or a device")
        elif not _is_manifest(path):
            yield path


def _is_manifest(path: Path) -> bool:
    """The name is not enough: a table may be called `cargo_manifest.csv`."""
    if not path.stem.endswith("manifest") and path.suffix != ".manifest":
        return False
    with path.open("rb") as file:
        return bool(_MANIFEST.match(file.read(4096)))
