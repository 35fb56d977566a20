"""An audit of a job that is run again and again, each time with fresh canaries."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator

from dpwatch.auditing.drawing.journal import Journal
from dpwatch.auditing.drawing.meter import Meter
from dpwatch.auditing.drawing.pool import Pool
from dpwatch.auditing.drawing.runs import fresh_releases, stored_releases
from dpwatch.auditing.planted import Planted, Rehearsed
from dpwatch.auditing.release_audit import ReleaseAudit
from dpwatch.auditing.result import AuditResult
from dpwatch.errors import DpwatchError
from dpwatch.rules import Rules
from dpwatch_probe.canaries.design import CanaryError
from dpwatch_probe.canaries.release import Release

_FRESH_SHARE = 0.25  # of the stored runs or of the usual number, that a resumed audit makes at least


def audit_runs(
    stage: Planted | Rehearsed,
    rules: Rules,
    pool: Pool,
    meter: Meter,
    journal: Journal | None,
    *,
    estimate: bool,
    seed: int | None,
) -> AuditResult:
    """Raises `DpwatchError` if it could not judge.

    Each start of an audit that can be resumed opens a wealth of its own, with a share of α, which lasts until a run is
    lost. The oldest that lasts has the most evidence, and the newest sees a job that has changed unseen. Either may
    convict, and a pass needs both.
    """
    audits: list[ReleaseAudit] = []
    with _explained(stage):
        for stored in stored_releases(journal, stage, meter) if journal else ():
            if audits and audits[0].guilty and not stored:
                continue
            if stored:
                audits = audits or [ReleaseAudit(_share(rules, stored[0]))]
                audits[0].add(stored[1]) if estimate or not audits[0].guilty else None
            else:
                audits = []
        if estimate or not (audits and audits[0].guilty):
            audits.append(ReleaseAudit(_share(rules, journal.run) if journal else rules))
            if meter.calls:
                least = round(_FRESH_SHARE * max(meter.calls, stage.usual_runs))
                meter.max_calls = max(meter.max_calls, meter.calls + least)
            own = None if seed is None else (int(seed), journal.run) if journal else (int(seed),)
            _settle(fresh_releases(stage, pool, meter, journal, own), audits, estimate)
        if pool.needs_check and any(audit.same_noise for audit in audits):
            raise DpwatchError(
                "two runs of the job gave the same noise, which would void a proof if each was a copy's first; "
                "seed it from the system, or audit it in one process and without resuming"
            )
        guilty = [audit for audit in audits if audit.guilty]
        results = [audit.result(meter.calls) for audit in guilty or audits]
    return dataclasses.replace(results[0], warnings=tuple(dict.fromkeys(stage.warnings)))


def _settle(releases: Iterable[Release], audits: list[ReleaseAudit], estimate: bool) -> None:
    for release in releases:
        for audit in audits:
            audit.add(release)
        if any(audit.same_noise or (audit.guilty and not estimate) for audit in audits):
            break


def _share(rules: Rules, start: int) -> Rules:
    return dataclasses.replace(rules, alpha=rules.alpha / (start * (start + 1)))


@contextlib.contextmanager
def _explained(stage: Planted | Rehearsed) -> Iterator[None]:
    try:
        yield
    except (CanaryError, DpwatchError) as error:
        raise DpwatchError(". Also, ".join([str(error), *dict.fromkeys(stage.warnings)])) from error.__cause__
