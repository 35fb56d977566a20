"""The search of a domain, which audits and monitors both drive. It only ever names pairs, and proves nothing.

One loop draws pairs, scores them and narrows them. Extremes come first, then random pairs and variants of the best.
A pair is scored by its own outputs and by a crowd's. A choice is narrowed to the value at which the outputs change.
"""

import contextlib
import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence

from dpwatch.inputs.change import Change
from dpwatch.inputs.search import choices
from dpwatch.inputs.search.caller import Caller
from dpwatch.inputs.search.contest import Contest
from dpwatch.inputs.search.crowds import lesson, move_of, unmoved
from dpwatch.inputs.search.narrowing import Sweep, at_jump
from dpwatch.inputs.search.screen import Screen, Spent
from dpwatch.inputs.search.shrinking import shrunk
from dpwatch.inputs.search.suspects import Suspect, one_sided, shares
from dpwatch.inputs.slots import SEARCH
from dpwatch.inputs.space import Space
from dpwatch.rules import Rules

_ROUNDS, _CROWD_ROUNDS = (4, 16, 64), (8, 32, 128)  # outputs a side. Past the last, a proof does better.
_SIZE_COST = 0.02  # promise that an e-fold of rows must earn, since small pairs are quicker and easier to read
_SIDE_SHARE = 0.25  # calls for narrowing, per call on drawn pairs, which find most faults
_HURRIED_SHARE = 24.0  # for a sweep that can finish its pass, since it finds nothing until it reaches its point
_HEAD_START = 60, 400, 600  # calls on drawn pairs before jumps, crowds and sweeps, so that a gross fault costs few
_OPENING = 600  # calls in which jumps have a full share, for the paths between extremes
_SHORTEST_SWEEP = 12  # points: the edges cover fewer
_MOST_IDLE_STEPS = 400  # with nothing new to call, after which the domain has run out of pairs
_LEADERS = 3  # that are offered to a proof: more hedges a wrong ranking, and thins the calls
_CONFIRMING = (*_ROUNDS[1:], 400)  # outputs a side: the last makes sure of a leak of about twice the claim
_RANKED, _PLAINLY = 6, 1.15  # of the first pairs, by their crowds: until one moves this many times what it may

UNMOVED = (
    "no input in the domain changes the output in a way that dpwatch can read, so a leak would not show. "
    "If the output is hashed or encoded, return the decoded estimate; if it needs more data, raise `domain.rows`"
)


