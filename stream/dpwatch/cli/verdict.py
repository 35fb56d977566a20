"""How `audit` and `compare` end: the verdict in words or JSON, and the exit code."""

from collections.abc import Sequence
from typing import Any

import typer

from dpwatch.auditing.result import AuditResult
from dpwatch.claims import Claim
from dpwatch.cli.terminal import COULD_NOT_JUDGE, VIOLATION, complain, say, say_json
from dpwatch.names import label
from dpwatch_probe.reading.results import to_output


def unjudged(claim: Claim, calls: int) -> AuditResult:
    """What stands in for the result when there is none."""
    bound = 0.0 if "epsilon" in claim.keys else None
    return AuditResult(
        alarm=False, calls=calls, windows=0, epsilon_lower=bound, text="Could not judge.", claim=str(claim)
    )


def conclude(
    name: str, result: AuditResult, *, as_json: bool, version: str | None = None, problem: str | None = None
) -> dict[str, Any]:
    """Print the warnings and the verdict, and return its record. The caller prints the `problem`."""
    for warning in result.warnings:
        complain(f"{label(name)}: {warning}", "warning")
    record = {
        "monitor": name,
        "claim": result.claim,
        "alarm": result.alarm,
        "windows": result.windows,
        "alarm_window": result.windows if result.alarm else None,
        "version": version if result.alarm else None,
        "pair": result.pair and result.pair.name,
        "event": result.event,
        "epsilon_lower": result.epsilon_lower,
        "lower_bound": result.lower_bound,
        "reach": result.reach,
        "float_leak": result.float_leak,
        "pairs": result.pairs,
        "calls": result.calls,
        "explanation": result.text if result.alarm else None,
        "findings": list(map(_finding, result.findings)) if as_json else [],
        "warnings": result.warnings,
        "problem": problem,
    }
    if as_json:
        say_json(record)
    else:
        headline, *details = result.text.split("\n")
        say(f"{label(name)}: {headline}", *details)
    return record


def _finding(result: AuditResult) -> dict[str, Any]:
    name, x, x_prime = result.pair or (None, None, None)
    inputs = {"x": to_output(x), "x_prime": to_output(x_prime)}
    return {"pair": name, **inputs, "event": result.event, "explanation": result.text}


def exit_for(records: Sequence[dict[str, Any]]) -> None:
    if any(record["alarm"] for record in records):
        raise typer.Exit(VIOLATION)
    if any(record["problem"] for record in records):
        raise typer.Exit(COULD_NOT_JUDGE)
