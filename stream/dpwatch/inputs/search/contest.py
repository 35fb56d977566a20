"""Successive halving: every pair gets a few calls, and the best fifth of each round get four times as many."""

import bisect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from dpwatch.inputs.change import Change
from dpwatch.inputs.search.screen import Screen

Look: TypeAlias = Callable[[Sequence[Change], int], Iterable[tuple[float, bool]]]
"""From so many outputs a side: each pair's promise, and whether it should go straight on to the next round."""

_ADVANCING = 5  # one in so many: fewer keeps more slow starters, and screens fewer pairs
_KEPT = 256  # pairs remembered in a round, which bounds the memory


class Contest:
    """Only true pairs get in, whatever is proposed. Each round draws afresh, so luck in one is not carried on."""

    def __init__(self, screen: Screen, rounds: Sequence[int], look: Look) -> None:
        self._screen, self._rounds, self._look, self._final = screen, rounds, look, len(rounds) - 1
        self._entered = [0] * len(rounds)
        self._ranked: list[list[tuple[float, Change]]] = [[] for _ in rounds]
        self._reached: dict[int, int] = {}  # by a pair's hash, its last round

    def enter(self, changes: Iterable[Change], round_: int = 0) -> None:
        """Try those pairs that have not got that far already."""
        new = [change for change in dict.fromkeys(changes) if self._reached.get(hash(change), -1) < round_]
        new = [change for change in new if change.size <= self._screen.most_rows and self._screen.space.admits(change)]
        for change, (promise, onward) in zip(new, self._look(new, self._rounds[round_]), strict=True):
            self._reached[hash(change)] = round_
            self._entered[round_] += 1
            bisect.insort(self._ranked[round_], (promise, change), key=lambda entry: -entry[0])
            del self._ranked[round_][_KEPT:]
            if onward and round_ < self._final:
                self.enter([change], round_ + 1)

    def nominate(self, change: Change) -> None:
        """Try a pair that stood out in some other way. Each time that it does, it goes a round further."""
        self.enter([change], min(self._reached.get(hash(change), 0) + 1, self._final))

    def advance(self) -> bool:
        """Give the next round to a pair that has earned it, if any has, and if most calls are then left for others."""
        for round_ in reversed(range(self._final)):
            earned = self._ranked[round_][: self._entered[round_] // _ADVANCING]
            waiting = [each for _, each in earned if self._reached[hash(each)] == round_]
            waiting = [each for each in waiting if each.size <= self._screen.most_rows]
            if waiting and 2 * self._rounds[round_ + 1] * _ADVANCING < self._screen.left:
                self.enter(waiting[:1], round_ + 1)
                return True
        return False

    def leaders(self, count: int) -> list[Change]:
        """The best, from the final down."""
        ranked = itertools.islice(itertools.chain(*reversed(self._ranked)), len(self._rounds) * count)
        return list(dict.fromkeys(change for _, change in ranked))[:count]
