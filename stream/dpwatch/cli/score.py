"""`dpwatch score`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from dpwatch.cli.options import Bootstrap, ConfigPath, StatePath, Topic, keep_apart, on_kafka, with_canaries
from dpwatch.cli.provenance import provenance
from dpwatch.cli.terminal import complain, say, say_json
from dpwatch.cli.verdict import exit_for
from dpwatch.config.config_file import load
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.evidence.one_run import telling
from dpwatch.evidence.one_run.alone import objection_to, proof_in
from dpwatch.jobs.release_files import read_release, staged_clean
from dpwatch.monitoring.releases import has_counted, is_latest
from dpwatch.monitoring.status import Status
from dpwatch.names import label
from dpwatch.probing.sidecar import kafka_sink
from dpwatch.rehearsing.scheduled import RehearsalKey, is_rehearsal_key, take
from dpwatch.stores.sqlite import SqliteStore, default_path
from dpwatch.transports.embedded import hand_in
from dpwatch.verdicts import text
from dpwatch.verdicts.record import record
from dpwatch.verdicts.verdict import Proof, Verdict
from dpwatch_probe import FileSink, Sink
from dpwatch_probe.canaries.canary_set import CanarySet, HeldKey, send
from dpwatch_probe.canaries.coins import Coins, load_as, load_key, locked
from dpwatch_probe.canaries.design import CanaryError, listed
from dpwatch_probe.canaries.lessons import TEACHING_RUNS
from dpwatch_probe.canaries.release import Release


class _Outcome(NamedTuple):
    """`total` is the monitor with this release added, where that is kept here. `problem` rules out a pass."""

    total: Status | None = None
    problem: str | None = None


def score(
    config: ConfigPath,
    release: Annotated[
        Path, typer.Argument(metavar="RELEASE", help="The job's output: a file, or a folder of parts or tables.")
    ],
    key: Annotated[Path, typer.Option(metavar="FILE", help="The key that `plant` wrote for this run.")],
    clean: Annotated[
        Path | None, typer.Option(metavar="FILE", help="If the release passes, write it here without the canaries.")
    ] = None,
    version: Annotated[str | None, typer.Option(metavar="V", help="The job's version, which an alarm names.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON.")] = False,
    state: StatePath = None,
    start_again: Annotated[bool, typer.Option("--start-again", help="Go on, though the state was lost.")] = False,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Append the evidence here, for `replay`.")] = None,
    bootstrap: Bootstrap = None,
    topic: Topic = None,
) -> None:
    """Judge one release of a batch job by its canaries.

    Exits 0 if it was judged and nothing is against it, 1 for a violation, and 2 otherwise.
    A rehearsal's teaching run is not judged, and exits 0 once it is learned from.
    The evidence adds up in the state. With --out or Kafka it is sent on, and the release is judged here by itself.
    """
    if state and out:
        raise DpwatchError("give --state or --out, not both")
    kafka = on_kafka(bootstrap, out or state, "--out" if out else "--state")
    state = None if out or kafka else state or default_path(config)
    keep_apart({"CONFIG": config, "RELEASE": release, "--key": key, "--clean": clean, "--state": state, "--out": out})
    with locked(key), contextlib.ExitStack() as stack:
        held: HeldKey[Any] = HeldKey(load_as(RehearsalKey, key) if is_rehearsal_key(key) else load_key(key), key)
        monitor = with_canaries(load(config), held.key.monitor)
        assert monitor.canaries
        version = version or monitor.version or "unknown"
        if isinstance(held.key, RehearsalKey):
            if clean:
                raise DpwatchError("nothing from a rehearsal is published, so there is no --clean")
            judged, warnings, refusal = take(held.key, key, monitor, config.parent, release, version)
        else:
            held = canaries = CanarySet(held.key, key)
            canaries.key.output = listed(monitor.canaries.output)
            traces = canaries.traces()
            if clean:
                publish = stack.enter_context(staged_clean(release, traces, clean))
            else:
                read_release(release, traces)
            judged, warnings, refusal = canaries.judge(traces, version)
        for warning in warnings:
            complain(f"{label(monitor.name)}: {warning}", "warning")
        try:
            if state:
                total, problem = _add_up(held, judged, monitor, state, start_again)
            else:
                total, problem = _send_on(held, FileSink(out) if out else kafka_sink(bootstrap, topic))
        except (DpwatchError, OSError) as error:
            total, problem = None, f"the evidence was not delivered: {error}; the key keeps it for the next `score`"
        # Never both, which would spend α twice.
        proof = _proof_alone(judged, monitor) if not state else total.alarm if total else None
        problems = list(dict.fromkeys(filter(None, [refusal, None if proof else _objection(judged, monitor), problem])))
        if clean and not proof and not problems:
            try:
                publish()
            except (DpwatchError, OSError) as error:
                problems.append(str(error))
    doubt = next(iter(problems), None)
    alone = Verdict(claimed=monitor.rules.claim, proof=proof, problem=doubt, canaries=True, windows=int(bool(judged)))
    verdict = total.verdict(doubt) if total and (judged or total.alarm) else alone
    verdict = dataclasses.replace(verdict, rehearsal=isinstance(held.key, RehearsalKey))
    flags = ["--state", str(state)] if state != default_path(config) else []
    steps = text.steps(verdict.proof, monitor.name, str(config), *flags) if verdict.proof else ()
    if out != "-":
        origin = provenance(monitor.rules.alpha, monitor.table, version, config.parent) if as_json else None
        _tell(held.key, judged, verdict, total is not None, origin, steps if total else steps[:-1])
    for problem in [*problems, *[text.headline(verdict)] * (verdict.alarm and out == "-")]:
        complain(f"{label(monitor.name)}: {problem}")
    exit_for([verdict])


def _send_on(canaries: HeldKey[Any], sink: Sink) -> _Outcome:
    try:
        canaries.deliver(lambda releases: send(sink, releases))
    finally:
        sink.close(0)
    try:
        canaries.save()
    except CanaryError:
        return _Outcome(None, "the key could not be marked as used, so nothing here would notice its reuse")
    return _Outcome()


def _add_up(
    canaries: HeldKey[Any], release: Release | None, monitor: MonitorConfig, path: Path, start_again: bool
) -> _Outcome:
    key = canaries.key
    with contextlib.closing(SqliteStore(path, create=True)) as store:
        before = store.load(monitor).state
        if key.stored and not has_counted(before, key.stored) and not start_again:
            lost = f"{path} lacks the last release that this key added, so evidence or an alarm was lost"
            return _Outcome(None, f"{lost}; put that state back, name it with --state, or give --start-again once")
        if release and not before.windows:
            complain(f"{label(monitor.name)}: starting from no state; keep {path} from run to run", "note")
        repeated = key.stored != key.id and has_counted(before, key.id)
        copied = repeated and not (release and release.tallies and is_latest(before, release))

        def add(releases: list[Release]) -> None:
            hand_in(store, monitor, [each.encode() for each in releases])
            if not copied and has_counted(store.load(monitor).state, key.id):
                key.stored = key.id

        canaries.deliver(add)
        total = Status.of(store.load(monitor))
    if not release:
        return _Outcome(total)
    if key.stored != key.id:
        why = "these coins were judged before, with a copy of this key" if copied else "the monitor did not take it"
        return _Outcome(total, f"this release was not counted: {why}; plant for every run")
    cause, doubt = total.blind or (None, None)
    return _Outcome(total, None if cause in ("too_few", "no_canaries") else doubt)  # `objection_to` sees to those


def _objection(release: Release | None, monitor: MonitorConfig) -> str | None:
    if not release:
        return None
    rehearsal = bool(monitor.canaries and monitor.canaries.over)
    objection = release.failure or objection_to(release, monitor.rules.claim, rehearsal=rehearsal)
    return objection[1] if objection else None


def _proof_alone(release: Release | None, monitor: MonitorConfig) -> Proof | None:
    if not (release and release.tallies):
        return None
    tally = proof_in(release, monitor.rules)
    return telling.proof_by(tally, 0, monitor.rules, release.version) if tally else None


def _tell(
    key: Coins,
    release: Release | None,
    verdict: Verdict,
    added_up: bool,
    origin: dict[str, Any] | None,
    steps: tuple[text.Step, ...],
) -> None:
    """In JSON, if it is given the record's `origin`."""
    name, progress = label(key.monitor), key.progress if isinstance(key, RehearsalKey) else None
    if origin:
        more = {"planted": release.planted, "seen": release.seen} if release and not added_up else {}
        taught = progress and {
            "judged": bool(release and release.tallies),
            "taught": len(progress.taught),
            "teaching_runs": TEACHING_RUNS,
        }
        say_json(record(key.monitor, verdict, origin) | more | (taught or {}))
        return
    if verdict.alarm or (release and added_up):
        say(f"{name}: {text.headline(verdict)}", *text.details(verdict, steps))
    elif release and not verdict.problem:
        say(f"{name}: sent. {release.seen:,} of {release.planted:,} canaries left a trace, and none shows a violation.")
    if progress and not release and not verdict.problem:
        say(f"{name}: learned from teaching run {len(progress.taught)} of {TEACHING_RUNS}, which is not judged.")
    elif progress and release and progress.teaching:
        say(f"{name}: the next {TEACHING_RUNS} runs are teaching runs, of version {label(progress.version)}.")
