"""Spends calls on the pairs where the evidence is growing, until there is a proof or no call is left."""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from dpwatch.auditing.lending import CommonOutputs
from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.auditing.pair_audit import Source as Source
from dpwatch.auditing.purse import Purse
from dpwatch.auditing.result import FIRST_WINDOW, found, not_found
from dpwatch.auditing.result import AuditResult as AuditResult
from dpwatch.errors import DpwatchError
from dpwatch.evidence.bound import CAUTION, RUNGS, Bound, fine_rungs
from dpwatch.outputs.blind_spots import constant, hopeless, unread
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sampler, Unavailable

DEFAULT_MAX_CALLS = 420_000
_LESSER_SHARE = 0.05  # of α: for the bound in a plain audit, and for the alarm in an estimate
_SEARCH_SHARE = 0.3  # of an estimate's calls, at most, for finding the pair; the rest tighten the bound on it
_LEAST_SUPPORT = 0.06  # nothing is staked on less: lower starts a proof sooner, and loses more on false leads
_LARGEST_WINDOW, _WINDOW_BYTES = 20_000, 32 * 1024 * 1024
_SMALL_STAKE = 0.01  # of the wealth; a pair with less may borrow outputs, on which nothing is paid
_NOT_WORTH_A_WINDOW = 100  # outputs a side that may go unspent at the end of a long audit
_BORROWS_FROM = 100  # outputs a side: by then it is known whether they drift
_WINDOW_NATS = 0.35  # what a window should win if the leading bets are right: more wastes calls, less wastes time
_OPENING = 200, 1000  # calls. Over these an audit turns from catching a gross leak at once to saving for a faint one.
_WINDOW_GROWTH = 0.08, 0.4  # a window's most, as a share of its pair's past, before and after that
_LEAST_GROWTH = 0.01  # and its least, which bounds the number of windows
_EVEN_SHARES = 0.05, 0.55  # of the calls, shared evenly among the pairs: at the start, and at the end


