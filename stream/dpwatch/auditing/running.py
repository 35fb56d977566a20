"""One audit of a monitor, from its settings to its verdict: who makes the calls, when they stop, and what is kept."""

import contextlib
import dataclasses
import functools
import numbers
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from dpwatch.auditing.canary_audit import audit_runs
from dpwatch.auditing.drawing.dispatch import Dispatcher
from dpwatch.auditing.drawing.identity import identity_of
from dpwatch.auditing.drawing.journal import Journal
from dpwatch.auditing.drawing.meter import Meter
from dpwatch.auditing.drawing.metered import Here, Metered
from dpwatch.auditing.drawing.pool import Pool
from dpwatch.auditing.drawing.progress import Progress
from dpwatch.auditing.drawing.runs import pool_for
from dpwatch.auditing.engine import DEFAULT_MAX_CALLS
from dpwatch.auditing.faults import find_faults
from dpwatch.auditing.planted import Planted, Rehearsed
from dpwatch.auditing.result import AuditResult
from dpwatch.config.pairs import Loaded, load_inputs, sampler_for
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.names import label
from dpwatch_probe.canaries.lessons import TEACHING_RUNS

_NAMED_EXCEPTIONS = 3
# A resumed run's own audit takes this share of the stored calls, within limits. More would catch a smaller change.
_FRESH_SHARE, _LEAST_FRESH, _MOST_FRESH = 0.25, 500, 10_000
_FRESH_FOR_TOTAL_LEAK = 6  # times the fewest calls that could prove one


@dataclasses.dataclass(frozen=True)
class Settings:
    """The flags of `dpwatch audit`, which are also keywords in Python. Raises `DpwatchError`."""

    max_calls: int | None = None
    max_seconds: float | None = None
    estimate: bool = False
    seed: int | None = None
    findings: int = 1
    jobs: int | None = None
    executor: Executor | None = None
    resume: str | os.PathLike[str] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        given: dict[str, Any] = {"jobs": 1 if self.jobs is None else self.jobs, "findings": self.findings}
        for name, value in given.items():
            if not isinstance(value, numbers.Integral) or int(value) < 1:
                raise DpwatchError(f"`{name}` must be a whole number from 1, not {label(repr(value))}")
        seconds: Any = self.max_seconds
        if seconds is not None and not (isinstance(seconds, numbers.Real) and float(seconds) > 0):
            raise DpwatchError(f"the time limit must be a number of seconds above 0, not {label(repr(seconds))}")
        executor = self.executor
        if executor is not None and (hasattr(executor, "get_executor") or not hasattr(executor, "submit")):
            raise DpwatchError("`executor` must be a concurrent.futures.Executor; for Dask, use client.get_executor()")
        if self.estimate and self.findings > 1:
            raise DpwatchError("an estimate spends its calls on one fault, so it cannot look for more findings")


