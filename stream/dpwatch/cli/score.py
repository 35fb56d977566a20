"""`dpwatch score`."""

import contextlib
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from dpwatch.cli.options import Bootstrap, ConfigPath, StatePath, Topic, keep_apart, on_kafka, with_canaries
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
from dpwatch.stores.sqlite import SqliteStore, default_path
from dpwatch.transports.embedded import hand_in
from dpwatch.verdicts import text
from dpwatch.verdicts.record import record
from dpwatch.verdicts.verdict import Proof, Verdict
from dpwatch_probe import FileSink, Sink
from dpwatch_probe.canaries.canary_set import CanarySet, send
from dpwatch_probe.canaries.coins import load_key, locked
from dpwatch_probe.canaries.design import CanaryError, listed
from dpwatch_probe.canaries.release import Release


class _Outcome(NamedTuple):
    """`total` is the monitor with this release added, where that is kept here. `problem` rules out a pass."""

    total: Status | None = None
    problem: str | None = None


def score(
    config: ConfigPath,
    release: Annotated[
        Path, typer.Argument(metavar="RELEASE", help="The job's output: a table, or a folder of parts.")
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
    The evidence adds up in the state. With --out or Kafka it is sent on, and the release is judged here by itself.
    """
    if state and out:
        raise DpwatchError("give --state or --out, not both")
    kafka = on_kafka(bootstrap, out or state, "--out" if out else "--state")
    state = None if out or kafka else state or default_path(config)
    keep_apart({"CONFIG": config, "RELEASE": release, "--key": key, "--clean": clean, "--state": state, "--out": out})
    with locked(key), contextlib.ExitStack() as stack:
        canaries = CanarySet(load_key(key), key)
        monitor = with_canaries(load(config), canaries.key.monitor)
        assert monitor.canaries
        canaries.key.output = listed(monitor.canaries.output)
        traces = canaries.traces()
        if clean:
            publish = stack.enter_context(staged_clean(release, traces, clean))
        else:
            read_release(release, traces)
        judged = canaries.judge(traces, version or monitor.version)
        for warning in judged.warnings:
            complain(f"{label(monitor.name)}: {warning}", "warning")
        try:
            if state:
                total, problem = _add_up(canaries, judged.release, monitor, state, start_again)
            else:
                total, problem = _send_on(canaries, FileSink(out) if out else kafka_sink(bootstrap, topic))
        except (DpwatchError, OSError) as error:
            total, problem = None, f"the evidence was not delivered: {error}; the key keeps it for the next `score`"
        # Never both, which would spend α twice.
        proof = _proof_alone(judged.release, monitor) if not state else total.alarm if total else None
        objection = None if proof else objection_to(judged.release, monitor.rules.claim)
        problems = list(dict.fromkeys(filter(None, [judged.refusal, objection and objection[1], problem])))
        if clean and not proof and not problems:
            try:
                publish()
            except (DpwatchError, OSError) as error:
                problems.append(str(error))
    doubt = next(iter(problems), None)
    alone = Verdict(claimed=monitor.rules.claim, proof=proof, problem=doubt, canaries=True, windows=1)
    verdict = total.verdict(doubt) if total else alone
    if out != "-":
        _tell(judged.release, verdict, total is not None, as_json)
    for problem in [*problems, *[text.headline(verdict)] * (verdict.alarm and out == "-")]:
        complain(f"{label(monitor.name)}: {problem}")
    exit_for([verdict])


def _send_on(canaries: CanarySet, sink: Sink) -> _Outcome:
    try:
        canaries.deliver(lambda releases: send(sink, releases))
    finally:
        sink.close(0)
    try:
        canaries.save()
    except CanaryError:
        return _Outcome(None, "the key could not be marked as used, so nothing here would notice its reuse")
    return _Outcome()


def _add_up(canaries: CanarySet, release: Release, monitor: MonitorConfig, path: Path, start_again: bool) -> _Outcome:
    key = canaries.key
    with contextlib.closing(SqliteStore(path, create=True)) as store:
        before = store.load(monitor).state
        if key.stored and not has_counted(before, key.stored) and not start_again:
            lost = f"{path} lacks the last release that this key added, so evidence or an alarm was lost"
            return _Outcome(None, f"{lost}; put that state back, name it with --state, or give --start-again once")
        if not before.windows:
            complain(f"{label(monitor.name)}: starting from no state; keep {path} from run to run", "note")
        copied = key.stored != key.id and has_counted(before, key.id) and not is_latest(before, release)

        def take(releases: list[Release]) -> None:
            hand_in(store, monitor, [each.encode() for each in releases])
            if not copied and has_counted(store.load(monitor).state, key.id):
                key.stored = key.id

        canaries.deliver(take)
        total = Status.of(store.load(monitor))
    if key.stored != key.id:
        why = "these coins were judged before, with a copy of this key" if copied else "the monitor did not take it"
        return _Outcome(total, f"this release was not counted: {why}; plant for every run")
    cause, doubt = total.blind or (None, None)
    return _Outcome(total, None if cause in ("too_few", "no_canaries") else doubt)  # `objection_to` sees to those


def _proof_alone(release: Release, monitor: MonitorConfig) -> Proof | None:
    tally = proof_in(release, monitor.rules)
    return telling.proof_by(tally, 0, monitor.rules, release.version) if tally else None


def _tell(release: Release, verdict: Verdict, added_up: bool, as_json: bool) -> None:
    name = label(release.monitor)
    if as_json:
        counts = {} if added_up else {"planted": release.planted, "seen": release.seen}
        say_json(record(release.monitor, verdict) | counts)
    elif added_up or verdict.alarm:
        stays = ["The alarm stays until `dpwatch resolve`."] * (added_up and verdict.alarm)
        say(f"{name}: {text.headline(verdict)}", *text.details(verdict), *stays)
    elif not verdict.problem:
        say(f"{name}: sent. {release.seen:,} of {release.planted:,} canaries left a trace, and none shows a violation.")