class Audit:
    """One wealth, staked on whichever pairs are offered. Offering more pairs, at any time, costs no α.

    `on_window` is told the calls so far. An `estimate` holds calls back from `max_calls`, and `result` spends them.
    """

    def __init__(
        self, rules: Rules, max_calls: int, on_window: Callable[[int], None] | None = None, estimate: bool = False
    ) -> None:
        self.rules = dataclasses.replace(rules, one_shot=True)
        self.max_calls = math.ceil(max_calls * _SEARCH_SHARE) if estimate else max_calls
        self.calls = 0
        self._all_calls, self._estimate, self._on_window = max_calls, estimate, on_window
        self._bound_alpha = rules.alpha * (1 - _LESSER_SHARE if estimate else _LESSER_SHARE)
        self._audits: dict[Source, PairAudit] = {}
        self._on_x: dict[int, CommonOutputs] = collections.defaultdict(CommonOutputs)
        self._ranks: dict[PairAudit, float] = {}
        self._purse, self._bound = Purse(), Bound(np.ones(fine_rungs(max_calls) if estimate else RUNGS))
        self._bounds = [(0, 0.0)]
        self._proof: tuple[PairAudit, int] | None = None
        self._windows, self._largest, self._constant = 0, Table(Outputs()), True

    @property
    def guilty(self) -> Pair | None:
        return self._proof[0].source.pair if self._proof else None

    def count(self, calls: int) -> None:
        """Note calls that were made elsewhere, to choose pairs."""
        self.calls += calls
        if self._on_window:
            self._on_window(self.calls)

    def test(self, sources: Sequence[Source], calls: int | None = None) -> bool:
        """Spend up to `calls` more on these pairs, or all that are left, and say whether the claim is refuted.

        A source that was offered before goes on from what it has shown.
        """
        end = self.max_calls if calls is None else min(self.calls + calls, self.max_calls)
        for source in sources:
            self._audits.setdefault(source, PairAudit(source, self.rules))
            self._on_x[id(source.pair.x)].join(source)
        audits = [self._audits[source] for source in sources]
        while not self._proof:
            audit = _next(audits, self.calls / max(self.max_calls, 1))
            # Warier while many bets could give a false lead, and after a loss.
            least = _LEAST_SUPPORT * sum(each.unsettled for each in audits) / math.sqrt(min(self._purse.wealth, 1))
            if not self._window(audit, _size(audit, least, self.calls), end, least):
                return False
        return True

    def withdraw_untried(self) -> None:
        """Pairs that a search offered and soon dropped do not spoil the verdict on the others."""
        tried = {source: audit for source, audit in self._audits.items() if audit.n > FIRST_WINDOW}
        if tried and not self._proof:
            self._audits = tried

    def result(self) -> AuditResult:
        """Raises `DpwatchError` if there was nothing to judge."""
        if self._estimate:
            self._tighten()
        audits, claim = list(self._audits.values()), self.rules.claim
        bound = self._bounds[-1][1]
        if self._proof and claim.at(claim.amount) == claim:  # a conviction is itself a bound, paid for by its own α
            bound = max(bound, claim.amount)
        result = AuditResult(
            alarm=False,
            calls=self.calls,
            windows=self._windows,
            epsilon_lower=bound if "epsilon" in claim.keys else None,
            text="",
            claim=str(claim),
            lower_bound=bound,
            pairs=tuple(audit.source.pair.name for audit in audits if audit.n),
            bounds=(*self._bounds, (self.calls, bound)),
        )
        if self._proof:
            guilty = max(self._ranks, key=self._ranks.__getitem__) if self._estimate else self._proof[0]
            result = found(result, guilty, self._proof[1])
        else:
            result = not_found(result, audits, self._largest, self._constant, self.rules)
        if not self._estimate:
            return result
        line = f"In {self.calls:,} calls, the {claim.unit} really spent is at least {bound:.3g}."
        return dataclasses.replace(result, text=f"{result.text}\n{line}")

    def _tighten(self) -> None:
        """Go on with the pair that surely spends most, and give the next few a share in case they overtake it."""
        while self._ranks:
            leader, *rivals = sorted(self._ranks, key=lambda audit: -self._ranks[audit])[:4]
            behind = [rival for rival in rivals if rival.n < leader.n / 12]
            audit = behind[0] if behind else leader
            if not self._window(audit, max(1, audit.n // 8), self._all_calls, _LEAST_SUPPORT):
                return

    def _window(self, audit: PairAudit, size: int, end: int, least_support: float) -> bool:
        """Draw a window and settle every bet on it, unless too few calls are left."""
        source, rules = audit.source, self.rules
        fitting = _WINDOW_BYTES * audit.latest.n // max(audit.latest.outputs.nbytes, 1) if audit.n else size
        affordable = (end - self.calls) // source.most_calls_per_pair
        size = min(size, _LARGEST_WINDOW, max(fitting, 1), affordable)
        if affordable < max(1, min(audit.n // 200, _NOT_WORTH_A_WINDOW)):
            return False
        before = source.calls
        staked = self._purse.back(audit, audit.support / least_support) > _SMALL_STAKE
        for_bound = self._ranks.get(audit, math.inf) >= max(self._ranks.values(), default=0)
        table, fresh = self._draw(audit, size, may_borrow=not staked and not (for_bound and self._estimate))
        self._note(table)

        e, contender = audit.settle(table, CAUTION)
        self._purse.pay(audit, e if fresh else 1.0)
        if contender:
            self._ranks[audit] = contender.rank
        if contender and fresh and for_bound:
            growth = math.log(1 / self._bound_alpha) / (self._all_calls / 2) if self._estimate else 0.0
            self._bound.settle(contender, rules, growth)
        self.count(source.calls - before)
        if audit.n == table.n and all(each.n and hopeless(each.latest) for each in self._audits.values()):
            raise DpwatchError(unread(table)[0])
        audit.prepare(float(np.interp(self.calls, _OPENING, (0, 1))) if len(self._audits) == 1 else 1.0)

        bound = self._bound.value(rules.claim, self._bound_alpha, self._bounds[-1][1])
        if bound > self._bounds[-1][1]:
            self._bounds.append((self.calls, bound))
        if not self._proof and (
            self._purse.wealth >= 1 / (rules.alpha - self._bound_alpha) or bound >= rules.claim.amount > 0
        ):
            self._proof = audit if bound >= rules.claim.amount > 0 else self._purse.richest(), self.calls
        return True

    def _draw(self, audit: PairAudit, size: int, may_borrow: bool) -> tuple[Table, bool]:
        """A window, and whether all of it is fresh."""
        source, common = audit.source, self._on_x[id(audit.source.pair.x)]
        shares = isinstance(source, Sampler) and not source.pair_specific and not audit.drifting
        borrowed = common.borrow(source, size) if shares and may_borrow and audit.n >= _BORROWS_FROM else ()
        try:
            if len(borrowed) and isinstance(source, Sampler):
                return Table(Outputs(borrowed, source.draw_prime(len(borrowed))).ignoring(self.rules.ignore)), False
            outputs = Outputs(*source.draw(size))
        except Unavailable as error:
            raise DpwatchError(f"the mechanism is unavailable: {error}") from None
        if shares:
            common.lend(source, outputs)
        return Table(outputs.ignoring(self.rules.ignore)), True

    def _note(self, table: Table) -> None:
        self._constant = self._constant and constant(table)
        self._constant = self._constant and (not self._windows or table.outputs.x[0] == self._largest.outputs.x[0])
        self._largest = table if table.n > self._largest.n else self._largest
        self._windows += 1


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
    return audit.result()


def _next(audits: list[PairAudit], spent: float) -> PairAudit:
    """The most promising pair, unless one is starving. The more of the budget is `spent`, the sooner one is."""
    poorest = min(audits, key=lambda audit: audit.n)
    if poorest.n * len(audits) < np.interp(spent, (0, 1), _EVEN_SHARES) * sum(audit.n for audit in audits):
        return poorest
    return max(audits, key=lambda audit: audit.promise)


def _size(audit: PairAudit, least_support: float, calls: int) -> int:
    """Small windows waste few calls once a proof is near; large ones save time while nothing is in sight."""
    if not audit.n:
        return FIRST_WINDOW
    pace = audit.growth * math.sqrt(min(1.0, audit.support / least_support))
    most = min(np.interp(calls, _OPENING, _WINDOW_GROWTH) * audit.n + 2, _WINDOW_NATS / max(pace, 1e-12))
    return max(2, int(_LEAST_GROWTH * audit.n), int(most))
