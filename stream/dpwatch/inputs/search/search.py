"""The search of a domain, which audits and monitors both drive. It only ever names pairs, and proves nothing.

One loop draws pairs, extremes first, and narrows one choice at a time to where the outputs change.
Whatever either proposes goes to one contest.
"""

import contextlib
import itertools
import math
import random
from collections.abc import Callable, Iterator

from dpwatch.inputs.change import Change
from dpwatch.inputs.search.caller import Caller
from dpwatch.inputs.search.contest import FINAL, ROUNDS, Contest
from dpwatch.inputs.search.crowds import lesson, unmoved
from dpwatch.inputs.search.narrowing import Sweep, paths, steps_of, sweeps
from dpwatch.inputs.search.screen import Screen, Spent
from dpwatch.inputs.search.shrinking import shrunk
from dpwatch.inputs.search.suspects import Suspect, one_sided, shares
from dpwatch.inputs.slots import SEARCH
from dpwatch.inputs.space import Space
from dpwatch.rules import Rules

_SIDE_SHARE = 0.25  # calls for each other heuristic, per call of screening, which finds most faults
_HURRIED_SHARE = 12.0  # for a sweep that can finish its pass, since it finds nothing until it reaches its point
_HEAD_START = 600  # calls of screening before the slow heuristics begin, so that a gross fault costs few
_MOST_IDLE_STEPS = 400  # with nothing new to call, after which the domain has run out of pairs
_LEADERS = 3  # that are offered to a proof: more hedges a wrong ranking, and thins the calls
_CONFIRMING = (*ROUNDS[1:], 400)  # outputs a side: the last makes sure of a leak of about twice the claim
_RANKED, _PLAINLY = 6, 1.15  # of the first pairs, by their crowds: until one moves this many times what it may

UNMOVED = (
    "no input in the domain changes the output in a way that dpwatch can read, so a leak would not show. "
    "If the output is hashed or encoded, return the decoded estimate; if it needs more data, raise `domain.rows`"
)


