"""How a command that judges ends: each verdict in words or JSON, and the exit code."""

from collections.abc import Iterable
from typing import Any

import typer

from dpwatch.auditing.result import AuditResult
from dpwatch.cli.terminal import COULD_NOT_JUDGE, VIOLATION, complain, say, say_json
from dpwatch.names import label
from dpwatch.verdicts import text
from dpwatch.verdicts.record import record
from dpwatch.verdicts.verdict import Verdict
from dpwatch_probe.reading.results import to_output

_AFTER_AN_AUDIT = text.Step("Fix the code or correct the claim, and test it again.")


def conclude(name: str, result: AuditResult, origin: dict[str, Any], *, as_json: bool) -> None:
    """Print an audit's warnings and its verdict. The caller prints the `problem`."""
    for warning in result.warnings:
        complain(f"{label(name)}: {warning}", "warning")
    if as_json:
        version = origin["tested"]["version"]
        known = {"version": version if result.alarm else None, "findings": list(map(_finding, result.findings))}
        say_json(record(name, result, origin) | known)
    else:
        headline, *details = ["Could not judge."] if result.problem else text.lines(result, [_AFTER_AN_AUDIT])
        say(f"{label(name)}: {headline}", *details)


def _finding(result: AuditResult) -> dict[str, Any]:
    name, x, x_prime = result.pair or (None, None, None)
    inputs = {"x": to_output(x), "x_prime": to_output(x_prime)}
    return {"pair": name, **inputs, "event": result.event, "explanation": result.text}


def exit_for(verdicts: Iterable[Verdict]) -> None:
    codes = {VIOLATION if each.alarm else COULD_NOT_JUDGE for each in verdicts if each.alarm or each.problem}
    if codes:
        raise typer.Exit(min(codes))
