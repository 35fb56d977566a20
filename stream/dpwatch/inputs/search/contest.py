"""Successive halving: every pair gets a few calls, and the best fifth of each round get four times as many."""

import bisect
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from dpwatch.inputs.change import Change
from dpwatch.inputs.search.screen import Screen

ROUNDS = (4, 16, 64)
"""Outputs a side. Each round draws afresh, so luck in one is not carried on. Past the last, a proof does better."""
FINAL = len(ROUNDS) - 1
_ADVANCING = 5  # one in so many: fewer keeps more slow starters, and screens fewer pairs
_KEPT = 256  # pairs remembered in a round, which bounds the memory
_SIZE_COST = 0.02  # promise that an e-fold of rows must earn, since small pairs are quicker and easier to read


class Entry(NamedTuple):
    change: Change
    promise: float
    round: int


class Contest:
    """Only true pairs get in, whatever is proposed."""

    def __init__(self, screen: Screen) -> None:
        self.plain: list[Entry] = []
        """Pairs that plainly leak, for the caller to take."""
        self._screen = screen
        self._entered = [0] * len(ROUNDS)
        self._ranked: list[list[Entry]] = [[] for _ in ROUNDS]
        self._reached: dict[int, int] = {}  # by a pair's hash, its last round

    @property
    def tried(self) -> int:
        return len(self._reached)

    def enter(self, changes: Iterable[Change], round_: int = 0) -> None:
        """Try those pairs that have not got that far already. A suspicious one goes straight on."""
        new = [change for change in dict.fromkeys(changes) if self._reached.get(hash(change), -1) < round_]
        new = [change for change in new if self._screen.space.admits(change)]
        for change, gap in zip(new, self._screen.gaps(new, ROUNDS[round_]), strict=True):
            self._reached[hash(change)] = round_
            self._entered[round_] += 1
            entry = Entry(change, gap.promise - _SIZE_COST * math.log1p(change.size), round_)
            bisect.insort(self._ranked[round_], entry, key=lambda entry: -entry.promise)
            del self._ranked[round_][_KEPT:]
            if gap.plain if round_ else gap.gross:
                self.plain.append(entry)
            elif gap.suspicious and round_ < FINAL:
                self.enter([change], round_ + 1)

    def nominate(self, changes: Iterable[Change]) -> None:
        """Try pairs that stood out in some other way. Each time that one does, it goes a round further."""
        for change in changes:
            self.enter([change], min(self._reached.get(hash(change), 0) + 1, FINAL))

    def advance(self) -> bool:
        """Give the next round to a pair that has earned it, if any has, and if its calls can be spared."""
        for round_ in reversed(range(FINAL)):
            earned = self._ranked[round_][: self._entered[round_] // _ADVANCING]
            waiting = next((entry for entry in earned if self._reached[hash(entry.change)] == round_), None)
            if waiting and self.affords(round_ + 1):
                self.enter([waiting.change], round_ + 1)
                return True
        return False

    def affords(self, round_: int) -> bool:
        """Whether one pair in that round would leave most of the calls for others."""
        return 2 * ROUNDS[round_] * _ADVANCING < self._screen.left

    def leaders(self, count: int) -> list[Change]:
        """The best, from the final down."""
        ranked = itertools.islice(itertools.chain(*reversed(self._ranked)), len(ROUNDS) * count)
        return list(dict.fromkeys(entry.change for entry in ranked))[:count]