class Search:
    """The same `rng` and the same outputs give the same pairs. `on_calls` is told the calls of each batch."""

    def __init__(
        self, space: Space, rules: Rules, caller: Caller, rng: random.Random, on_calls: Callable[[int], None]
    ) -> None:
        self.finished = False
        """It has run out of pairs, or has reached the limit that `run` was given."""
        self._space, self._rng, self._screen = space, rng, Screen(space, rules, caller, on_calls)
        self._contest, self._batch = Contest(self._screen), math.ceil(caller.width / (2 * ROUNDS[0]))
        self._proposals, self._edges = self._proposed(), space.edges()
        self._paths, self._sweeps = paths(space, rng), sweeps(space, rng)
        self._used: dict[Callable[[], None], float] = {self._screening: 0, self._jumps: _HEAD_START * _SIDE_SHARE}
        self._used |= dict.fromkeys((self._sweeping, self._second_look), _HEAD_START)
        self._idle = 0
        self._suspects: dict[Change, Suspect] = {}
        watched = space.watched(name for name in rules.pairs if name != SEARCH)
        self._standing = [self._suspect(change, name) for name, change in watched.items()]
        self._newcomer = next((self._suspect(change, "new group") for change in space.newcomer()), None)
        self._named = len(self._suspects)
        self._kept: list[Suspect] = []

    @property
    def calls(self) -> int:
        return self._screen.calls

    @property
    def tried(self) -> int:
        return self._contest.tried

    @property
    def moved(self) -> bool:
        """Whether the outputs on some two inputs have surely differed, in the search or in a proof."""
        return self._screen.yardstick.moved

    @property
    def hurried(self) -> bool:
        """Whether a sweep is under way, and has the calls to finish its pass or is past its middle."""
        sweep = self._next_sweep()
        return sweep is not None and sweep.left < max(self._screen.left, len(sweep.points) / 2)

    @property
    def one_sided(self) -> bool:
        """Whether the proof's outputs on some pair look like a leak in δ, which takes many calls to prove."""
        return one_sided(self._shortlist()) is not None

    def run(self, calls: float, limit: float = math.inf) -> Suspect | None:
        """Spend about `calls`, and never more than `limit`. Stops at a pair that plainly leaks, and makes it small."""
        screen, plain, end = self._screen, self._contest.plain, self.calls + calls
        screen.limit = screen.calls + limit
        try:
            while screen.calls < end and not plain and not self.finished:
                self._step()
        except Spent:
            self.finished = True
        if not plain:
            return None
        entry = min(plain, key=lambda entry: (entry.round, entry.change.size))
        plain.clear()
        leak = self._suspect(shrunk(entry.change, screen, ROUNDS[entry.round]))
        self._kept.insert(0, leak)
        return leak

    def by_crowds(self, limit: float) -> Suspect | None:
        """Of the domain's first pairs, the one that moves a wide output furthest, if that looks over the claim."""
        screen, lessons = self._screen, {}
        screen.limit = screen.calls + limit
        for change in itertools.islice(self._space.edges(), _RANKED * screen.wide):
            with contextlib.suppress(Spent):
                lessons[change] = lesson(change, screen)
                if lessons[change].shift > _PLAINLY * screen.yardstick.shift:
                    break
        best = max(lessons, key=lambda change: lessons[change].shift, default=None)
        if not best or lessons[best].shift < screen.yardstick.shift:
            return None
        self._standing.insert(0, suspect := self._suspect(best))
        suspect.crowd = None if screen.summarised else lessons[best].outputs
        return suspect

    def teach(self, suspects: list[Suspect], limit: float) -> None:
        """Call the crowds of those that have had none, if the output is wide."""
        self._screen.limit = self.calls + limit
        for suspect in suspects:
            if suspect.crowd is None and self._screen.wide and not self._screen.summarised:
                with contextlib.suppress(Spent):
                    suspect.crowd = lesson(suspect.change, self._screen).outputs

    def control(self, limit: float) -> bool:
        """Whether nothing moves the output: no extremes, and no crowd of the likeliest pairs or of random ones."""
        space, screen = self._space, self._screen
        screen.limit = screen.calls + limit
        if self.moved or not screen.rules.discover:
            return False
        drawn = filter(space.admits, (space.drawn(self._rng) for _ in range(_LEADERS)))
        changes = [*(suspect.change for suspect in self._shortlist()), *space.newcomer(), *drawn]
        return unmoved(space.controls(changes), screen)

    def leaders(self) -> list[Change]:
        return self._contest.leaders(_LEADERS)

    def confirms(self, change: Change) -> bool:
        """Whether fresh calls leave no doubt that this pair leaks. A sound one is given up early."""
        for n in _CONFIRMING:
            [gap] = self._screen.gaps([change], n)
            if gap.beyond_doubt or not gap.suspicious:
                return gap.beyond_doubt
        return False

    def plan(self, most: int) -> list[tuple[list[Suspect], float]]:
        """The pairs for a turn of a proof, `most` in all: in groups, each with its share of the calls."""
        shortlist = self._shortlist()[:most]
        newcomer = self._newcomer if self._screen.keys_vary and self._newcomer in shortlist else None
        groups = shares(shortlist, newcomer) if shortlist else []
        self._kept = [suspect for group, _ in groups if group is not shortlist for suspect in group]
        return groups

    def _shortlist(self) -> list[Suspect]:
        """In order of need, for a budget that cannot test them all."""
        leaders, standing = list(map(self._suspect, self.leaders())), self._standing
        newcomer = [self._newcomer] if self._newcomer and self._screen.keys_vary else []
        return list(dict.fromkeys([*self._kept, *standing[:1], *leaders[:1], *newcomer, *standing, *leaders]))

    def _suspect(self, change: Change, name: str = "") -> Suspect:
        if change not in self._suspects:
            name = name or f"found {len(self._suspects) - self._named + 1}"
            self._suspects[change] = Suspect(self._screen, change, name)
        return self._suspects[change]

    def _step(self) -> None:
        """The heuristic that is furthest behind its share goes on. One that calls nothing is charged for a pair."""
        heuristic, before = min(self._used, key=self._used.__getitem__), self.calls
        share = {self._screening: 1, self._sweeping: _HURRIED_SHARE * self.hurried}.get(heuristic) or _SIDE_SHARE
        heuristic()
        self._used[heuristic] += max(self.calls - before, 2 * ROUNDS[0]) / share
        self._idle = 0 if self.calls > before else self._idle + 1
        self.finished = self._idle > _MOST_IDLE_STEPS

    def _screening(self) -> None:
        if not self._contest.advance():
            self._contest.enter(itertools.islice(self._proposals, self._batch))

    def _proposed(self) -> Iterator[Change]:
        """A monitor's pairs first. Then, in turn, two edges and a random pair."""
        edges = self._space.edges()
        yield from (suspect.change for suspect in self._standing)
        while True:
            yield from itertools.islice(edges, 2)
            yield self._space.drawn(self._rng)

    def _second_look(self) -> None:
        if self._contest.affords(FINAL):
            self._contest.enter(itertools.islice(self._edges, 1), FINAL)

    def _jumps(self) -> None:
        self._contest.nominate(steps_of(*next(self._paths), self._screen, self._rng))

    def _sweeping(self) -> None:
        if sweep := self._next_sweep():
            for rows in sweep.step(self._screen):
                self._contest.nominate(self._space.relation.around(rows))

    def _next_sweep(self) -> Sweep | None:
        """The one whose pass will have cost it least, so the short ones go first."""
        unfinished = (sweep for sweep in self._sweeps if not sweep.finished)
        return min(unfinished, key=lambda sweep: sweep.done + sweep.left, default=None)
