"""`dpwatch report`."""

import collections
import contextlib
import sys
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from dpwatch.cli.options import Bootstrap, ConfigPath, Group, Only, StatePath, Topic, given, on_kafka, protect
from dpwatch.cli.terminal import COULD_NOT_JUDGE, complain, say
from dpwatch.config.config_file import Config, load
from dpwatch.errors import DpwatchError
from dpwatch.monitoring.history import Point
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.report.page import page
from dpwatch.stores.sqlite import SqliteStore, default_path
from dpwatch.transports.recordings import Replay


def report(
    config: ConfigPath,
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE...]", help="Recorded batches. Without any, stored state.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write; - for stdout.")] = Path("report.html"),
    state: StatePath = None,
    bootstrap: Bootstrap = None,
    topic: Topic = None,
    group: Group = None,
    only: Only = None,
) -> None:
    """Write one self-contained HTML page on what the monitors have seen.

    Exits 2 if there is nothing to show, or if some of the input could not be read.
    """
    everything = load(config)
    chosen, problems = everything.only(only), []
    points: dict[str, list[Point]] = collections.defaultdict(list)
    protect(out, config, state or default_path(config), *files or ())
    if files and (state or bootstrap):
        raise DpwatchError("report on batch files, or on --state or --bootstrap, but not on both")
    if files:
        recording = Replay(
            chosen,
            ignore=everything.monitors,
            after_window=lambda monitor, _: points[monitor.name].append(monitor.state.history.points[-1]),
        )
        # Every window is known here, where the stored history keeps ever fewer of the older ones.
        statuses = [msgspec.structs.replace(each, points=tuple(points[each.name])) for each in recording.run(files)]
        problems = recording.problems
    else:
        statuses = [Status.of(monitor) for monitor in _stored(chosen, state, bootstrap, topic, group)]
    for problem in problems:
        complain(problem)
    if not any(status.windows or status.pairs for status in statuses):
        raise DpwatchError(f"{config}: no monitor has had a full window, so there is nothing to report")
    flags = given(state=state, bootstrap=bootstrap, topic=topic)
    _write(page(chosen, statuses, problems, *flags, stored=not files).encode(errors="backslashreplace"), out)
    if problems:
        raise typer.Exit(COULD_NOT_JUDGE)


def _write(content: bytes, out: Path) -> None:
    if str(out) == "-":
        sys.stdout.buffer.write(content)
        return
    try:
        out.write_bytes(content)
    except OSError as error:
        raise DpwatchError(f"{out}: {error.strerror}; choose another place with --out") from None
    say(f"Wrote {out}")


def _stored(
    config: Config, state: Path | None, bootstrap: str | None, topic: str | None, group: str | None
) -> list[Monitor]:
    if on_kafka(bootstrap, state, "--state"):
        from dpwatch.transports.kafka.requests import stored_monitors
        from dpwatch.transports.kafka.topics import Topics

        return stored_monitors(Topics.named(bootstrap, topic, group), config)
    with contextlib.closing(SqliteStore(state or default_path(config.path), create=False)) as store:
        return [store.load(monitor) for monitor in config.monitors.values()]
