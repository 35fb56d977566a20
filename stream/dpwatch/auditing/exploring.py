"""An audit of a whole domain, in which a search and the proof take turns."""

import numpy as np

from dpwatch.auditing.engine import Audit
from dpwatch.errors import DpwatchError
from dpwatch.inputs.search.search import UNMOVED, Search

_LEAST_TURN = 500  # calls: a shorter turn reacts sooner, and cuts the proof's windows short
_TURN_SHARE = 0.1  # of the calls so far, for each later turn; and of all calls, for proving what is found last
# Calls of proof for each of searching, by the calls so far: what is not found early is likely to be faint.
_PROOF_FOR_SEARCH = (3000, 15_000), (0.6, 6)
_PROOF_FOR_SWEEP = 0.1  # the same, while a sweep is hurried
_CALLS_A_SUSPECT = 250  # of all calls: a small budget is not spread over many pairs
_FIRST_LOOK = 100  # calls of searching before any crowd, which find a gross fault and show how wide the output is
_TEACHING_SHARE = 0.1  # of a turn of the proof, at most
_CONTROL_SHARE, _MOST_CONTROL = 0.45, 40_000  # of all calls, once a third are spent and nothing has moved the output


def explore(audit: Audit, search: Search, estimate: bool) -> None:
    """The search only ever names pairs. Every output that is bet on is drawn afterwards, by the audit.

    Raises `DpwatchError` if no input moves the output.
    """
    while True:
        before, planned = audit.calls, audit.max_calls
        if _take_turns(audit, search, estimate) and not (audit.guilty or search.moved):
            raise DpwatchError(UNMOVED)
        # A time limit or a resumed run may have moved the budget meanwhile.
        if audit.guilty or audit.calls == before or audit.max_calls == planned:
            return
        search.finished = False


def _take_turns(audit: Audit, search: Search, estimate: bool) -> bool:
    """Says whether the control found that nothing moves the output."""
    unmoved, opening = None, not search.calls
    budget, most, owed = audit.max_calls, 1 + audit.max_calls // _CALLS_A_SUSPECT, 0.0
    quick_proof = round(min(_LEAST_TURN + 6 * audit.rules.fewest_calls(), budget / 8))
    kept = max(_TURN_SHARE * budget, min(_LEAST_TURN, budget / 2))
    while not audit.guilty and (budget - audit.calls > _LEAST_TURN or not (search.finished or search.one_sided)):
        budget = min(budget, audit.max_calls)
        turn, before = max(min(_LEAST_TURN, budget / 4), _TURN_SHARE * audit.calls), audit.calls
        if unmoved is None and audit.calls >= budget / (2 if search.hurried else 3):  # a sweep may yet move the output
            unmoved = search.control(min(_CONTROL_SHARE * budget, _MOST_CONTROL, budget - audit.calls))
        if search.finished or search.one_sided:
            owed += max(turn, _LEAST_TURN)
        else:
            # What a sweep finds is plain, and needs few calls to prove.
            limit = budget - audit.calls - (min(kept, 2 * quick_proof) if search.hurried else kept)
            leak = search.run(min(turn, _FIRST_LOOK) if opening else turn, limit)
            if opening and not leak and (favourite := search.by_crowds(limit - search.calls)):
                audit.test([favourite], min(_LEAST_TURN, budget // 2))
            elif opening and not leak:
                leak = search.run(turn - search.calls, limit - search.calls)
            opening = False
            ratio = _PROOF_FOR_SWEEP if search.hurried else np.interp(audit.calls, *_PROOF_FOR_SEARCH)
            owed += float(ratio) * (audit.calls - before)
            if leak and not estimate:
                audit.test([leak], quick_proof)
        if owed >= _LEAST_TURN / 2 and not audit.guilty:
            calls, owed = min(owed, budget - audit.calls), 0.0
            for suspects, share in search.plan(most):
                search.teach(suspects, _TEACHING_SHARE * min(calls, budget - audit.calls))
                audit.test(suspects, round(share * calls))
        if audit.calls == before:
            break
    for suspects, _ in search.plan(most):
        audit.test(suspects, budget - audit.calls)
    return bool(unmoved)
