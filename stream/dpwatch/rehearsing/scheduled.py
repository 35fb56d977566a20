"""Rehearsal key format 1: rehearsals that a scheduler runs, a command at a time.

The coins and the lessons share one file, so that no crash or restored copy can judge coins by lessons that saw them.
"""

import contextlib
import hashlib
import secrets
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.files.loading import naming
from dpwatch.files.parts import part_files
from dpwatch.jobs.output_file import read_tables
from dpwatch.rehearsing.course import Course, Progress
from dpwatch.rehearsing.rehearsal import Rehearsal
from dpwatch_probe.canaries.canary_set import ANOTHER_RELEASE, SAME_RELEASE
from dpwatch_probe.canaries.coins import Coins, load_as, locked
from dpwatch_probe.canaries.lessons import TEACHING_RUNS, Deal, Lessons
from dpwatch_probe.canaries.release import SAME_NOISE, Release
from dpwatch_probe.repeats import same_noise

_FREE_KEYS = ("alpha", "headers", "horizon", "interval", "timeout", "version")  # none changes a run or its scores
_MOST_UNJUDGED = 3 * TEACHING_RUNS
_NEVER_JUDGED = (
    f"over {_MOST_UNJUDGED} runs in a row have only taught, since the version or the config keeps changing; "
    "repeat `plant`, the job and `score` until a run is judged"
)


class Judged(NamedTuple):
    """`release` is None after a teaching run. A `refusal` bars a pass."""

    release: Release | None
    warnings: list[str]
    refusal: str | None


class RehearsalKey(Coins):
    """`settings` is a digest of the config that it was planted with, and `scored` one of the release that it took."""

    FORMAT, FORMAT_FIELD, MAX_BYTES = 1, "dpwatch_rehearsal", 2**32

    dpwatch_rehearsal: int = 1
    settings: str = ""
    scored: str | None = None
    progress: Progress = msgspec.field(default_factory=Progress)
    unjudged: int = 0
    """Teaching runs in a row."""
    lessons: bytes = b""

    def deal(self, rehearsal: Rehearsal) -> Deal:
        """Of a key that is not yet scored."""
        return rehearsal.deal(self.progress.number, self.rng("coins"))

    def _checked(self, counts: list[Any]) -> list[Any]:
        own = [self.settings, self.scored, self.progress, hashlib.sha256(self.lessons).hexdigest()]
        return [counts, self.stored, self.marks, *own]


def is_rehearsal_key(path: Path) -> bool:
    """By its start, since a key may be large and a wrong file larger."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return RehearsalKey.FORMAT_FIELD.encode() in file.read(64)
    return False


def next_key(monitor: MonitorConfig, folder: Path, path: Path) -> tuple[RehearsalKey, list[str]]:
    """The key of the next run, which is then in `path`, and warnings."""
    key = RehearsalKey(monitor=monitor.name, secret=secrets.token_hex(32), settings=_settings(monitor, folder))
    warnings = []
    with locked(path):
        if path.exists() and path.stat().st_size:
            key.succeed(old := load_as(RehearsalKey, path), path)
            key.unjudged, key.progress.judged = old.unjudged, old.progress.judged
            if old.settings != key.settings:
                warnings.append("the config or its sample has changed, so the job is learned again")
            elif old.scored:
                key.progress, key.lessons = old.progress, old.lessons
            else:
                return old, [f"{path} was never scored, so the same run is planted again"]
        key.save(path)
    return key, warnings


def take(key: RehearsalKey, path: Path, monitor: MonitorConfig, folder: Path, release: Path, version: str) -> Judged:
    """Learn from the release or judge it, unless the key is spent. The caller holds its lock."""
    if key.settings != _settings(monitor, folder):
        raise DpwatchError(f"{path}: the config or its sample has changed since `plant`; plant again")
    with naming(release):
        digest = digest_of(part_files(release) if release.is_dir() else [release])
    if key.scored not in (None, digest):
        return Judged(key.judged, [], ANOTHER_RELEASE)
    warnings = [SAME_RELEASE] if key.scored else []
    if not key.scored:
        rehearsal = Rehearsal(monitor, folder)
        course = Course(monitor.name, rehearsal, key.progress, Lessons.load(key.lessons) if key.lessons else None)
        key.judged = course.take(key.deal(rehearsal), read_tables(release), version, key.id)
        key.scored, key.lessons = digest, course.lessons.dump()
        key.unjudged = 0 if key.judged else key.unjudged + 1
    if key.judged:
        key.spend(key.judged)
    key.save(path)
    if key.judged:
        return Judged(key.judged, warnings, SAME_NOISE if same_noise(key.judged.marks, key.marks) else None)
    return Judged(None, warnings, _NEVER_JUDGED if key.unjudged > _MOST_UNJUDGED else None)


def _settings(monitor: MonitorConfig, folder: Path) -> str:
    table = {key: value for key, value in monitor.table.items() if key not in _FREE_KEYS}
    x_file = monitor.inputs.keys.x_file
    with naming(monitor.source):
        return digest_of([folder / x_file] if x_file else [], msgspec.json.encode(table, order="sorted"))


def digest_of(files: list[Path], start: bytes = b"") -> str:
    digest = hashlib.sha256(start)
    for path in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
