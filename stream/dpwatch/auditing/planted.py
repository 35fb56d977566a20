"""An audit of a job that is run again and again, each time with fresh canaries in its input."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dpwatch.auditing.drawing.meter import Meter, Stopped
from dpwatch.auditing.releases import ReleaseAudit
from dpwatch.auditing.result import AuditResult
from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.jobs.program import JobMechanism
from dpwatch.names import label
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.canary_set import Judged, new_set
from dpwatch_probe.canaries.design import MISSING, OUTLIER, CanaryError
from dpwatch_probe.canaries.planting import Planting

DEFAULT_RELEASES = 10
_GROUPS = "canary_groups"
_SHOWN_CHARS = 2000


def audit_releases(
    monitor: MonitorConfig,
    job: Callable[..., Any],
    folder: Path,
    meter: Meter,
    *,
    estimate: bool = False,
    seed: int | None = None,
) -> AuditResult:
    """Each call is a release, and the `meter` may stop it early. Raises `DpwatchError` if it could not judge."""
    audit = ReleaseAudit(monitor.rules)
    warnings: list[str] = []
    runs = judged_runs(monitor, job, folder, seed)
    try:
        while meter.calls < meter.max_calls:
            meter.tick()
            with meter.call():
                judged = next(runs)
            meter.calls += 1
            audit.add(judged.release)
            warnings += judged.warnings
            if audit.guilty and not estimate:
                break
    except CanaryError as error:
        raise DpwatchError(str(error)) from None
    except Stopped:
        pass
    return dataclasses.replace(audit.result(), warnings=tuple(dict.fromkeys(warnings)))


def judged_runs(monitor: MonitorConfig, job: Callable[..., Any], folder: Path, seed: int | None) -> Iterator[Judged]:
    """Without end. Raises `DpwatchError` and `CanaryError`."""
    table = table_of(monitor, folder)
    recipe = recipe_of(monitor, table, folder)
    for number in itertools.count():
        canaries, planting, _ = new_set(recipe, seed=None if seed is None else (int(seed), number))
        release = _run(job, table, planting, {kind.name for kind in canaries.key.design.kinds})
        yield canaries.judge(frames.traced(release, canaries.traces()), monitor.version)


def _run(job: Callable[..., Any], table: Any, planting: Planting, kinds: set[str]) -> Any:
    """A run that fails ends the audit: to skip it would be to choose releases by what they hold."""
    data, extra = frames.planted(table, planting), {}
    if name := _groups_parameter(job):
        extra[name] = frames.extended(table, planting.groups(), keep=False)
    try:
        return job(data, **extra)
    except Exception as error:
        odd = "; if an outlier or a missing value can stop it, that is a leak too" * bool(kinds & {OUTLIER, MISSING})
        raise DpwatchError(
            f"the job raised {label(type(error).__name__)}: {str(error)[-_SHOWN_CHARS:]}{odd}"
        ) from error


def _groups_parameter(job: Callable[..., Any]) -> str | None:
    """By which a job with a public list of groups takes the canaries' groups."""
    if isinstance(job, JobMechanism):
        return "groups" if job.takes_groups else None
    try:
        return _GROUPS if _GROUPS in inspect.signature(job).parameters else None
    except ValueError:  # a compiled function
        return None