class Run:
    """After `audit`, even one that raised, `meter` says what was spent and whether it was stopped."""

    def __init__(self, monitor: MonitorConfig, folder: Path, settings: Settings) -> None:
        self._monitor, self._folder, self._settings = monitor, folder, settings
        self._progress = Progress(label(monitor.name), monitor.rules, shown=settings.progress)
        usual = _stage_of(monitor).usual_runs if monitor.canaries else DEFAULT_MAX_CALLS
        max_calls = usual if settings.max_calls is None else int(settings.max_calls)
        self.meter = Meter(max_calls, settings.max_seconds, self._progress)

    def audit(self, mechanism: Callable[..., Any]) -> AuditResult:
        """Raises `DpwatchError` if there was nothing to judge."""
        monitor, settings, meter = self._monitor, self._settings, self.meter
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._progress)
            stack.enter_context(self._saying_why_it_stopped())
            if monitor.canaries:
                return self._audit_runs(mechanism, stack)
            loaded, sampler = load_inputs(monitor, self._folder), sampler_for(monitor, mechanism)
            stack.enter_context(meter.interruptible(patient=bool(settings.resume)))
            caller: Metered = Here(sampler, loaded.pairs, meter, settings.seed)
            if settings.resume or settings.executor or (settings.jobs or 1) > 1:
                pool = stack.enter_context(Pool(mechanism, sampler, settings.jobs, settings.executor))
                dispatcher = functools.partial(Dispatcher, sampler, loaded.pairs, meter, pool)
                caller = dispatcher(None)
            if settings.resume:
                journal = self._journal(mechanism, pool, stack)
                result, caller = self._resumed(loaded, journal, functools.partial(dispatcher, journal))
            else:
                result = find_faults(loaded, monitor.rules, caller, settings.seed, settings.findings, settings.estimate)
            if len(result.findings) < settings.findings or settings.estimate:
                meter.note_end()
        return self._with_notes(result, caller)

    @contextlib.contextmanager
    def _saying_why_it_stopped(self) -> Iterator[None]:
        try:
            yield
        except DpwatchError as error:
            self.meter.note_end()
            if self.meter.stopped:
                raise DpwatchError(f"stopped {self.meter.stopped}: {error}") from None
            raise

    def _audit_runs(self, job: Callable[..., Any], stack: contextlib.ExitStack) -> AuditResult:
        monitor, settings, meter = self._monitor, self._settings, self.meter
        if settings.findings > 1:
            raise DpwatchError("an audit with `canaries` takes no `findings`")
        stage = _stage_of(monitor)(monitor, job, self._folder)
        stack.enter_context(meter.interruptible(patient=bool(settings.resume)))
        pool = stack.enter_context(pool_for(stage, job, settings.jobs, settings.executor))
        journal = self._journal(job, pool, stack) if settings.resume else None
        result = audit_runs(stage, monitor.rules, pool, meter, journal, estimate=settings.estimate, seed=settings.seed)
        result = dataclasses.replace(result, rehearsal=isinstance(stage, Rehearsed))
        notes = [f"Each release is a run on made-up rows; the first {TEACHING_RUNS} only taught."] * result.rehearsal
        notes += [f"{meter.earlier_calls:,} of all {meter.calls:,} runs were made earlier."] * bool(meter.earlier_calls)
        if meter.stopped:
            notes.append(f"Stopped {meter.stopped}, after {meter.calls:,} of {meter.max_calls:,} {result.step}s.")
        return result.with_notes(*notes)

    def _journal(self, mechanism: Callable[..., Any], pool: Pool, stack: contextlib.ExitStack) -> Journal:
        monitor, settings = self._monitor, self._settings
        identity = identity_of(monitor, mechanism, self._folder, estimate=settings.estimate)
        journal = stack.enter_context(Journal(Path(settings.resume or ""), monitor.name, identity, settings.seed))
        pool.share_with_other_runs(resumed=journal.run > 1)
        return journal

    def _resumed(
        self, loaded: Loaded, journal: Journal, dispatcher: Callable[..., Dispatcher]
    ) -> tuple[AuditResult, Metered]:
        """An audit of fresh calls alone, since the mechanism may have changed unseen, and then one of all calls.

        Either may convict, and a pass needs both. Each run looks at the stored outputs anew, so the runs share α.
        """
        settings, meter, rules, stored = self._settings, self.meter, self._monitor.rules, journal.unread_calls
        rules = dataclasses.replace(rules, alpha=rules.alpha / (journal.run * (journal.run + 1)) / (2 if stored else 1))
        fresh: AuditResult | None = None
        no_verdict: DpwatchError | None = None
        if stored:
            least = max(_LEAST_FRESH, _FRESH_FOR_TOTAL_LEAK * rules.fewest_calls())
            calls = int(min(max(min(_FRESH_SHARE * stored, _MOST_FRESH), least), meter.max_calls))
            try:
                fresh = find_faults(loaded, rules, first := dispatcher(calls), journal.seed + journal.run, 1, False)
            except DpwatchError as error:
                no_verdict = error
            if fresh and fresh.alarm and settings.findings == 1 and not settings.estimate:
                meter.recall(stored)
                return fresh, first
            meter.recall(-meter.calls)
            meter.lost_calls = 0
            journal.rewind()
        cut_short, caller = meter.stopped, dispatcher()
        try:
            result = find_faults(loaded, rules, caller, journal.seed, settings.findings, settings.estimate)
        except DpwatchError:
            if not (fresh and (fresh.alarm or caller.spent)):
                raise
            result = fresh
        finally:
            meter.recall(journal.unread_calls)
        if no_verdict and not result.alarm:
            raise no_verdict
        return fresh if fresh and not result.alarm and (fresh.alarm or cut_short) else result, caller

    def _with_notes(self, result: AuditResult, caller: Metered) -> AuditResult:
        """What the reader of a verdict should know about its calls."""
        meter, lines, warnings = self.meter, [], list(result.warnings)
        if raised := caller.raised.total():
            kinds = ", ".join(f"{label(name)} ({n:,})" for name, n in caller.raised.most_common(_NAMED_EXCEPTIONS))
            kinds += " and others" * (len(caller.raised) > _NAMED_EXCEPTIONS)
            lines.append(f"{raised:,} of {meter.calls:,} calls raised an exception, which is an output too: {kinds}.")
        if meter.earlier_calls:
            lines.append(f"{meter.earlier_calls:,} of all {meter.calls:,} calls were made in earlier runs.")
        if meter.stopped:
            lines.append(f"Stopped {meter.stopped}, after {meter.calls:,} of {meter.max_calls:,} calls.")
        if meter.lost_calls and not result.alarm:
            warnings.append(f"{meter.lost_calls:,} calls were lost with their process, which may have cost evidence")
        return dataclasses.replace(result.with_notes(*lines), calls=meter.calls, warnings=tuple(warnings))


def _stage_of(monitor: MonitorConfig) -> type[Planted | Rehearsed]:
    return Rehearsed if monitor.canaries and monitor.canaries.over else Planted
