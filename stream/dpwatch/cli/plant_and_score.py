"""`dpwatch plant` and `dpwatch score`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from dpwatch.cli.options import Bootstrap, ConfigPath, StatePath, Topic, on_kafka
from dpwatch.cli.replay import record_of
from dpwatch.cli.terminal import COULD_NOT_JUDGE, VIOLATION, complain, say, say_json
from dpwatch.config.config_file import Config, load
from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.evidence.one_run.telling import NO_TRACE
from dpwatch.jobs.input_file import sample_of
from dpwatch.jobs.planted_files import check_name, write_pieces
from dpwatch.jobs.release_files import read_release, staged_clean
from dpwatch.monitoring.status import Status
from dpwatch.names import label
from dpwatch.probing.sidecar import kafka_sink
from dpwatch.report.standing import recorded
from dpwatch.stores.sqlite import SqliteStore, default_path
from dpwatch.transports.embedded import hand_in
from dpwatch_probe import FileSink, Sink
from dpwatch_probe.canaries.canary_set import CanarySet, Judged, new_set, send
from dpwatch_probe.canaries.coins import load_key
from dpwatch_probe.canaries.design import CanaryError, listed


def plant(
    config: ConfigPath,
    out: Annotated[
        Path, typer.Option(metavar="ROWS", help="Write the rows to add to the job's input: CSV or Parquet.")
    ],
    key: Annotated[Path, typer.Option(metavar="FILE", help="Keep the secret coins here, for `score`.")],
    groups: Annotated[
        Path | None, typer.Option(metavar="FILE", help="List every canary group, for a job with a public list.")
    ] = None,
    name: Annotated[str | None, typer.Option("--monitor", metavar="NAME", help="If several have canaries.")] = None,
) -> None:
    """Make fresh canaries for one run of a batch job."""
    monitor = _with_canaries(load(config), name)
    x_file = monitor.inputs.keys.x_file and config.parent / monitor.inputs.keys.x_file
    _apart({"CONFIG": config, "`x_file`": x_file, "--out": out, "--key": key, "--groups": groups})
    for flag, path in (("--out", out), ("--groups", groups)):
        if path:
            check_name(path, flag)
    try:
        table = table_of(monitor, config.parent)
        recipe = recipe_of(monitor, table, config.parent)
        canaries, planting, warnings = new_set(recipe, key)
    except (CanaryError, DpwatchError) as error:
        raise DpwatchError(f"{monitor.source}: {error}") from None
    like, design = sample_of([table], x_file), canaries.key.design
    lines = [f"Add the {write_pieces(planting.rows(), out, like, recipe.sample):,} rows of {out} to the job's input."]
    if groups:
        count = write_pieces(planting.groups(), groups, like, recipe.sample)
        lines.append(f"Add the {count:,} groups of {groups} to its list of groups.")
    for warning in warnings:
        complain(f"{label(monitor.name)}: {warning}", "warning")
    say(f"{label(monitor.name)}: tossed the coins of {design.count:,} canaries.", *lines, f"Keep {key} secret.")


def score(
    config: ConfigPath,
    release: Annotated[
        Path, typer.Argument(metavar="RELEASE", help="The job's output: a table, or a folder of parts.")
    ],
    key: Annotated[Path, typer.Option(metavar="FILE", help="The key that `plant` wrote for this run.")],
    clean: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the release here without the canaries' groups.")
    ] = None,
    version: Annotated[str | None, typer.Option(metavar="V", help="The job's version, which an alarm names.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON.")] = False,
    state: StatePath = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Append the evidence here, for `replay`.")] = None,
    bootstrap: Bootstrap = None,
    topic: Topic = None,
) -> None:
    """Judge one release of a batch job by its canaries.

    The evidence adds up in the state: exits 0 for no violation found, 1 for a violation, and 2 if it could not judge.
    With --out or Kafka it is sent on instead, and the exit code is 0 or 2.
    """
    if state and out:
        raise DpwatchError("give --state or --out, not both")
    kafka = on_kafka(bootstrap, out or state, "--out" if out else "--state")
    _apart({"CONFIG": config, "RELEASE": release, "--key": key, "--clean": clean, "--state": state, "--out": out})
    canaries = CanarySet(load_key(key), key)
    monitor = _with_canaries(load(config), canaries.key.monitor)
    assert monitor.canaries
    canaries.key.output = listed(monitor.canaries.output)
    traces = canaries.traces()
    if clean:
        with staged_clean(release, traces, clean) as publish:
            publish()
    else:
        read_release(release, traces)
    judged = canaries.judge(traces, version or monitor.version)
    for warning in judged.warnings:
        complain(f"{label(monitor.name)}: {warning}", "warning")
    if out or kafka:
        _send_on(canaries, FileSink(out) if out else kafka_sink(bootstrap, topic), judged, as_json, quiet=out == "-")
    else:
        _add_up(canaries, monitor, state or default_path(config), judged, as_json)


def _send_on(canaries: CanarySet, sink: Sink, judged: Judged, as_json: bool, *, quiet: bool) -> None:
    try:
        canaries.deliver(lambda releases: send(sink, releases))
    except OSError as error:
        raise DpwatchError(f"the evidence was not delivered: {error}; the key keeps it for the next `score`") from None
    finally:
        sink.close(0)
    sent, problem = judged.release, judged.refusal or (None if judged.release.seen else NO_TRACE)
    if as_json and not quiet:
        say_json({"monitor": sent.monitor, "planted": sent.planted, "seen": sent.seen, "problem": problem})
    elif not quiet and not judged.refusal:
        say(f"{label(sent.monitor)}: sent. {sent.seen:,} of {sent.planted:,} canaries left a trace.")
    if problem:
        raise DpwatchError(f"{label(sent.monitor)}: {problem}")


def _add_up(canaries: CanarySet, monitor: MonitorConfig, state: Path, judged: Judged, as_json: bool) -> None:
    with contextlib.closing(SqliteStore(state, create=True)) as store:
        before = store.load(monitor).state.windows
        canaries.deliver(lambda releases: hand_in(store, monitor, [release.encode() for release in releases]))
        standing, name = recorded(Status.of(store.load(monitor))), label(monitor.name)
    if standing.status.windows == before and not judged.repeated:
        complain(f"{name}: these coins were judged before, with a copy of this key, and add no evidence", "warning")
    standing = standing._replace(doubt=judged.refusal or standing.doubt)
    if as_json:
        say_json(record_of(standing))
    else:
        say(f"{name}: {standing.headline()}", *standing.details())
    if standing.status.alarm and not as_json:
        say("  The alarm stays until `dpwatch resolve`.")
    todays = judged.refusal or (None if judged.release.seen else NO_TRACE)
    if problem := todays if standing.status.alarm else standing.doubt:
        complain(f"{name}: {problem}")
    if standing.state != "quiet":
        raise typer.Exit(VIOLATION if standing.status.alarm else COULD_NOT_JUDGE)


def _with_canaries(config: Config, name: str | None) -> MonitorConfig:
    monitors = config.monitors.values() if name is None else [config.find(name)]
    found = [monitor for monitor in monitors if monitor.canaries]
    if not found:
        which = "no monitor has" if name is None else f"monitor '{label(name)}' lacks"
        raise DpwatchError(f"{config.path}: {which} the key `canaries`")
    if len(found) > 1:
        raise DpwatchError(f"{config.path}: {len(found)} monitors have canaries; choose one with --monitor")
    return found[0]


def _apart(files: dict[str, Path | str | None]) -> None:
    """So that no file is written over another."""
    named: dict[Path, str] = {}
    for flag, path in files.items():
        if path and named.setdefault(place := Path(path).resolve(), flag) != flag:
            raise DpwatchError(f"{path}: {flag} and {named[place]} name the same file")
