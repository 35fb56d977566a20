"""The engine: one monitor takes messages and latches an alarm. `run`, `consume` and `replay` all feed this."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dpwatch.errors import Rejected
from dpwatch.evidence.bound import start_weight
from dpwatch.evidence.float_bits import FloatBits
from dpwatch.evidence.hint import gaussian_hint
from dpwatch.limits import MAX_INCIDENTS, MAX_PAIRS
from dpwatch.monitoring import releases
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.detectors import DETECTORS, Verdict, pairs_tested
from dpwatch.monitoring.failures import as_guessed
from dpwatch.monitoring.history import Point
from dpwatch.monitoring.incident import Incident
from dpwatch.monitoring.pair_state import PairState
from dpwatch.monitoring.state import State
from dpwatch.names import excerpt, label
from dpwatch.outputs.blind_spots import absent, no_such_part
from dpwatch.outputs.histogram import Histogram
from dpwatch.outputs.messages import Message, Resolve
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Buffer, Outputs, Window, pooled
from dpwatch.rules import Rules
from dpwatch_probe.canaries.release import Release

_HISTOGRAM_EVERY = 32
_FIRST_HINT, _HINT_EVERY = 5, 64  # windows; a look costs as much as judging several
_TEACHING_PART = 4  # a recording shorter than a window teaches with one part in this many, and is bet on with the rest
_PAIR_IDLE_SECONDS = 24 * 3600

_Views: TypeAlias = dict[str | None, tuple[Table, dict[str, Table]]]
"""A window, cut down to each part and whole under None: pooled, and by version where there are several."""


class Monitor:
    """The state after any messages depends on the rules and on their outputs in order, and on nothing else."""

    def __init__(self, name: str, rules: Rules, state: State | None = None) -> None:
        self.name = name
        self.rules = rules
        self.state = state or State(rules.fingerprint)
        self.rules_changed = self.state.fingerprint != rules.fingerprint
        """Whether `state` was built under other rules. Its evidence is then gone; its alarm is not."""
        if self.rules_changed:
            self.state.fingerprint = rules.fingerprint
            self._restart()
        if not rules.bits_apart:
            self.state.float_leak = None

    def observe(
        self, message: Message, now: float | None = None, after_window: Callable[[str], None] | None = None
    ) -> None:
        """Take a message that arrived at `now`, by default its own time. `after_window` is told each window's pair.

        Raises `Rejected`, with nothing changed, for a batch that cannot be counted.
        """
        if isinstance(message, Resolve):
            self.state.repeats.forgotten_until = None  # else a producer with a wrong clock could lock out the rest
            if self.state.repeats.admit(message.producer, message.seq, message.time):
                self.resolve(message.time if now is None else now, message.by, message.reason)
            return
        if isinstance(message, Release) != self.rules.canaries:
            takes = "releases, and this is a batch" if self.rules.canaries else "batches; a release needs `canaries`"
            raise Rejected("unknown_monitor", f"monitor '{label(self.name)}' takes {takes}")
        if isinstance(message, Release):
            if self._judge_release(message, message.time if now is None else now) and after_window:
                after_window("")
            return
        pair, pairs = label(message.pair), self.state.pairs
        if pair not in pairs and pair not in self.rules.pairs and len(pairs) >= MAX_PAIRS:
            raise Rejected("too_many_pairs", f"pair '{pair}' is past the limit of {MAX_PAIRS} pairs for a monitor")
        newcomer = label(message.producer) not in self.state.repeats.producers
        if not self.state.repeats.admit(message.producer, message.seq, message.time):
            self.state.repeated += 1
            return
        if pair not in pairs and message.x:
            pairs[pair] = PairState.empty(self.rules)
        if message.x:
            if newcomer:
                pairs[pair].expect_reuse()
            outputs = Outputs(message.x, message.x_prime).ignoring(self.rules.ignore)
            for window in pairs[pair].buffer.add(label(message.version), outputs, self.rules.samples):
                self._judge(pair, window, message.time, message.time if now is None else now)
                if after_window:
                    after_window(pair)

    def resolve(self, now: float = 0.0, by: str | None = None, reason: str | None = None) -> None:
        """Close the incident, if one is open, and start the evidence again."""
        state = self.state
        if state.alarm:
            state.incidents[-1] = state.incidents[-1].closed(
                state.windows, now, by and label(by), reason and excerpt(reason)
            )
        self._restart()
        state.resolved_at = now

    def finish(self) -> None:
        """The outputs have ended: bet on the windows that are still filling. They do not count as windows."""
        if self.rules.detector != "betting":
            return
        time = max((producer.time for producer in self.state.repeats.producers.values()), default=0.0)
        for pair, own in self.state.pairs.items():
            window, own.buffer = own.buffer.by_version, Buffer()
            if self.rules.discover and not own.evidence.windows:
                cuts = {name: len(outputs) // _TEACHING_PART for name, outputs in window.items()}
                if first := {name: window[name][:cut] for name, cut in cuts.items() if cut}:
                    self._open(self._bet(pair, first, time, time)[1])
                window = {name: window[name][cut:] for name, cut in cuts.items()}
            if window:
                self._open(self._bet(pair, window, time, time)[1])
            own.hint = gaussian_hint(own.evidence.pooled.discovery.features, self.rules.claim)

    def _judge_release(self, release: Release, now: float) -> bool:
        """Settle and decide, unless these coins were judged before."""
        state, rules = self.state, self.rules
        is_new = state.repeats.admit(f"coins {release.coins}", 0, release.time)
        state.failure = release.failure and (release.failure[0], excerpt(release.failure[1]))
        if not is_new:
            state.repeated += 1
            return False
        release = as_guessed(release, state.tallies) if release.failure and not release.tallies else release
        if not release.tallies:
            return False
        state.tallies = release.tallies
        own = state.releases = state.releases or releases.Releases()
        own.settle(release, now, rules)
        state.evidence, state.lower_bound = own.evidence(rules), own.ledger.lower_bound(rules, state.lower_bound)
        state.part_bounds = own.ledger.lower_bounds(rules)
        scored = {tally.part for tally in release.tallies if np.count_nonzero(np.sum(tally.shown, axis=0)) > 1}
        state.scored_parts = [name for name in rules.by_part if name in scored or name in state.scored_parts]
        self._count(own.versions[-1:], now)
        if own.ledger.wealth >= rules.horizon / rules.alpha and state.alarm is None:
            self._open(releases.accusation(own.ledger.richest(release.tallies), release, state.windows, now, rules))
        state.histogram = releases.histogram(max(release.tallies, key=lambda tally: tally.canaries))
        return True

    def _judge(self, pair: str, window: Window, time: float, now: float) -> None:
        state, own = self.state, self.state.pairs[pair]
        table, alarm = self._bet(pair, window, time, now)
        own.windows += 1
        own.seen_at = now
        self._count(list(window), now)
        self._open(alarm)
        if state.histogram is None or state.windows % _HISTOGRAM_EVERY == 0:
            state.histogram = Histogram.of(table)
        if own.evidence.windows % _HINT_EVERY == 0 or own.evidence.windows == _FIRST_HINT:
            own.hint = gaussian_hint(own.evidence.pooled.discovery.features, self.rules.claim)

    def _count(self, versions: list[str], now: float) -> None:
        """Record a window or release that has been judged."""
        state = self.state
        if state.windows == state.windows_at_restart:
            state.started_at = now
        state.windows += 1
        point = Point(state.windows, state.evidence, state.lower_bound, now)
        state.history.add(point, versions, now, replicas=not self.rules.canaries)
        if state.alarm:
            state.incidents[-1] = state.incidents[-1].after(point, versions, state.history.deploys)

    def _open(self, alarm: Alarm | None) -> None:
        """Latch an alarm that the latest window or release raised."""
        if alarm:
            state, first = self.state, self.state.windows_at_restart + 1
            started, latest = (first, state.started_at), (max(state.windows, first), alarm.time)
            state.incidents.append(Incident.opened(alarm, state.history.deploys, started, latest))
            del state.incidents[:-MAX_INCIDENTS]

    def _bet(self, pair: str, window: Window, time: float, now: float) -> tuple[Table, Alarm | None]:
        """Settle, decide, and only then learn. `time` is the batch's own, and `now` when it arrived."""
        own, cuts = self.state.pairs[pair], {version: each.cut(self.rules.by_part) for version, each in window.items()}
        views: _Views = {}
        for part, evidence in own.by_part.items():
            outputs = window if part is None else {version: each[part] for version, each in cuts.items()}
            views[part] = (table := Table(pooled(outputs))), evidence.split(outputs, table)
        table = views[None][0]
        self._settle(own, views, time)
        alarm = self._decide(pair, views, now)
        for part, evidence in own.by_part.items():
            evidence.learn(*views[part], self.rules.of_part(part))
        if self.rules.bits_apart and not self.state.float_leak:
            bits, seen = self.state.float_bits, own.evidence.windows * table.n
            self.state.float_leak = bits.settle(pair, table, self.rules)
            bits.learn(pair, table, seen, own.evidence.pooled.discovery, self.rules)
        return table, alarm

    def _settle(self, own: PairState, views: _Views, time: float) -> None:
        """Add the window's deposits, and pay out the bets that were placed before it."""
        state, rules, table = self.state, self.rules, views[None][0]
        allowed = own.allowance.deposit(time, rules.horizon) if rules.yearly else 1.0
        deposit = allowed / pairs_tested(state.pairs.values(), rules)
        whole = table.n == rules.samples
        bound_deposit = start_weight(state.windows + 1 - state.windows_at_restart, rules.horizon)
        if not whole:  # `finish` places at most two bets for each pair, on the money of the one window to come
            bound_deposit /= 2 * len(state.pairs)
        line = own.evidence.pooled.line(rules) if rules.events and whole else None
        hits, *_ = [
            own.by_part[part].settle(*views[part], share * deposit, share * bound_deposit, rules.of_part(part))
            for part, share in rules.shares.items()
        ]
        own.absent = {part: no_such_part(part, table.summarised) for part in own.parts if absent(views[part][0])}
        if line is not None:
            own.statistics.update(hits, line, rules)
        own.note(table, bool((hits.sum(axis=0) % (2 * table.n)).any()), rules)

    def _decide(self, pair: str, views: _Views, now: float) -> Alarm | None:
        """Bring the evidence and the lower bound up to date, and give the alarm if the detector raises a new one."""
        state, rules, own = self.state, self.rules, self.state.pairs[pair]
        verdict = DETECTORS[rules.detector](own, state.pairs.values(), rules)
        state.evidence = verdict.evidence
        for each in own.evidence.all:
            state.lower_bound = each.bound.value(rules.claim, rules.alpha, state.lower_bound)
        for name, claim in rules.parts:
            for each in own.parts[name].all:
                state.part_bounds[name] = each.bound.value(claim, rules.alpha, state.part_bounds.get(name, 0.0))
        return self._accuse(pair, views, verdict, now) if verdict.alarm and state.alarm is None else None

    def _accuse(self, pair: str, views: _Views, verdict: Verdict, now: float) -> Alarm:
        window = self.state.pairs[pair].windows + 1
        part, by_version = max(self.state.pairs[pair].by_part.items(), key=lambda each: each[1].wealth)
        version, rules, (table, versions) = by_version.suspect(), self.rules.of_part(part), views[part]
        evidence, own = by_version.pooled, by_version.versions[version].own
        if verdict.culprit:
            finding = evidence.declared_finding(table, *verdict.culprit, rules)
        else:
            if own and version in versions and own.wealth > evidence.wealth / 10:
                evidence, table = own, versions[version]
            finding = evidence.finding(table, rules)
        return Alarm.of(finding, table, rules, pair=pair, version=version, window=window, time=now, part=part)

    def _restart(self) -> None:
        """Drop the evidence and the filling windows, and forget pairs that have gone quiet."""
        state = self.state
        latest = max((own.seen_at for own in state.pairs.values()), default=0.0)
        state.pairs = {
            pair: PairState.empty(self.rules, own.windows, own.seen_at)
            for pair, own in state.pairs.items()
            if own.windows and latest - own.seen_at <= _PAIR_IDLE_SECONDS
        }
        state.releases = state.releases.restarted() if state.releases and self.rules.canaries else None
        state.tallies = []
        state.restarts += 1
        state.windows_at_restart, state.started_at, state.resolved_at = state.windows, None, None
        state.evidence = state.lower_bound = 0.0
        state.part_bounds, state.scored_parts = {}, []
        state.histogram, state.float_bits, state.float_leak = None, FloatBits(), None
