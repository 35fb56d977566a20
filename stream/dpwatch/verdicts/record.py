"""A verdict as JSON. docs/commands.md describes the fields."""

from collections.abc import Mapping
from typing import Any

from dpwatch.verdicts import text
from dpwatch.verdicts.verdict import Verdict


def record(name: str, verdict: Verdict, origin: Mapping[str, Any]) -> dict[str, Any]:
    """`origin` says when it was reached, and what was tested."""
    proof, audited = verdict.proof, verdict.calls is not None
    return {
        "monitor": name,
        "claim": verdict.claim,
        "alarm": verdict.alarm,
        "calls": verdict.calls,
        "windows": verdict.windows,
        "pairs": verdict.pairs,
        "alarm_window": proof and (verdict.windows if audited else proof.window or None),
        "version": proof and (proof.version or None),
        "pair": None if audited and verdict.canaries else proof and proof.pair,
        "event": verdict.event,
        "cause": proof and proof.cause and proof.cause.kind,
        "explanation": proof and "\n".join(text.lines(verdict) if audited else text.explanation(proof)),
        "epsilon_lower": verdict.epsilon_lower,
        "lower_bound": verdict.lower_bound,
        "part": verdict.part,
        "parts": [part._asdict() | {"claim": str(part.claim)} for part in verdict.parts],
        "difference": verdict.difference and round(verdict.difference.share, 3),
        "reach": verdict.reach,
        "float_leak": verdict.float_leak,
        "warnings": verdict.warnings,
        "problem": None if proof else verdict.problem,
        **origin,
    }
