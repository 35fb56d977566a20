"""An audit for one fault, and then for others: each fault that is proved is kept out of sight of the next audit.

The audits run in turn, and the first that proves nothing is the last. So all of them together need only the one α.
"""

import dataclasses
import random

from dpwatch.auditing.drawing.meter import Stopped
from dpwatch.auditing.drawing.metered import Metered
from dpwatch.auditing.engine import Audit, Supply
from dpwatch.auditing.exploring import explore
from dpwatch.auditing.known_faults import KnownFaults
from dpwatch.auditing.result import AuditResult
from dpwatch.config.pairs import Loaded
from dpwatch.errors import DpwatchError
from dpwatch.inputs.change import Change
from dpwatch.inputs.describing import tried_in_words
from dpwatch.inputs.search.search import Search
from dpwatch.rules import Rules


def find_faults(
    loaded: Loaded, rules: Rules, caller: Metered, seed: int | None, wanted: int, estimate: bool
) -> AuditResult:
    """Up to `wanted` different faults. Raises `DpwatchError` if there was nothing to judge."""
    rng, known = random.Random(seed), KnownFaults(loaded, rules, caller)
    first, change = _audit(loaded, rules, caller, rng, estimate)
    if wanted == 1 or not first.alarm:
        return first
    latest, findings, warnings = first, [first], list(first.warnings)
    ending = None
    try:
        while latest.alarm and known.has_calls_to_add:
            if known.add(latest, change) and latest is not first:
                findings.append(latest)
            if len(findings) == wanted:
                break
            if not (rest := known.rest):
                ending = "No pair or part of the output is left in which a different fault could show."
                break
            latest, change = _audit(rest, known.rules, caller, rng, estimate)
    except Stopped:
        pass
    except DpwatchError as error:
        warnings.append(f"the search for other faults has no verdict: {error}")
    lines = [line for n, each in enumerate(findings[1:], 2) for line in f"Finding {n}: {each.text}".splitlines()]
    if len(findings) < wanted:
        lines.append(ending or f"No different fault was found, in {caller.meter.calls:,} calls in all.")
    return dataclasses.replace(first.with_notes(*lines), warnings=tuple(warnings), _findings=tuple(findings))


def _audit(
    loaded: Loaded, rules: Rules, caller: Metered, rng: random.Random, estimate: bool
) -> tuple[AuditResult, Change | None]:
    """With a wealth of its own, on the calls that are left. A pair from a domain comes with its `Change`."""
    meter, before = caller.meter, caller.meter.calls
    supply = Supply(lambda: caller.budget - before, caller.width, lambda: meter.lost_calls // 2)
    audit = Audit(rules, caller.budget - before, estimate=estimate, supply=supply)
    search = (space := loaded.searchable) and Search(space, rules, caller, rng, audit.count, meter.max_seconds)
    try:
        if caller.needs_pace:
            caller.draw([caller.source(loaded.pairs[0])], 1)
            audit.count(meter.calls - before)
        if search:
            explore(audit, search, estimate)
        else:
            audit.test(list(map(caller.source, loaded.pairs)))
        audit.tighten()
    except Stopped:
        audit.count(meter.calls - before - audit.calls)
    if search:
        audit.withdraw_untried()
    result = audit.result()
    if space and search and not result.alarm:
        result = result.with_notes(tried_in_words(search.kinds, space.domain))
    return result, getattr(audit.source_of(result.pair), "change", None)
