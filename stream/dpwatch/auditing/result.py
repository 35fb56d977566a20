"""What an audit says at its end: a counterexample, a pass with its reach, or why there is no verdict."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.auditing.spending import FIRST_WINDOW
from dpwatch.auditing.traces import cause_in_audit
from dpwatch.discovery.counts import LONG, Counts
from dpwatch.errors import DpwatchError
from dpwatch.evidence.hint import gaussian_hint
from dpwatch.evidence.reach import NEARLY_ALL, largest_difference, out_of_reach, outputs_needed, reach
from dpwatch.inputs.describing import alike, described
from dpwatch.names import label
from dpwatch.outputs.blind_spots import unread
from dpwatch.outputs.events import Event
from dpwatch.outputs.table import Table
from dpwatch.report import pictures
from dpwatch.rules import Rules
from dpwatch.verdicts import text
from dpwatch.verdicts.verdict import Proof, Verdict
from dpwatch_probe.calling.sampler import Pair


@dataclasses.dataclass(frozen=True, kw_only=True)
class AuditResult(Verdict):
    """What an audit found. `text`, which is also `str()` of it, is the counterexample or says that none was found."""

    calls: int = 0
    pair: Pair | None = None
    bounds: tuple[tuple[int, float], ...] = dataclasses.field(default=(), repr=False)
    """The calls at which `lower_bound` rose, each with its new value."""
    _event: Event | None = dataclasses.field(default=None, repr=False, compare=False)
    _findings: tuple["AuditResult", ...] = dataclasses.field(default=(), repr=False, compare=False)

    @property
    def text(self) -> str:
        return "\n".join(text.lines(self))

    @property
    def event_toml(self) -> str | None:
        return self.proof.toml if self.proof else None

    @property
    def findings(self) -> tuple["AuditResult", ...]:
        """A result for each different fault that was proved, with its own `pair`, `event` and `text`."""
        return self._findings or (self,) * self.alarm

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw each part's lower bound, or without parts the bound against the calls, as PNG, SVG or PDF."""
        if self.parts:
            pictures.parts(self, Path(path))
        else:
            pictures.save(self.bounds, self.claimed, Path(path))

    def __str__(self) -> str:
        return self.text


def found(result: AuditResult, guilty: PairAudit, calls_to_proof: int) -> AuditResult:
    (finding, recent), pair, rules = guilty.finding(), guilty.source.pair, guilty.rules
    cause = cause_in_audit(finding, recent, rules, pair, guilty.reused_noise)
    proof = Proof(pair=pair.name, window=calls_to_proof, cause=cause, **finding.facts(rules, guilty.part))
    return dataclasses.replace(result, proof=proof, pair=pair, inputs=(described(pair),), _event=finding.event)


def not_found(
    result: AuditResult, audits: Sequence[PairAudit], largest: Table, constant: bool, rules: Rules
) -> AuditResult:
    """Raises `DpwatchError` where not even a gross leak could have been seen."""
    _refuse_if_blind(result.calls, audits, rules)
    if rules.discover and (causes := unread(largest)):
        raise DpwatchError(causes[0])
    warnings = []
    untested = out_of_reach(rules, _tested(audits), 1 / rules.alpha)
    if None not in untested and result.calls < 10 * rules.claim.fewest_calls(1 / rules.alpha):
        warnings.append(f"so few calls may miss even a total leak at {rules.claim}")
    if constant:  # that keeps every claim, but is more often a missing `return`
        warnings.append(f"every call returned {label(repr(largest.outputs.x[0]))}; is that intended?")
    features, declared = [each for audit in audits for each in audit.discovery.features], [a.declared for a in audits]
    if hint := gaussian_hint(features, rules.claim):
        warnings.append(hint)
    difference = largest_difference(features, declared, rules)
    odds = 1 / rules.alpha / rules.shares[None]
    within = reach(rules, _tested(audits) * 2 / (len(audits) + 1), odds, declared) if difference else None
    return dataclasses.replace(
        result,
        warnings=tuple(warnings),
        difference=difference,
        reach=within,
        untested=untested,
        declared_only=not rules.discover,
    )


def _tested(audits: Sequence[PairAudit]) -> float:
    """Outputs a side that a leaking pair would have had: its even share, and half of the rest."""
    answered = sum(audit.n - audit.errors / 2 for audit in audits)
    return answered * (1 + 1 / len(audits)) / 2


def _varied(declared: Counts) -> bool:
    hits = declared.hits[LONG].sum(axis=0)
    return bool(((hits > 0) & (hits < 2 * declared.n[LONG])).any())


def _refuse_if_blind(calls: int, audits: Sequence[PairAudit], rules: Rules) -> None:
    claims = f"{rules.claim}{' or any part' * bool(rules.parts)}"
    untried = sum(audit.n <= FIRST_WINDOW for audit in audits)
    if 2 * untried >= len(audits):
        raise DpwatchError(f"{calls:,} calls are too few to test {max(len(audits), 1)} pair(s); allow more")
    if calls < (needed := rules.fewest_calls()):
        raise DpwatchError(f"{calls:,} calls are too few to test {claims}: any proof takes {needed:,.0f}")
    errors, outputs = sum(audit.errors for audit in audits), sum(2 * audit.n for audit in audits)
    if all(audit.errors >= NEARLY_ALL * 2 * audit.n for audit in audits):
        first = next((audit.source.first_error for audit in audits if audit.source.first_error), "returned, not raised")
        share = f"all {calls:,}" if errors == outputs else f"{errors:,} of {outputs:,}"
        raise DpwatchError(f"{share} calls raised an exception, so there was nothing to judge: {label(first)}")
    if all(alike(audit.source.pair) for audit in audits):
        raise DpwatchError("x and x_prime are the same, so there was nothing to judge")
    if not rules.discover and not any(audit.declared.hits.any() for audit in audits):
        raise DpwatchError(f"none of {calls:,} calls hit a declared event, so there was nothing to judge")
    if not rules.discover and not any(_varied(audit.declared) for audit in audits):
        raise DpwatchError(
            f"each declared event was hit by all of {calls:,} calls or by none, so there was nothing to judge"
        )
    if _tested(audits) < (needed := min(outputs_needed(rules, 1 / rules.alpha).values())):
        raise DpwatchError(
            f"{outputs - errors:,} outputs are too few to test {claims}: even a total leak takes about "
            f"{2 * needed:,.0f} on one pair"
        )
