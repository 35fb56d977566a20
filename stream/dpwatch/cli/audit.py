"""`dpwatch audit`."""

import contextlib
import dataclasses
import functools
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from dpwatch.auditing.drawing.meter import CTRL_C
from dpwatch.auditing.drawing.pool import dask_executor
from dpwatch.auditing.result import AuditResult
from dpwatch.auditing.running import Run, Settings
from dpwatch.auditing.saving import counterexample
from dpwatch.cli.junit import Case, write_junit
from dpwatch.cli.options import AsJson, ConfigPath, Only, protect
from dpwatch.cli.provenance import provenance
from dpwatch.cli.terminal import complain
from dpwatch.cli.verdict import conclude, exit_for
from dpwatch.config.config_file import Config, load
from dpwatch.config.importing import load_mechanism
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.names import label
from dpwatch.report import pictures
from dpwatch.report.record import record_page
from dpwatch_probe.probe import version_of

_PICTURES = (".png", ".svg", ".pdf")
_PAGES = (".html", ".htm")


def _discard(option: typer.CallbackParam, path: Path | None) -> Path | None:
    """Remove an earlier run's file before anything can fail, or it would be taken for this run's.

    A file of another kind is left: it may be an input that was named by mistake.
    """
    if path and path.is_file():
        try:
            with path.open("rb") as file:
                xml = file.read(5) == b"<?xml"
            if {"junit": xml, "plot": path.suffix.lower() in _PICTURES, "report": path.suffix.lower() in _PAGES}[
                option.name or ""
            ]:
                path.unlink()
        except OSError as error:
            raise DpwatchError(f"{path}: an earlier file cannot be removed: {error.strerror}") from None
    return path


_result_file = functools.partial(typer.Option, metavar="FILE", callback=_discard, is_eager=True)


def audit(
    config: ConfigPath,
    max_calls: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="For each monitor. Default: 420,000, 10 with canaries, 40 to rehearse."),
    ] = None,
    max_seconds: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For each monitor. Stop then, with the verdict so far.")
    ] = None,
    jobs: Annotated[int | None, typer.Option(min=1, metavar="N", help="Call the mechanism in N processes.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Call it on this Dask cluster.")] = None,
    findings: Annotated[int, typer.Option(min=1, metavar="N", help="Look for up to N different faults.")] = 1,
    resume: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the audit in this file, and carry on from it.")
    ] = None,
    junit: Annotated[Path | None, _result_file(help="Write a test case for each monitor.")] = None,
    report: Annotated[Path | None, _result_file(help="Write the record of the audit as one HTML page.")] = None,
    estimate: Annotated[bool, typer.Option("--estimate", help="Spend all the calls, for the tightest bound.")] = False,
    plot: Annotated[Path | None, _result_file(help="Draw one monitor's bound against calls: PNG, SVG or PDF.")] = None,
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
    written = {"--save": save, "--plot": plot, "--resume": resume, "--junit": junit, "--report": report}
    for flag, path in written.items():
        if path:
            _check_writable(flag, path, config, *tables)
    if len({path.resolve() for path in written.values() if path}) < sum(map(bool, written.values())):
        raise DpwatchError("--save, --plot, --resume, --report and --junit each need a file of their own")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise DpwatchError(f"{plot}: --plot needs a name that ends in one of {', '.join(_PICTURES)}")
    if save and save.suffix == ".py":
        raise DpwatchError(f"{save}: --save writes a config, not Python; name a .toml file")
    if junit and junit.suffix in (".py", ".toml"):
        raise DpwatchError(f"{junit}: --junit writes XML; name an .xml file")
    if report and report.suffix.lower() not in _PAGES:
        raise DpwatchError(f"{report}: --report writes a web page; name an .html file")
    settings, cases = Settings(max_calls, max_seconds, estimate, seed, findings, jobs, None, resume), []
    with contextlib.nullcontext() if dask is None else dask_executor(dask) as executor:
        for monitor, case in _audits(chosen, dataclasses.replace(settings, executor=executor)):
            result, claim = case.result, monitor.rules.claim
            if estimate and not as_json:
                result = result.with_notes(*pictures.in_terminal(result.bounds, claim))
            conclude(monitor.name, result, case.origin, as_json=as_json)
            cases.append(case)
            if plot and result.bounds:
                with _aside(plot):
                    AuditResult.plot(result, plot)  # for canaries too: the bound, and not their trade-off
    if junit:
        with _aside(junit):
            write_junit(junit, config, cases)
    if report:
        with _aside(report):
            report.write_text(record_page(config, [case[:3] for case in cases]), encoding="utf-8")
    if save:
        with _aside(save):
            _save(chosen, cases, save)
    exit_for(case.result for case in cases)


def _audits(config: Config, settings: Settings) -> Iterator[tuple[MonitorConfig, Case]]:
    """After Ctrl-C, the monitors that are left have no verdict."""
    interrupted, folder = False, config.path.parent
    for monitor in config.monitors.values():
        run, began, version = Run(monitor, folder, settings), time.monotonic(), monitor.version
        origin = provenance(monitor.rules.alpha, monitor.table, version, folder)
        try:
            if interrupted:
                raise DpwatchError(f"stopped {CTRL_C} before its turn")
            with contextlib.redirect_stdout(sys.stderr):  # a mechanism may print
                mechanism = load_mechanism(monitor, folder)
                origin["tested"]["version"] = version or version_of(mechanism)
                result = run.audit(mechanism)
        except DpwatchError as error:
            problem = str(error)
            result = AuditResult(claimed=monitor.rules.claim, calls=run.meter.calls, problem=problem)
            complain(problem if problem.startswith(monitor.source) else f"{monitor.source}: {problem}")
        interrupted = interrupted or run.meter.stopped == CTRL_C
        yield monitor, Case(monitor.name, result, origin, time.monotonic() - began)


def _check_writable(flag: str, path: Path, *inputs: Path) -> None:
    """Before the calls are spent, and not after."""
    try:
        protect(path, *inputs)
    except DpwatchError as error:
        raise DpwatchError(str(error).replace("--out", flag)) from None
    if path.is_dir() or not path.parent.is_dir():
        raise DpwatchError(f"{path}: {flag} needs a file in a folder that exists")


@contextlib.contextmanager
def _aside(path: Path) -> Iterator[None]:
    """A file that cannot be written does not hide the verdict, or change the exit code."""
    try:
        yield
    except (DpwatchError, OSError) as error:
        cause = str(getattr(error, "strerror", None) or error)
        complain(cause if cause.startswith(str(path)) else f"{path}: {cause}")


def _save(config: Config, cases: list[Case], path: Path) -> None:
    """A monitor's second finding is saved as NAME-2, and so on."""
    folders, tables = (config.path.parent.resolve(), path.parent.resolve()), []
    for case in cases:
        for number, finding in enumerate(case.result.findings, 1):
            monitor = config.monitors[case.monitor]
            if finding.pair:  # canaries leave none
                named = dataclasses.replace(monitor, name=monitor.name + f"-{number}" * (number > 1))
                tables.append(counterexample(named, finding, *folders))
    if tables:
        path.write_text("\n".join(tables), encoding="utf-8")
        print(f"Saved as {label(str(path))}.", file=sys.stderr)
