"""`dpwatch audit`."""

import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dpwatch.auditing.engine import DEFAULT_MAX_CALLS, AuditResult
from dpwatch.auditing.exploring import audit_monitor
from dpwatch.auditing.saving import counterexample
from dpwatch.cli.options import AsJson, ConfigPath, Only, protect
from dpwatch.cli.terminal import complain, progress_bar
from dpwatch.cli.verdict import conclude, exit_for, unjudged
from dpwatch.config.config_file import load
from dpwatch.config.importing import load_mechanism
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.names import label
from dpwatch.report import pictures
from dpwatch_probe.probe import version_of

_PICTURES = (".png", ".svg", ".pdf")


def audit(
    config: ConfigPath,
    max_calls: Annotated[int, typer.Option(min=1, metavar="N", help="For each monitor.")] = DEFAULT_MAX_CALLS,
    estimate: Annotated[bool, typer.Option("--estimate", help="Spend all the calls, for the tightest bound.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw one monitor's bound against calls: PNG, SVG or PDF.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each guilty pair and event here, as a config.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Fix the choices of the search.")] = None,
    as_json: AsJson = False,
    only: Only = None,
) -> None:
    """Search for a counterexample now, as a gate for CI.

    Exits 0 for no violation found, 1 for a violation, and 2 if a monitor could not be judged.
    """
    chosen, folder = load(config, only), config.parent
    if plot and len(chosen.monitors) > 1:
        raise DpwatchError("--plot draws one monitor; name it with --monitor")
    tables = [folder / name for monitor in chosen.monitors.values() if (name := monitor.inputs.keys.x_file)]
    for flag, path in (("--save", save), ("--plot", plot)):
        if path:
            _check_writable(flag, path, config, *tables)
    if plot and plot.suffix.lower() not in _PICTURES:
        raise DpwatchError(f"{plot}: --plot needs a name that ends in one of {', '.join(_PICTURES)}")
    if save and save.suffix == ".py":
        raise DpwatchError(f"{save}: --save writes a config, not Python; name a .toml file")
    records, guilty = [], []
    for monitor in chosen.monitors.values():
        result, details = _audit(monitor, folder, max_calls, estimate, seed)
        if result.alarm:
            guilty.append((monitor, result))
        if estimate and not as_json:
            lines = [result.text, *pictures.in_terminal(result.bounds, monitor.rules.claim)]
            result = dataclasses.replace(result, text="\n".join(lines))
        records.append(conclude(monitor.name, result, as_json=as_json, **details))
        if plot and result.bounds:
            try:
                pictures.save(result.bounds, monitor.rules.claim, plot)
            except DpwatchError as error:  # the verdict stands
                complain(str(error))
    if save and guilty:
        _save(guilty, folder, save)
    exit_for(records)


def _audit(
    monitor: MonitorConfig, folder: Path, max_calls: int, estimate: bool, seed: int | None
) -> tuple[AuditResult, dict[str, Any]]:
    """The result, with the version and the problem."""
    version, bar = monitor.version, progress_bar()
    task = bar.add_task(label(monitor.name), total=max_calls)
    try:
        with bar, contextlib.redirect_stdout(sys.stderr):  # a mechanism may print
            mechanism = load_mechanism(monitor, folder)
            version = version or version_of(mechanism)
            result = audit_monitor(
                monitor,
                mechanism,
                folder,
                max_calls,
                estimate=estimate,
                seed=seed,
                on_calls=lambda calls: bar.update(task, completed=calls),
            )
        return result, {"version": version}
    except DpwatchError as error:
        problem = str(error)
        complain(problem if problem.startswith(monitor.source) else f"{monitor.source}: {problem}")
        return unjudged(monitor.rules.claim, int(bar.tasks[0].completed)), {"problem": problem}


def _check_writable(flag: str, path: Path, *inputs: Path) -> None:
    """Before the calls are spent, and not after."""
    try:
        protect(path, *inputs)
    except DpwatchError as error:
        raise DpwatchError(str(error).replace("--out", flag)) from None
    if path.is_dir() or not path.parent.is_dir():
        raise DpwatchError(f"{path}: {flag} needs a file in a folder that exists")


def _save(guilty: list[tuple[MonitorConfig, AuditResult]], folder: Path, path: Path) -> None:
    """A failure here does not hide the violation: the exit code stays 1."""
    try:
        tables = [
            counterexample(monitor, result, folder.resolve(), path.parent.resolve()) for monitor, result in guilty
        ]
        path.write_text("\n".join(tables), encoding="utf-8")
        print(f"Saved as {label(str(path))}.", file=sys.stderr)
    except (DpwatchError, OSError) as error:
        complain(f"{path}: {getattr(error, 'strerror', None) or error}")
