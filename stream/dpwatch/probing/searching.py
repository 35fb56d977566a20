"""A probe for a monitor. With a `domain` it searches between windows, and watches the best pair that it has found."""

import logging
import random
from pathlib import Path

import numpy as np

from dpwatch.config.importing import load_mechanism
from dpwatch.config.pairs import load_inputs, sampler_for
from dpwatch.config.schema import MonitorConfig
from dpwatch.inputs.change import Change
from dpwatch.inputs.describing import described
from dpwatch.inputs.search.screen import Screen
from dpwatch.inputs.search.search import Search
from dpwatch.inputs.slots import SEARCH
from dpwatch.names import label
from dpwatch_probe import Pair, Probe, Sink, Unavailable

log = logging.getLogger("dpwatch")

_SEARCH_SHARE = 0.25  # of the calls that a round's windows take
_SEARCH_CALLS = 60_000  # after which a search starts again, since the mechanism may have changed
_TENURE = 20  # rounds for which a pair is watched before a mere leader replaces it: a faint leak needs time
_RECHECK = 16, 64  # outputs a side, to see whether a watched pair plainly leaks
_CONFIRM = 64, 400  # and to make sure of it, before it is logged and the search pauses
_LOGGED_CHARS = 4000


class MonitorProbe:
    """The inputs of a generated pair are logged here, and go nowhere else."""

    def __init__(self, monitor: MonitorConfig, folder: Path, sink: Sink) -> None:
        mechanism = load_mechanism(monitor, folder)
        loaded = load_inputs(monitor, folder)
        self.probe = Probe(
            monitor.name,
            mechanism,
            sink=sink,
            pairs=loaded.pairs,
            version=monitor.version,
            samples=monitor.rules.samples,
            interval=monitor.interval,
            cpu_share=1.0,
            vectorised=monitor.calling.vectorised,
            ignore=monitor.rules.ignore,
        )
        self._screen: Screen | None = None
        self._spent = 0  # by a search that has stopped
        for pair in loaded.pairs if loaded.space else ():
            self._log(logging.INFO, "watching", pair)
        if (space := loaded.searchable) and SEARCH in monitor.inputs.names:
            self._screen = Screen(space, monitor.rules, sampler_for(monitor, mechanism), np.random.default_rng())
            self._watched = space.watched(monitor.inputs.names)
            self._share = _SEARCH_SHARE * 2 * monitor.rules.samples * len(loaded.pairs)
            self._search, self._began = Search(self._screen, random.Random()), 0
            self._allowed, self._rounds_held = 0.0, 0
            self._leaking: set[str] = set()

    @property
    def calls(self) -> int:
        return self.probe.calls + (self._screen.calls if self._screen else self._spent)

    def search(self) -> None:
        """Between rounds, so that a window's pair is fixed before any of its outputs is drawn."""
        if self._screen:
            self._allowed = min(self._allowed, self._screen.calls) + self._share
            self._rounds_held += 1
            try:
                self._spend(self._screen)
            except Unavailable:
                pass  # the probe reports that
            except Exception as error:  # the windows must go on
                log.error("%s: the search has stopped: %s", label(self.probe.monitor), error)
                self._spent, self._screen = self._screen.calls, None

    def _spend(self, screen: Screen) -> None:
        if screen.calls < self._allowed:
            self._recheck(screen)
        if screen.calls - self._began > _SEARCH_CALLS or self._search.exhausted:
            self._search, self._began = Search(screen, random.Random()), screen.calls
        while screen.calls < self._allowed and not self._leaking and not self._search.exhausted:
            if (change := self._search.step()) and _leaks(screen, change) and self._watch(screen, change):
                self._note(screen, SEARCH, leaking=True)
        if self._rounds_held >= _TENURE and not self._leaking:
            any(self._watch(screen, change) for change in self._search.contest.leaders(2))

    def _recheck(self, screen: Screen) -> None:
        """The pair that is leaking, or else each in turn."""
        names = sorted(self._leaking or self._watched)
        name = names[self._rounds_held % len(names)]
        change = self._watched[name]
        plain = any(screen.gap(change, n).plain for n in _RECHECK)
        self._note(screen, name, plain and (name in self._leaking or _leaks(screen, change)))

    def _note(self, screen: Screen, name: str, leaking: bool) -> None:
        if leaking and name not in self._leaking:
            self._log(logging.WARNING, "this seems to leak", screen.space.pair(name, self._watched[name]))
        self._leaking = {name} if leaking else set()

    def _watch(self, screen: Screen, change: Change) -> bool:
        """Says whether the search's pair is now this one."""
        if SEARCH in self._watched and change not in self._watched.values():
            self._watched[SEARCH], self._rounds_held = change, 0
            pair = screen.space.pair(SEARCH, change)
            self.probe.watch(pair)
            self._log(logging.INFO, "now watching", pair)
        return self._watched.get(SEARCH) == change

    def _log(self, level: int, news: str, pair: Pair) -> None:
        log.log(level, "%s: %s. %s", label(self.probe.monitor), news, described(pair, _LOGGED_CHARS))


def _leaks(screen: Screen, change: Change) -> bool:
    return any(screen.gap(change, n).beyond_doubt for n in _CONFIRM)
