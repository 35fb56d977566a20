"""Spends calls on the pairs where the evidence is growing, until there is a proof or no call is left."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dpwatch.auditing.lower_bound import LowerBound
from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.auditing.pair_audit import Source as Source
from dpwatch.auditing.result import AuditResult as AuditResult
from dpwatch.auditing.result import found, not_found
from dpwatch.auditing.spending import FIRST_WINDOW, Step, Wealth, next_pair
from dpwatch.errors import DpwatchError
from dpwatch.evidence.bound import RUNGS, fine_rungs
from dpwatch.evidence.float_bits import FloatBits
from dpwatch.outputs.blind_spots import absent, constant, hopeless, no_such_part, unread
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch.verdicts.verdict import Part
from dpwatch_probe.calling.sampler import Pair

DEFAULT_MAX_CALLS = 420_000
_LESSER_SHARE = 0.05  # of α: for the bound in a plain audit, and for the alarm in an estimate
_SEARCH_SHARE = 0.3  # of an estimate's calls, at most, for finding the pair; the rest tighten the bound on it
_LARGEST_WINDOW, _WINDOW_BYTES = 20_000, 32 * 1024 * 1024
_NOT_WORTH_A_WINDOW = 100  # outputs a side that may go unspent at the end of a long audit
_LOOK_FOR_PARTS = 500  # outputs without a part, after which its name is taken for a slip


class Supply(NamedTuple):
    """The calls that an audit may plan for, how many are made at once, and the couples of them that were lost."""

    budget: Callable[[], int]
    width: int = 1
    lost: Callable[[], int] = lambda: 0


class Audit:
    """One wealth, staked on whichever pairs are offered. Offering more pairs, at any time, costs no α.

    `on_window` is told the calls so far. An `estimate` holds calls back from `max_calls`, and `tighten` spends them.
    A source may raise at any time: `result` judges the windows before that one, and no more may be drawn.
    """

    def __init__(
        self,
        rules: Rules,
        max_calls: int,
        on_window: Callable[[int], None] | None = None,
        estimate: bool = False,
        supply: Supply | None = None,
    ) -> None:
        self.rules = dataclasses.replace(rules, one_shot=True)
        self.calls, self._wealth = 0, Wealth()
        self._supply, self._estimate, self._on_window = supply or Supply(lambda: max_calls), estimate, on_window
        self._bound_alpha = rules.alpha * (1 - _LESSER_SHARE if estimate else _LESSER_SHARE)
        self._audits: dict[Source, PairAudit] = {}
        self._float_bits = FloatBits()
        self._float_leak: str | None = None
        rungs = fine_rungs(max_calls) if estimate else RUNGS
        self._spent = {
            part: LowerBound(rules.of_part(part).claim, share * self._bound_alpha, rungs)
            for part, share in rules.shares.items()
        }
        self._unseen = list(rules.by_part)
        self._bounds = [(0, 0.0)]
        self._proof: tuple[PairAudit, int] | None = None
        self._windows, self._first, self._largest, self._constant = 0, Outputs(), Table(Outputs()), True

    @property
    def max_calls(self) -> int:
        """For finding a proof. It may change between windows."""
        return math.ceil(self._supply.budget() * (_SEARCH_SHARE if self._estimate else 1))

    @property
    def _ranks(self) -> dict[PairAudit, float]:
        """By the claim that was refuted, or else by the whole claim."""
        return self._spent[self._proof[0].part if self._proof else None].ranks

    def source_of(self, pair: Pair | None) -> Source | None:
        return next((source for source in self._audits if source.pair is pair), None)

    @property
    def guilty(self) -> Pair | None:
        return self._proof[0].source.pair if self._proof else None

    def count(self, calls: int) -> None:
        """Note calls that were made elsewhere, to choose pairs, and report the total."""
        self.calls += calls
        if self._on_window:
            self._on_window(self.calls)

    def test(self, sources: Sequence[Source], calls: int | None = None) -> bool:
        """Spend up to `calls` more on these pairs, or all that are left, and say whether the claim is refuted.

        A source that was offered before goes on from what it has shown.
        """
        end = math.inf if calls is None else self.calls + calls
        self._audits |= {source: PairAudit(source, self.rules) for source in sources if source not in self._audits}
        audits = [self._audits[source] for source in sources]
        while not self._proof:
            step = self._wealth.step(next_pair(audits, self.calls / max(self.max_calls, 1)), len(audits) - 1)
            if not (size := self._affordable(step.audit, step.size, int(min(end, self.max_calls)))):
                return False
            self._window(step._replace(size=size))
        return True

    def withdraw_untried(self) -> None:
        """Pairs that a search offered and soon dropped do not spoil the verdict on the others."""
        tried = {source: audit for source, audit in self._audits.items() if audit.n > FIRST_WINDOW}
        if tried and not self._proof:
            self._audits = tried

    def result(self) -> AuditResult:
        """Raises `DpwatchError` if there was nothing to judge."""
        audits, claim = list(self._audits.values()), self.rules.claim
        convicted = [self._proof[0].part] if self._proof else []
        spent = {part: each.after(part in convicted) for part, each in self._spent.items()}
        bound = spent[None]
        result = AuditResult(
            claimed=claim,
            calls=self.calls,
            windows=self._windows,
            lower_bound=bound,
            parts=tuple(Part(name, own, spent[name]) for name, own in self.rules.parts),
            float_leak=self._float_leak,
            pairs=tuple(audit.source.pair.name for audit in audits if audit.n),
            bounds=(*self._bounds, (self.calls, bound)),
        )
        if self._proof:
            guilty = max(self._ranks, key=self._ranks.__getitem__) if self._estimate else self._proof[0]
            result = found(result, guilty, self._proof[1])
        elif self._unseen and any(audit.errors < 2 * audit.n for audit in audits):
            raise DpwatchError(no_such_part(self._unseen[0], summarised=False))
        else:
            result = not_found(result, audits, self._largest, self._constant, self.rules)
        if not self._estimate:
            return result
        line = f"In {self.calls:,} calls, the {claim.unit} really spent is at least {bound:.3g}."
        return result.with_notes(line)

    def tighten(self) -> None:
        """Go on with the pair that surely spends most, and give the next few a share in case they overtake it."""
        while self._estimate and self._ranks:
            leader, *rivals = sorted(self._ranks, key=lambda audit: -self._ranks[audit])[:4]
            audit = self._audits[next((rival for rival in rivals if rival.n < leader.n / 12), leader).source]
            if not (size := self._affordable(audit, max(1, audit.n // 8), self._supply.budget())):
                return
            self._window(self._wealth.step(audit, len(rivals))._replace(size=size))

    def _affordable(self, audit: PairAudit, size: int, end: int) -> int:
        """As much of a window as fits in memory and before call `end`; 0 if too few calls are left."""
        fitting = _WINDOW_BYTES * audit.latest.n // max(audit.latest.outputs.nbytes, 1) if audit.n else size
        left = (end - self.calls) // audit.source.most_calls_per_pair
        if left < max(1, min(audit.n // 200, _NOT_WORTH_A_WINDOW)):
            return 0
        at_once = math.ceil(self._supply.width / 2)  # so that no worker is idle
        return min(max(1, round(size / at_once)) * at_once, _LARGEST_WINDOW, max(fitting, 1), left)

    def _window(self, step: Step) -> None:
        """Draw and settle, learn, and see whether that makes a proof."""
        audit, refuted = step.audit, self._settle(step)
        self._note(audit, audit.latest)
        audit.prepare()
        if not self._proof and (refuted or self._wealth.value >= 1 / (self.rules.alpha - self._bound_alpha)):
            suspects = refuted or [each for pair in self._audits.values() for each in pair.all]
            self._proof = max(suspects, key=lambda each: each.own_support), self.calls
        if not self._proof and audit.reused_noise.found:
            raise DpwatchError(audit.reused_noise.found)
        self.count(0)

    def _settle(self, step: Step) -> list[PairAudit]:
        """Draw a window and pay its bets. Gives the whole and the parts whose bounds now refute their claims."""
        audit, source, rules = step.audit, step.audit.source, self.rules
        calls_before, lost_before = source.calls, self._supply.lost()
        table = Table(Outputs(*source.draw(step.size)).ignoring(rules.ignore))
        self.calls += source.calls - calls_before
        lost = self._supply.lost() - lost_before
        self._wealth.pay(step, audit.settle(table, lost))
        if rules.bits_apart and not self._float_leak:
            self._float_leak = self._float_bits.settle(source.pair.name, table, rules, lost)
            self._float_bits.learn(source.pair.name, table, audit.n, audit.discovery, rules)
        couples = max(self._supply.budget(), self.calls) / 2 if self._estimate else math.inf
        refuted = [
            each for each in audit.all if each.lead and self._spent[each.part].settle(each, *each.lead, lost, couples)
        ]
        if self._spent[None].value > self._bounds[-1][1]:
            self._bounds.append((self.calls, self._spent[None].value))
        return refuted

    def _note(self, audit: PairAudit, table: Table) -> None:
        """Keep what a pass must own up to. Raises `DpwatchError` as soon as no pair's outputs can be read."""
        self._largest = max(self._largest, table, key=lambda each: each.n)
        self._first = self._first or table.outputs[:1]
        self._constant = self._constant and constant(table) and table.outputs.x[0] == self._first.x[0]
        self._windows += 1
        if audit.n == table.n and all(each.n and hopeless(each.latest) for each in self._audits.values()):
            raise DpwatchError(unread(table)[0])
        self._unseen = [name for name in self._unseen if absent(audit.parts[name].latest)]
        if self._unseen and sum(2 * each.n - each.errors for each in self._audits.values()) >= _LOOK_FOR_PARTS:
            raise DpwatchError(no_such_part(self._unseen[0], summarised=False))


def search(
    sources: Sequence[Source],
    rules: Rules,
    max_calls: int,
    on_window: Callable[[int], None] | None = None,
    estimate: bool = False,
) -> AuditResult:
    """An audit of pairs that are all known beforehand. Raises `DpwatchError` if there was nothing to judge."""
    audit = Audit(rules, max_calls, on_window, estimate)
    audit.test(sources)
    audit.tighten()
    return audit.result()
