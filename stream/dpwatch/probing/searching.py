"""A probe for a monitor. With a `domain` it searches between windows, and watches the best pair that it has found."""

import functools
import itertools
import logging
import random
from pathlib import Path

import numpy as np

from dpwatch.config.importing import load_mechanism
from dpwatch.config.pairs import load_inputs, sampler_for
from dpwatch.config.schema import MonitorConfig
from dpwatch.inputs.change import Change
from dpwatch.inputs.describing import described
from dpwatch.inputs.search.caller import OneProcess
from dpwatch.inputs.search.search import UNMOVED, Search
from dpwatch.inputs.slots import SEARCH
from dpwatch.names import label
from dpwatch_probe import Pair, Probe, Sink, Unavailable
from dpwatch_probe.calling.sampler import Unreadable

log = logging.getLogger("dpwatch")

_SEARCH_SHARE = 0.25  # of the calls that a round's windows take
_SEARCH_CALLS = 60_000  # after which a search starts again, since the mechanism may have changed
_TENURE = 20  # rounds for which a pair is watched before a mere leader replaces it: a faint leak needs time
_CONTROL_AFTER, _CONTROL_CALLS = 3000, 8000  # of a search in which nothing has moved the output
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
            timing=monitor.calling.timing,
            ignore=monitor.rules.ignore,
            parts=dict(monitor.rules.parts),
        )
        self._search: Search | None = None
        self._searched = 0
        for pair in loaded.pairs if loaded.space else ():
            self._log(logging.INFO, "watching", pair)
        if (space := loaded.searchable) and SEARCH in monitor.inputs.names:
            caller = OneProcess(sampler_for(monitor, mechanism), np.random.default_rng())
            self._new_search = functools.partial(Search, space, monitor.rules, caller, random.Random(), self._count)
            self._search, self._space = self._new_search(), space
            self._watched = space.watched(monitor.inputs.names)
            self._turns = itertools.cycle(list(self._watched))
            self._share = _SEARCH_SHARE * 2 * monitor.rules.samples * len(loaded.pairs)
            self._allowed, self._rounds_held = 0.0, 0
            self._leaking: str | None = None
            self._controlled: Search | None = None
            self._blind = False

    @property
    def calls(self) -> int:
        return self.probe.calls + self._searched

    @property
    def dropped(self) -> int:
        return self.probe.dropped

    def round(self) -> None:
        self.probe.sample()
        self.search()

    def search(self) -> None:
        """Between rounds, so that a window's pair is fixed before any of its outputs is drawn."""
        if self._search:
            self._allowed = min(self._allowed, self._searched) + self._share
            self._rounds_held += 1
            try:
                if self._search.calls > _SEARCH_CALLS or self._search.finished:
                    self._search = self._new_search()
                if self._searched < self._allowed:
                    self._spend(self._search)
                self._control(self._search)
            except Unavailable:
                pass  # the probe reports that
            except Exception as error:  # the windows must go on
                log.error("%s: the search has stopped: %s", label(self.probe.monitor), error)
                self._search = None

    def _spend(self, search: Search) -> None:
        """Look again at the pair that is leaking, or else at each in turn. The search pauses while one leaks."""
        name = self._leaking or next(self._turns)
        self._note(name if search.confirms(self._watched[name]) else None)
        while not self._leaking and self._searched < self._allowed and not search.finished:
            leak = search.run(self._allowed - self._searched)
            if leak and search.confirms(leak.change):
                self._note(self._watch(leak.change))
        if self._rounds_held >= _TENURE and not self._leaking:
            any(self._watch(change) == SEARCH for change in search.leaders())

    def _control(self, search: Search) -> None:
        """Each search has one control. The monitor then stays blind until some input moves the output."""
        if search is not self._controlled and (search.finished or search.calls > _CONTROL_AFTER):
            self._controlled = search
            self._blind |= search.control(_CONTROL_CALLS)
        if self._blind:
            self._blind, unread = not search.moved, Unreadable(UNMOVED)
            for name, change in self._watched.items():
                self.probe.watch(Pair(name, unread, unread) if self._blind else self._space.pair(name, change))

    def _watch(self, change: Change) -> str | None:
        """Make this the search's pair, unless it is watched already. Returns the name that it is watched under."""
        if SEARCH in self._watched and change not in self._watched.values():
            self._watched[SEARCH], self._rounds_held = change, 0
            pair = self._space.pair(SEARCH, change)
            self.probe.watch(pair)
            self._log(logging.INFO, "now watching", pair)
        return next((name for name, watched in self._watched.items() if watched == change), None)

    def _note(self, leaking: str | None) -> None:
        if leaking and leaking != self._leaking:
            self._log(logging.WARNING, "this seems to leak", self._space.pair(leaking, self._watched[leaking]))
        self._leaking = leaking

    def _count(self, calls: int) -> None:
        self._searched += calls

    def _log(self, level: int, news: str, pair: Pair) -> None:
        log.log(level, "%s: %s. %s", label(self.probe.monitor), news, described(pair, _LOGGED_CHARS))
