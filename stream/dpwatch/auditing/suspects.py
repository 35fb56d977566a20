"""The pairs of a domain that a proof is tried on, and which of them deserve most of its calls."""

from typing import Any

from dpwatch.inputs.change import Change
from dpwatch.inputs.search.readings import Readings, read, stacked
from dpwatch.inputs.search.screen import Screen
from dpwatch.inputs.search.yardstick import Gap
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.sampler import Pair

_MOST_NUMBERS = 100_000  # kept from a side of a pair, to rank it by


class Suspect:
    """A source of fresh outputs for the audit, which remembers the ones that it has handed over."""

    def __init__(self, screen: Screen, change: Change, name: str) -> None:
        self.pair: Pair = screen.space.pair(name, change)
        self.change = change
        self.calls = 0
        self.first_error: str | None = None
        self._screen, self._sampler = screen, screen.sampler(self.pair, change.x, change.x_prime)
        self._seen: list[list[Readings]] = []
        self._room = _MOST_NUMBERS

    @property
    def most_calls_per_pair(self) -> int:
        return self._sampler.most_calls_per_pair

    def draw(self, n: int) -> tuple[Any, Any]:
        sides = self._sampler.draw(n)
        self.calls, self.first_error = self._sampler.calls, self._sampler.first_error
        if self._room > 0:
            self._seen.append(read([Outputs(*sides)], self._screen.rules))
            self._room -= self._seen[-1][0].matrix.size
        return sides

    def gap(self) -> Gap | None:
        if sum(len(x.matrix) for x, _ in self._seen) < 2:
            return None
        x, x_prime = map(stacked, zip(*self._seen, strict=True))
        self._seen = [[x, x_prime]]
        return self._screen.yardstick.gap(x, x_prime)


def favourites(suspects: list[Suspect]) -> list[Suspect]:
    """The one whose outputs surely move furthest; and any that beats it in some event, or in what only one side shows.

    Many pairs of a domain spend about the same, and a faint leak is proved only if one of them gets the calls.
    """
    gaps = {suspect: gap for suspect in suspects if (gap := suspect.gap())}
    if not gaps:
        return suspects
    furthest = max(gaps, key=lambda suspect: gaps[suspect].least_shift)
    costliest = max(gaps, key=lambda suspect: gaps[suspect].least_spent)
    oddest = max(gaps, key=lambda suspect: gaps[suspect].one_sided)
    chosen = [furthest]
    if gaps[costliest].least_spent >= max(gaps[furthest].least_spent + 0.1, 1):
        chosen.append(costliest)
    if gaps[oddest].one_sided > 0:
        chosen.append(oddest)
    return list(dict.fromkeys(chosen))