class Search:
    """The same `rng` and the same outputs give the same pairs. `on_calls` is told the calls of each batch."""

    def __init__(
        self,
        space: Space,
        rules: Rules,
        caller: Caller,
        rng: random.Random,
        on_calls: Callable[[int], None],
        max_seconds: float = math.inf,
    ) -> None:
        self.finished = False
        """It has run out of pairs, or has reached the limit that `run` was given."""
        self.kinds: list[str] = []
        """The kinds of input that it has called the mechanism on, in plain words."""
        self._space, self._rng, self._screen = space, rng, Screen(space, rules, caller, on_calls, max_seconds)
        self._pairs = Contest(self._screen, _ROUNDS, self._look)
        self._crowds = Contest(self._screen, _CROWD_ROUNDS, self._look_at_crowds)
        self._plain: list[tuple[int, Change]] = []  # with the outputs a side that showed the leak
        self._batch, self._mixtures = math.ceil(caller.width / (2 * _ROUNDS[0])), choices.mixtures(space, rng)
        self._proposals = {contest: self._proposed(contest) for contest in (self._pairs, self._crowds)}
        sweeps = [Sweep(path, 2) for path in choices.amounts(space)]
        sweeps += itertools.starmap(Sweep, choices.values(space.domain, rng))
        self._sweeps = [sweep for sweep in sweeps if sweep.points >= _SHORTEST_SWEEP]
        steps = self._draw_pair, self._jump, self._draw_crowd, self._sweep
        self._used = dict[Callable[[], str], float](zip(steps, (0, *_HEAD_START), strict=True))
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
    def moved(self) -> bool:
        """Whether the outputs on some two inputs have surely differed, in the search or in a proof."""
        return self._screen.yardstick.moved

    @property
    def hurried(self) -> bool:
        """Whether a sweep is under way, and has the calls to finish its pass or is past its middle."""
        sweep = self._next_sweep()
        return sweep is not None and sweep.left < max(self._screen.left, sweep.points / 2)

    @property
    def one_sided(self) -> bool:
        """Whether the proof's outputs on some pair look like a leak in δ, which takes many calls to prove."""
        return one_sided(self._shortlist()) is not None

    def run(self, calls: float, limit: float = math.inf) -> Suspect | None:
        """Spend about `calls`, and never more than `limit`. Stops at a pair that plainly leaks, and makes it small."""
        screen, plain, end = self._screen, self._plain, self.calls + calls
        screen.limit = screen.calls + limit
        try:
            while screen.calls < end and not plain and not self.finished:
                self._step()
        except Spent:
            self.finished = True
        if not plain:
            return None
        n, change = min(plain, key=lambda entry: (entry[0], entry[1].size))
        plain.clear()
        leak = self._suspect(shrunk(change, screen, n))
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
        return self._pairs.leaders(_LEADERS)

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
        ranked = [suspect for suspect in shortlist if suspect.change in self._crowds.leaders(1)]
        groups = shares(shortlist, newcomer, ranked) if shortlist else []
        self._kept = [suspect for group, _ in groups if group is not shortlist for suspect in group]
        return groups

    def _shortlist(self) -> list[Suspect]:
        """In order of need, for a budget that cannot test them all."""
        leaders, standing = list(map(self._suspect, self.leaders())), self._standing
        newcomer = [self._newcomer] if self._newcomer and self._screen.keys_vary else []
        leaders[1:1] = map(self._suspect, self._crowds.leaders(2))
        needed = dict.fromkeys([*self._kept, *standing[:1], *leaders[:1], *newcomer, *standing, *leaders])
        return [suspect for suspect in needed if suspect.change.size <= self._screen.most_rows] or list(needed)

    def _suspect(self, change: Change, name: str = "") -> Suspect:
        if change not in self._suspects:
            name = name or f"found {len(self._suspects) - self._named + 1}"
            self._suspects[change] = Suspect(self._screen, change, name)
        return self._suspects[change]

    def _step(self) -> None:
        """The step that is furthest behind its share is taken. One that calls nothing is charged for a pair."""
        step, before = min(self._used, key=self._used.__getitem__), self.calls
        share = {self._jump: before < _OPENING, self._sweep: _HURRIED_SHARE * self.hurried}.get(step, 1)
        if (kind := step()) not in self.kinds and self.calls > before:
            self.kinds.append(kind)
        self._used[step] += max(self.calls - before, 2 * _ROUNDS[0]) / (share or _SIDE_SHARE)
        self._idle = 0 if self.calls > before else self._idle + 1
        self.finished = self._idle > _MOST_IDLE_STEPS

    def _draw_pair(self) -> str:
        if not self._pairs.advance():
            self._pairs.enter(itertools.islice(self._proposals[self._pairs], self._batch))
        return "extreme and random pairs"

    def _draw_crowd(self) -> str:
        if not self._crowds.advance():
            self._crowds.enter(itertools.islice(self._proposals[self._crowds], 1))
        return "the pairs that move the output most"

    def _jump(self) -> str:
        for change in at_jump(*next(self._mixtures), self._screen, self._rng):
            if not self._plain:
                self._pairs.nominate(change)
        return "inputs between the extremes, for a jump"

    def _sweep(self) -> str:
        for change in sweep.step(self._screen) if (sweep := self._next_sweep()) else ():
            if not self._plain:
                self._pairs.nominate(change)
        return "values or sizes one by one"

    def _next_sweep(self) -> Sweep | None:
        """The one whose pass will have cost it least, so the short ones go first."""
        return min((each for each in self._sweeps if each.left), key=lambda each: each.done + each.left, default=None)

    def _proposed(self, contest: Contest) -> Iterator[Change]:
        """A monitor's pairs first. Then, in turn, edges, opposites, a random pair and a variant of one of the best."""
        space, rng, edges = self._space, self._rng, self._space.edges()
        yield from (suspect.change for suspect in [*self._standing, *filter(None, [self._newcomer])])
        while True:
            faint = contest is self._crowds  # where an edge has a faint leak, the first few edges have it too
            yield from itertools.islice(edges, 1 if faint else 3)
            yield from (choices.opposed(space, rng) for _ in range(3 if faint else 1))
            yield space.drawn(rng)
            if best := contest.leaders(_LEADERS):
                yield choices.redrawn(space, rng.choice(best), rng)

    def _look(self, changes: Sequence[Change], n: int) -> Iterator[tuple[float, bool]]:
        for change, gap in zip(changes, self._screen.gaps(changes, n), strict=True):
            if plain := gap.plain if n > _ROUNDS[0] else gap.gross:
                self._plain.append((_ROUNDS[0] if gap.gross else n, change))
            yield gap.promise - _SIZE_COST * math.log1p(change.size), gap.suspicious and not plain

    def _look_at_crowds(self, changes: Sequence[Change], n: int) -> list[tuple[float, bool]]:
        return [(move_of(change, n, self._screen), False) for change in changes]
