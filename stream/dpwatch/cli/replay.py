"""`dpwatch replay`."""

from typing import Annotated

import typer

from dpwatch.cli.options import AsJson, ConfigPath, Only
from dpwatch.cli.provenance import provenance
from dpwatch.cli.terminal import COULD_NOT_JUDGE, VIOLATION, complain, say, say_json
from dpwatch.config.config_file import load
from dpwatch.errors import DpwatchError
from dpwatch.inputs.describing import inputs
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import estimates
from dpwatch.names import label
from dpwatch.report.standing import recorded
from dpwatch.transports.recordings import Replay
from dpwatch.verdicts import text
from dpwatch.verdicts.record import record


def replay(
    config: ConfigPath,
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="JSON lines or one JSON array, gzipped or not; - for stdin.")
    ],
    as_json: AsJson = False,
    trace: Annotated[bool, typer.Option("--trace", help="Print the paper's statistics for each window.")] = False,
    only: Only = None,
) -> None:
    """Judge recorded batches.

    Exits 0 for no violation found, 1 for a violation, and 2 if a monitor could not be judged or a line was rejected.
    """
    everything = load(config)
    chosen = everything.only(only)
    if trace and not any(monitor.rules.events for monitor in chosen.monitors.values()):
        raise DpwatchError(f"{config}: --trace shows declared events, and no monitor has `events`")
    recording = Replay(chosen, ignore=everything.monitors, after_window=_trace if trace else None)
    statuses = recording.run(files)
    for problem in recording.problems:
        complain(problem)
    unjudged = [status for status in statuses if not status.alarm and (status.blindness or status.warming)]
    for status in statuses:
        pair = inputs(chosen.monitors[status.name].pairs, status.alarm.pair) if status.alarm else []
        verdict, name = recorded(status, incomplete=bool(recording.problems)).verdict(pair), label(status.name)
        if as_json and not trace:
            version = status.alarm.version if status.alarm else ", ".join(status.versions) or None
            origin = provenance(status.rules.alpha, chosen.monitors[status.name].table, version, config.parent)
            say_json(record(status.name, verdict, origin))
        elif not trace:
            steps = (
                text.steps(status.alarm, status.name, str(config))[:-1] if status.alarm else ()
            )  # nothing to resolve
            headline, *details = text.lines(verdict, steps)
            details += [text.BLIND_STEPS[status.blind[0]]] if status.blind and not status.alarm else []
            say(f"{name}: {headline if status.alarm else headline[0].lower() + headline[1:]}", *details)
        if (as_json or trace) and not status.alarm and status.blindness:
            complain(f"{config}: monitors.{name}: {status.blindness}")
        for warning in verdict.warnings:
            complain(f"{name}: {warning}", "warning")
    if any(status.alarm for status in statuses):
        raise typer.Exit(VIOLATION)
    if unjudged:
        hint = "; --monitor NAME leaves the others out" if len(unjudged) < len(statuses) else ""
        complain(f"{config}: {len(unjudged)} of {len(statuses)} monitor(s) could not be judged{hint}")
    if unjudged or recording.problems:
        raise typer.Exit(COULD_NOT_JUDGE)


def _trace(monitor: Monitor, pair: str) -> None:
    if monitor.rules.canaries:
        return
    window = monitor.state.pairs[pair].windows
    for estimate in estimates(monitor, pair):
        fields = {name: getattr(estimate, name) for name in estimate.__struct_fields__}
        say_json({"monitor": monitor.name, "window": window, **fields})
