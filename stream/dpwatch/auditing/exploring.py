"""An audit of a monitor: of its pairs, or of its whole domain, where a search and the proof take turns."""

import contextlib
import dataclasses
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.auditing.engine import Audit, AuditResult
from dpwatch.auditing.suspects import Suspect, favourites
from dpwatch.config.pairs import load_inputs, sampler_for
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.inputs.change import Change
from dpwatch.inputs.search.contest import FINAL, ROUNDS
from dpwatch.inputs.search.helper import Helper
from dpwatch.inputs.search.screen import Screen, Spent
from dpwatch.inputs.search.search import Search
from dpwatch.inputs.search.shrinking import shrunk
from dpwatch_probe.calling.sampler import Unavailable

_FIRST_TURN = 500  # calls of searching before the first proof
_TURN_SHARE = 0.1  # each later turn, as a share of the calls so far
# Calls of proof for each of searching, by the calls so far: what is not found early is likely to be faint.
_PROOF_FOR_SEARCH = (3000, 15_000), (0.6, 6)
_PROOF_FOR_SWEEP = 0.1  # the same, while a sweep is hurried
_LAST_PROOF_SHARE = 0.1  # of all calls, kept for what the search finds last
_FAVOURED_SHARE = 0.8  # of a turn's proof
_LEADERS = 3
_CALLS_A_SUSPECT = 250  # of all calls: a small budget is not spread over many pairs
_PLAIN_LEAK_CALLS = 400  # for a proof that should come at once, beside a few times the fewest that any takes
_READABLE_ROWS = 12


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
    # Which calls a second process gets depends on the clock, so a seed rules one out.
    with Helper() if seed is None else contextlib.nullcontext() as helper:
        screen = Screen(space, monitor.rules, sampler, order, audit.count, helper)
        try:
            return _Turns(audit, screen, random.Random(seed), estimate).take(monitor.inputs.names[:-1])
        except Unavailable as error:
            raise DpwatchError(f"the mechanism is unavailable: {error}") from None


class _Turns:
    """The search only ever names pairs. Every output that is bet on is drawn afterwards, by the audit."""

    def __init__(self, audit: Audit, screen: Screen, rng: random.Random, estimate: bool) -> None:
        self._audit, self._screen, self._search, self._estimate = audit, screen, Search(screen, rng), estimate
        self._suspects: dict[Change, Suspect] = {}
        self._owed = 0.0
        self._edges: list[Suspect] = []
        self._plain: list[Suspect] = []
        self._favourites: list[Suspect] = []
        fewest = screen.rules.claim.fewest_calls(1 / screen.rules.alpha)
        self._quick_proof = round(min(_PLAIN_LEAK_CALLS + 6 * fewest, audit.max_calls / 8))

    def take(self, edge_names: tuple[str, ...]) -> AuditResult:
        audit, screen = self._audit, self._screen
        self._edges = [self._suspect(change, name) for name, change in screen.space.watched(edge_names).items()]
        with contextlib.suppress(Spent):
            while not self._search.exhausted and not audit.guilty:
                before = screen.calls
                self._look(max(min(_FIRST_TURN, audit.max_calls / 4), _TURN_SHARE * audit.calls))
                ratio = _PROOF_FOR_SWEEP if self._search.hurried else float(np.interp(audit.calls, *_PROOF_FOR_SEARCH))
                self._prove(ratio * (screen.calls - before))
        while not audit.guilty and self._left > _FIRST_TURN:
            self._prove(max(_FIRST_TURN, 2 * _TURN_SHARE * audit.calls))
        audit.test(self._shortlist())
        audit.withdraw_untried()
        result = audit.result()
        if result.alarm:
            return result if self._estimate else self._smaller(result)
        screened = f"A search of the domain screened {self._search.contest.tried:,} pair(s) in {screen.calls:,} calls."
        return dataclasses.replace(result, text=f"{result.text}\n{screened}")

    @property
    def _left(self) -> int:
        return self._audit.max_calls - self._audit.calls

    def _look(self, calls: float) -> None:
        audit, screen, end = self._audit, self._screen, self._audit.calls + calls
        kept = max(_LAST_PROOF_SHARE * audit.max_calls, min(_PLAIN_LEAK_CALLS, audit.max_calls / 2))
        while audit.calls < end and not self._search.exhausted and not audit.guilty:
            screen.limit = screen.calls + self._left - kept
            if self._search.hurried:  # what a sweep finds is plain, and needs few calls to prove
                screen.limit += max(kept - 2 * self._quick_proof, 0)
            if (change := self._search.step()) and not self._estimate:
                self._plain = [self._suspect(change), *self._plain[:1]]
                audit.test(self._plain[:1], self._quick_proof)

    def _prove(self, calls: float) -> None:
        """Calls that are too few to share out are saved up for the next turn."""
        self._owed += calls
        if self._owed < _FIRST_TURN / 2:
            return
        shortlist, calls, self._owed = self._shortlist(), min(self._owed, self._left), 0.0
        if not self._audit.test(shortlist, round((1 - _FAVOURED_SHARE) * calls)):
            self._favourites = favourites(shortlist)
            self._audit.test(self._favourites, round(_FAVOURED_SHARE * calls))

    def _smaller(self, result: AuditResult) -> AuditResult:
        """A long pair that was convicted as it stood gives way to a shorter one, if that is convicted too."""
        screen, guilty = self._screen, next(each for each in self._suspects.values() if each.pair is result.pair)
        if guilty in self._plain or guilty.change.size <= _READABLE_ROWS:
            return result
        screen.limit, smaller = screen.calls + self._left / 2, guilty.change
        with contextlib.suppress(Spent):
            if n := next((n for n in ROUNDS[1 : FINAL + 1] if screen.gap(smaller, n).plain), None):
                smaller = shrunk(smaller, screen, n)
        again = Audit(screen.rules, self._audit.max_calls)
        again.count(self._audit.calls)
        if smaller != guilty.change and again.test([self._suspect(smaller)], 3 * self._quick_proof):
            second = again.result()
            shown = {name: getattr(second, name) for name in ("text", "pair", "event", "event_toml")}
            result = dataclasses.replace(result, **shown, pairs=result.pairs + second.pairs)
        return dataclasses.replace(result, calls=again.calls)

    def _shortlist(self) -> list[Suspect]:
        leaders = [self._suspect(change) for change in self._search.contest.leaders(_LEADERS)]
        ranked = [*self._plain, *self._favourites, *self._edges[:1], *leaders[:1], *self._edges, *leaders]
        return list(dict.fromkeys(ranked))[: 1 + self._audit.max_calls // _CALLS_A_SUSPECT]

    def _suspect(self, change: Change, name: str = "") -> Suspect:
        if change not in self._suspects:
            name = name or f"found {len(self._suspects) - len(self._edges) + 1}"
            self._suspects[change] = Suspect(self._screen, change, name)
        return self._suspects[change]
