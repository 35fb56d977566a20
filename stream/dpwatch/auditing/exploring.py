"""An audit of a monitor: of its pairs, or of its whole domain, where a search and the proof take turns."""

import dataclasses
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.auditing.engine import Audit, AuditResult
from dpwatch.config.pairs import load_inputs, sampler_for
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.inputs.search.caller import OneProcess
from dpwatch.inputs.search.search import Search
from dpwatch_probe.calling.sampler import Unavailable

_LEAST_TURN = 500  # calls: a shorter turn reacts sooner, and cuts the proof's windows short
_TURN_SHARE = 0.1  # of the calls so far, for each later turn; and of all calls, for proving what is found last
# Calls of proof for each of searching, by the calls so far: what is not found early is likely to be faint.
_PROOF_FOR_SEARCH = (3000, 15_000), (0.6, 6)
_PROOF_FOR_SWEEP = 0.1  # the same, while a sweep is hurried
_CALLS_A_SUSPECT = 250  # of all calls: a small budget is not spread over many pairs


def audit_monitor(
    monitor: MonitorConfig,
    mechanism: Callable[..., Any],
    folder: Path,
    max_calls: int,
    *,
    estimate: bool = False,
    seed: int | None = None,
    on_calls: Callable[[int], None] | None = None,
) -> AuditResult:
    """`on_calls` is told the calls so far. Raises `DpwatchError` if there was nothing to judge."""
    loaded, sampler = load_inputs(monitor, folder), sampler_for(monitor, mechanism)
    audit = Audit(monitor.rules, max_calls, on_calls, estimate)
    order = np.random.default_rng(seed)
    if not (space := loaded.searchable):
        audit.test([sampler(pair, rng=None if seed is None else order) for pair in loaded.pairs])
        return audit.result()
    search = Search(space, monitor.rules, OneProcess(sampler, order), random.Random(seed), audit.count)
    try:
        _take_turns(audit, search, estimate)
    except Unavailable as error:
        raise DpwatchError(f"the mechanism is unavailable: {error}") from None
    audit.withdraw_untried()
    result = audit.result()
    screened = f"\nA search of the domain screened {search.tried:,} pair(s) in {search.calls:,} calls."
    return result if result.alarm else dataclasses.replace(result, text=result.text + screened)


def _take_turns(audit: Audit, search: Search, estimate: bool) -> None:
    """The search only ever names pairs. Every output that is bet on is drawn afterwards, by the audit."""
    budget, most, owed = audit.max_calls, 1 + audit.max_calls // _CALLS_A_SUSPECT, 0.0
    quick_proof = round(min(_LEAST_TURN + 6 * audit.rules.claim.fewest_calls(1 / audit.rules.alpha), budget / 8))
    kept = max(_TURN_SHARE * budget, min(_LEAST_TURN, budget / 2))
    while not audit.guilty and (budget - audit.calls > _LEAST_TURN or not (search.finished or search.one_sided)):
        turn, before = max(min(_LEAST_TURN, budget / 4), _TURN_SHARE * audit.calls), audit.calls
        if search.finished or search.one_sided:
            owed += max(turn, _LEAST_TURN)
        else:
            # What a sweep finds is plain, and needs few calls to prove.
            leak = search.run(turn, budget - audit.calls - (min(kept, 2 * quick_proof) if search.hurried else kept))
            ratio = _PROOF_FOR_SWEEP if search.hurried else np.interp(audit.calls, *_PROOF_FOR_SEARCH)
            owed += float(ratio) * (audit.calls - before)
            if leak and not estimate:
                audit.test([leak], quick_proof)
        if owed >= _LEAST_TURN / 2:
            calls, owed = min(owed, budget - audit.calls), 0.0
            for suspects, share in search.plan(most):
                audit.test(suspects, round(share * calls))
        if audit.calls == before:
            break
    for suspects, _ in search.plan(most):
        audit.test(suspects)
