"""An audit of a job that is run again and again, each time with fresh canaries in its input."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dpwatch.auditing.drawing.meter import Meter, Stopped
from dpwatch.auditing.release_audit import ReleaseAudit
from dpwatch.auditing.result import AuditResult
from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.jobs.planted_files import write_pieces
from dpwatch.jobs.program import JobMechanism
from dpwatch.jobs.release_files import read_release
from dpwatch.names import label
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.canary_set import Judged, new_set
from dpwatch_probe.canaries.design import MISSING, OUTLIER, CanaryError
from dpwatch_probe.canaries.planting import Planting
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.traits import Recipe

DEFAULT_RELEASES = 10
_GROUPS = "canary_groups"  # the parameter by which a function with a public list of groups takes theirs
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
            if audit.same_noise or (audit.guilty and not estimate):
                break
    except CanaryError as error:
        raise DpwatchError(str(error)) from None
    except Stopped:
        pass
    warnings = list(dict.fromkeys(warnings))
    try:
        return dataclasses.replace(audit.result(), warnings=tuple(warnings))
    except DpwatchError as error:
        raise DpwatchError(". Also, ".join([str(error), *warnings])) from None


def judged_runs(monitor: MonitorConfig, job: Callable[..., Any], folder: Path, seed: int | None) -> Iterator[Judged]:
    """Without end. Raises `DpwatchError` and `CanaryError`."""
    table = table_of(monitor, folder)
    recipe = recipe_of(monitor, table, folder)
    for number in itertools.count():
        canaries, planting, _ = new_set(recipe, seed=None if seed is None else (int(seed), number))
        traces = canaries.traces()
        if isinstance(job, JobMechanism):
            write = functools.partial(_write, job, recipe, table, planting)
            _call(traces, job.run, write, functools.partial(read_release, traces=traces))
        else:
            groups = {_GROUPS: frames.extended(table, planting.groups(), keep=False)} if _takes_groups(job) else {}
            frames.traced(_call(traces, job, frames.planted(table, planting), **groups), traces)
        yield canaries.judge(traces, monitor.version)


def _write(job: JobMechanism, recipe: Recipe, table: Any, planting: Planting, role: str, path: Path) -> None:
    pieces = planting.groups() if role == "groups" else itertools.chain([frames.as_piece(table)], planting.rows())
    write_pieces(pieces, path, job.sample, recipe.sample)


def _call(traces: Traces, job: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """A run that fails ends the audit: to skip it would be to choose releases by what they hold."""
    try:
        return job(*arguments, **keywords)
    except Exception as error:
        text = f"the job raised {label(type(error).__name__)}: {str(error)[-_SHOWN_CHARS:]}"
        if any(kind.name in (OUTLIER, MISSING) for kind in traces.design.kinds):
            text += "; if an outlier or a missing value can stop it, that is a leak too"
        raise DpwatchError(text) from error


def _takes_groups(job: Callable[..., Any]) -> bool:
    try:
        return _GROUPS in inspect.signature(job).parameters
    except ValueError:  # a compiled function
        return False
