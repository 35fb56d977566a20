"""An audit of a job that is run again and again, each time with fresh canaries."""

import contextlib
import dataclasses
from collections.abc import Iterator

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
from dpwatch_probe.canaries.lessons import TEACHING_RUNS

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

    def opened(start: int) -> ReleaseAudit:
        alpha = rules.alpha / (start * (start + 1)) if journal else rules.alpha
        return ReleaseAudit(dataclasses.replace(rules, alpha=alpha), stage.stakes)

    def decided() -> bool:
        return any(audit.same_noise or (audit.guilty and not estimate) for audit in audits)

    with _explained(stage):
        for start, release in stored_releases(journal, stage, meter) if journal else ():
            if decided():
                continue
            if not release:
                audits = []
            else:
                audits = audits or [opened(start)]
                audits[0].add(release, meter.calls)
        if not decided():
            audits.append(opened(journal.run if journal else 1))
            if meter.calls:
                least = round(_FRESH_SHARE * max(meter.calls, stage.usual_runs))
                meter.max_calls = max(meter.max_calls, meter.calls + least)
            own = None if seed is None else (int(seed), journal.run) if journal else (int(seed),)
            for release in fresh_releases(stage, pool, meter, journal, own):
                for audit in audits:
                    audit.add(release, meter.calls)
                stage.favoured = next(filter(None, (audit.promising for audit in audits)), None)
                if decided():
                    break
        if pool.needs_check and any(audit.same_noise for audit in audits):
            raise DpwatchError(
                "two runs of the job gave the same noise, which voids a proof if they ran in two copies of it; "
                "seed it from the system, or audit it in one process and without resuming"
            )
        if isinstance(stage, Rehearsed) and meter.calls <= TEACHING_RUNS:
            raise DpwatchError(f"the first {TEACHING_RUNS} runs of a rehearsal only teach, so none was judged")
        guilty = [audit for audit in audits if audit.guilty]
        result, *_ = [audit.result(meter.calls) for audit in guilty or audits]
    return dataclasses.replace(result, warnings=(*dict.fromkeys(stage.warnings), *result.warnings))


@contextlib.contextmanager
def _explained(stage: Planted | Rehearsed) -> Iterator[None]:
    try:
        yield
    except (CanaryError, DpwatchError) as error:
        raise DpwatchError(". Also, ".join([str(error), *dict.fromkeys(stage.warnings)])) from error.__cause__
