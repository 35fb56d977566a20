"""Spends calls on the pairs where the evidence is growing, until there is a proof or no call is left."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from dpwatch.core.betting.lane import Lane
from dpwatch.core.betting.tally import LONG
from dpwatch.core.findings import claim, describe, frequencies
from dpwatch.core.names import label
from dpwatch.core.rules import Rules
from dpwatch.core.table import Table
from dpwatch.core.windows import Outputs
from dpwatch.errors import DpwatchError
from dpwatch_probe.sampler import Pair, Sampler, Unavailable

DEFAULT_MAX_CALLS = 420_000
_BOUND_SHARE = 0.05  # of α. With the rest, a conviction itself shows that more than the claimed ε is spent.
_FIRST_WINDOW = 4
_LARGEST_WINDOW = 5000


@dataclasses.dataclass(frozen=True, kw_only=True)
class AuditResult:
    """What an audit found. `text`, which is also `str()` of it, is the counterexample or says that none was found."""

    alarm: bool
    calls: int
    windows: int
    epsilon_lower: float
    text: str
    pair: Pair | None = None
    event: str | None = None

    def __str__(self) -> str:
        return self.text


@dataclasses.dataclass
class _Arm:
    """A pair, with its share of the one unit of wealth."""

    sampler: Sampler
    lane: Lane
    latest: Table | None = None
    n: int = 0
    errors: int = 0
    promise: float = 1.0


def search(
    samplers: Sequence[Sampler], rules: Rules, max_calls: int, on_window: Callable[[int], None] | None = None
) -> AuditResult:
    """`on_window` is told the calls so far. Raises `DpwatchError` if there was nothing to judge."""
    rules = dataclasses.replace(rules, one_shot=True)
    arms = [_Arm(sampler, Lane.empty(rules)) for sampler in samplers]
    result = AuditResult(alarm=False, calls=0, windows=0, epsilon_lower=0.0, text="")
    while True:
        arm = min(arms, key=lambda arm: arm.n / arm.promise)
        # Windows stay a small part of the calls so far, so few are spent after the proof was within reach.
        size = max(2, min(result.calls // 24, arm.n // 2, _LARGEST_WINDOW)) if arm.n else _FIRST_WINDOW
        size = min(size, (max_calls - result.calls) // arm.sampler.most_calls_per_pair)
        if size < 1:
            return _not_found(result, arms, rules)
        table = arm.latest = _draw(arm.sampler, size)
        deposit = 0.0 if arm.n else 1 / len(arms)
        arm.lane.settle(table, deposit, deposit, rules)
        arm.n, arm.errors = arm.n + size, arm.errors + table.errors
        result = dataclasses.replace(
            result,
            calls=sum(each.sampler.calls for each in arms),
            windows=result.windows + 1,
            epsilon_lower=max(result.epsilon_lower, arm.lane.bound.epsilon_lower(rules, rules.alpha * _BOUND_SHARE)),
        )
        if on_window:
            on_window(result.calls)
        if sum(each.lane.wealth for each in arms) >= 1 / (rules.alpha * (1 - _BOUND_SHARE)):
            return _found(result, max(arms, key=lambda arm: arm.lane.wealth), rules)
        arm.lane.learn(table, rules)
        if len(arms) > 1:
            arm.promise = _promise(arm.lane, len(arms), rules)


def _draw(sampler: Sampler, size: int) -> Table:
    try:
        return Table(Outputs(*sampler.draw(size)))
    except Unavailable as error:
        raise DpwatchError(f"the mechanism is unavailable: {error}") from None


def _promise(lane: Lane, arms: int, rules: Rules) -> float:
    """A pair's share of the calls, relative to the others. It is bounded, so that no pair starves."""
    tallies = [view.by_event for view in lane.scout.views] + [lane.tally] * bool(rules.events)
    excess = max(float(tally.excess(rules)[LONG].max()) for tally in tallies)
    return min(1 + 2 * lane.wealth * arms + math.exp(min(max(excess, 0), 5) ** 2 / 2) / 4, 4.0 * arms)


def _found(result: AuditResult, arm: _Arm, rules: Rules) -> AuditResult:
    assert arm.latest is not None
    finding, pair = arm.lane.finding(arm.latest, rules), arm.sampler.pair
    lines = [
        f"The claim of {claim(rules.epsilon, rules.delta)} is violated: proved in {result.calls:,} calls.",
        f"The pair '{label(pair.name)}': x = {_shown(pair.x)}, x′ = {_shown(pair.x_prime)}.",
        *describe(
            finding.words, finding.toml, frequencies(finding.rates, finding.direction, rules.epsilon, rules.delta)
        ),
    ]
    bound = max(result.epsilon_lower, rules.epsilon)
    return dataclasses.replace(
        result, alarm=True, epsilon_lower=bound, text="\n".join(lines), pair=pair, event=finding.words
    )


def _not_found(result: AuditResult, arms: list[_Arm], rules: Rules) -> AuditResult:
    if any(arm.n <= _FIRST_WINDOW for arm in arms):
        raise DpwatchError(f"{result.calls:,} calls are too few to test {len(arms)} pair(s); allow more")
    if all(arm.errors == 2 * arm.n for arm in arms):
        raise DpwatchError(f"all {result.calls:,} calls raised an exception, so there was nothing to judge")
    if not rules.discover and not any(arm.lane.tally.counts.any() for arm in arms):
        raise DpwatchError(f"none of {result.calls:,} calls hit a declared event, so there was nothing to judge")
    text = f"No violation of {claim(rules.epsilon, rules.delta)} found in {result.calls:,} calls."
    return dataclasses.replace(result, text=text)


def _shown(data: object) -> str:
    text = " ".join(repr(data).split())
    return text if len(text) <= 400 else text[:400] + "…"
