"""The pairs that a proof is tried on, and how its calls are shared among them."""

import functools

from dpwatch.inputs.change import Change
from dpwatch.inputs.search.caller import Source
from dpwatch.inputs.search.readings import Readings, read, stacked
from dpwatch.inputs.search.screen import Screen
from dpwatch.inputs.search.yardstick import Gap
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.sampler import Sides

_MOST_NUMBERS = 100_000  # kept from a side of a pair to rank it by: more ranks better, and slows the proof
_RIVALS_SHARE = 0.2  # of a proof's calls, for the whole shortlist, in case the favourite is the wrong one
_NEWCOMER_SHARE = 0.4  # for a person in groups of their own, whose leak shows in none of the first hundreds of calls


class Suspect:
    """A source of fresh outputs for a proof, which remembers the ones that it has handed over."""

    def __init__(self, screen: Screen, change: Change, name: str) -> None:
        self.pair, self.change = screen.space.pair(name, change), change
        self.calls = 0
        self.first_error: str | None = None
        self.crowd: Outputs | None = None
        """Outputs on its crowd, once that has been called. They teach the proof where to look."""
        self._screen = screen
        self._seen: list[list[Readings]] = []
        self._gap: Gap | None = None
        self._full = False

    @functools.cached_property
    def _source(self) -> Source:
        """A summary is made where the mechanism is called, so its crowd is called there."""
        screen, change = self._screen, self.change
        crowd = screen.space.crowd(change) if screen.summarised else None
        return screen.source(self.pair, change.x, change.x_prime, *([crowd.x_prime] if crowd else []))

    @property
    def most_calls_per_pair(self) -> int:
        return self._source.most_calls_per_pair

    def draw(self, n: int) -> Sides:
        sides = self._source.draw(n)
        self.calls, self.first_error = self._source.calls, self._source.first_error
        if not self._full:
            self._seen.append(read([Outputs(*sides)], self._screen.rules))
            self._full = sum(x.matrix.size for x, _ in self._seen) > _MOST_NUMBERS
        return sides

    def gap(self) -> Gap | None:
        """One that is one-sided makes room for new outputs, so that it stays so only while they agree."""
        if len(self._seen) > 1:
            x, x_prime = map(stacked, zip(*self._seen, strict=True))
            self._gap, self._seen = self._screen.yardstick.gap(x, x_prime), [[x, x_prime]]
            if self._full and self._gap.one_sided > 0:
                later = [side._replace(matrix=side.matrix[len(side.matrix) // 2 :]) for side in (x, x_prime)]
                self._seen, self._full = [later], False
        return self._gap


def one_sided(suspects: list[Suspect]) -> Suspect | None:
    """The one with most outputs that have a key, a shape or an error which its other side has never shown."""
    excess = {suspect: gap.one_sided for suspect in suspects if (gap := suspect.gap()) and gap.one_sided > 0}
    return max(excess, key=excess.__getitem__, default=None)


def shares(
    shortlist: list[Suspect], newcomer: Suspect | None, ranked: list[Suspect]
) -> list[tuple[list[Suspect], float]]:
    """Many pairs of a domain spend about the same, and a faint leak is proved only if one of them gets the calls."""
    rivals, rest = (shortlist, _RIVALS_SHARE), 1 - _RIVALS_SHARE
    if odd := one_sided(shortlist):
        return [([odd], rest), rivals]
    favourites = list(dict.fromkeys([*ranked, *_favourites(shortlist)]))
    if newcomer:
        return [([newcomer], _NEWCOMER_SHARE), rivals, (favourites, rest - _NEWCOMER_SHARE)]
    return [rivals, (favourites, rest)]


def _favourites(suspects: list[Suspect]) -> list[Suspect]:
    """The one whose outputs surely move furthest, and the one that is furthest over the claim in some event."""
    gaps = {suspect: gap for suspect in suspects if (gap := suspect.gap())}
    if not gaps:
        return suspects
    furthest = max(gaps, key=lambda suspect: gaps[suspect].least_shift)
    costliest = max(gaps, key=lambda suspect: gaps[suspect].least_spent)
    return [furthest, costliest] if gaps[costliest].plain and costliest is not furthest else [furthest]
