"""What a monitor shows the world: a frozen copy that other threads may read."""

import copy
from typing import Self

import msgspec

from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG, Counts
from dpwatch.evidence.one_run import planning
from dpwatch.evidence.paper.threshold import q
from dpwatch.evidence.reach import NEARLY_ALL, largest_difference, out_of_reach, reach
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.detectors import level
from dpwatch.monitoring.history import Deploy, Point
from dpwatch.monitoring.incident import Incident
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.pair_state import PairState
from dpwatch.monitoring.releases import Releases, odds_to_alarm
from dpwatch.names import label
from dpwatch.outputs.histogram import Histogram
from dpwatch.rules import DIRECTIONS, Rules
from dpwatch.verdicts.verdict import Part, Verdict

BLIND_CAUSES = ("no_window", "repeating", "stopped", "raising", "unreadable", "untested", "too_few", "no_canaries")
_EARLY = ("no_window", "untested", "too_few")  # causes that more windows remove
_WARMING = 10  # windows, as many as the alerts give a new monitor
_SILENT = "no number of the part '{}' follows a canary; check its name, and `canaries.over`"


class Estimate(msgspec.Struct, frozen=True, gc=False):
    """The paper's statistics for one pair, declared event and direction, after the pair's latest window."""

    pair: str
    event: str
    direction: str
    p_hat: float
    sigma_hat: float
    statistic: float
    threshold: float


class Status(msgspec.Struct, frozen=True, kw_only=True):
    """docs/metrics.md describes the metric that each field becomes."""

    name: str
    rules: Rules
    alarm: Alarm | None
    windows: int
    pending: int
    evidence: float
    lower_bound: float
    """What is really spent, at least, in the claim's unit."""
    parts: tuple[Part, ...] = ()
    seen_at: float | None
    pairs: tuple[str, ...]
    """Those that have been judged."""
    tested: int
    """Outputs a side that were bet on, for the pair with most."""
    least_tested: int
    """The same for the pair with fewest, of those that the config lists if it lists any."""
    declared: tuple[Counts, ...]
    """The declared events' counts, for each pair."""
    features: tuple[BinnedFeature, ...]
    """The discovered ones, of all pairs."""
    error_share: float
    error: str | None
    unread: str | None
    reused_noise: tuple[str, str] | None
    windows_unhit: int
    never_hit: bool
    unreadable: bool
    small_counts: bool
    period: int
    restarts: int
    repeated: int
    dropped: int
    versions: list[str]
    estimates: list[Estimate]
    points: tuple[Point, ...]
    deploys: tuple[Deploy, ...]
    histogram: Histogram | None
    windows_at_restart: int
    hint: str | None
    incidents: tuple[Incident, ...] = ()
    """Oldest first. The last is open while there is an `alarm`."""
    resolved_at: float | None = None
    """When it was resolved, with or without an incident, if that is where `counted` starts."""
    running: str | None = None
    """The version in the latest window or release."""
    float_leak: str | None = None
    failure: tuple[str, str] | None = None
    releases: Releases | None = None
    """For a monitor with canaries. Its ledger is not for other threads to read."""

    @property
    def step(self) -> str:
        """What `windows` counts."""
        return "release" if self.rules.canaries else "window"

    @property
    def counted(self) -> int:
        """The windows or releases since the last resolve or changed claim: those that the verdict is about."""
        return self.windows - self.windows_at_restart

    @property
    def warming(self) -> bool:
        """Whether it has no verdict only because it was just resolved. That is not being `blind`."""
        if self.resolved_at is None or self.counted >= (1 if self.rules.canaries else _WARMING):
            return False
        return (self._doubt or ("",))[0] in _EARLY

    @property
    def epsilon_lower(self) -> float | None:
        """The bound, if the claim is stated as (ε, δ)."""
        return self.lower_bound if "epsilon" in self.rules.claim.keys else None

    @property
    def untested(self) -> tuple[str | None, ...]:
        """As in a verdict."""
        rules = self.rules
        if own := self.releases:
            return tuple(
                part
                for part, (claim, odds) in zip(rules.shares, planning.tested(rules, odds_to_alarm(rules)), strict=True)
                if own.traced < planning.releases_needed(claim, own.largest, 0, odds, rules.independent, own.log_odds)
            )
        return out_of_reach(rules, self.tested, rules.horizon / rules.alpha) if rules.detector == "betting" else ()

    def verdict(self, problem: str | None = None) -> Verdict:
        """`problem` is why the lack of an alarm says nothing, if that is so. A pass takes a few milliseconds."""
        rules, difference, within, notes = self.rules, None, None, []
        if self.warming and not (problem or self.alarm):
            problem = "its evidence has just started again, after a resolve"
        passed = not self.alarm and not problem
        if passed and (own := self.releases):
            odds = odds_to_alarm(rules)
            within = planning.reach(rules.claim, max(own.largest, 1), own.traced, odds, rules.independent)
            notes.append(f"{own.seen:,} of the latest release's {own.planted:,} canaries left a trace.")
            if self.evidence >= 0.01:
                notes.append(f"The evidence is {min(self.evidence, 0.99):.0%} of the way to an alarm.")
        elif passed and (difference := largest_difference(self.features, self.declared, rules)):
            within = reach(rules, self.least_tested, rules.horizon / rules.alpha / rules.shares[None], self.declared)
        return Verdict(
            claimed=rules.claim,
            proof=self.alarm,
            problem=problem,
            windows=self.windows if self.alarm else self.counted,
            canaries=rules.canaries,
            pairs=self.pairs,
            lower_bound=self.lower_bound,
            parts=self.parts,
            untested=self.untested if passed else (),
            difference=difference,
            reach=within,
            declared_only=not rules.discover,
            float_leak=self.float_leak,
            warnings=self.caveats,
            notes=tuple(notes),
        )

    @property
    def blind(self) -> tuple[str, str] | None:
        """Why the lack of an alarm says nothing, if that is so: a word from `BLIND_CAUSES`, and a clause."""
        return None if self.warming else self._doubt

    @property
    def _doubt(self) -> tuple[str, str] | None:
        rules = self.rules
        if self.releases and self.unread and not self.releases.blind(rules):
            return "unreadable", self.unread
        if self.releases:
            return self.failure or self.releases.blind(rules)
        if not self.pairs:
            arrived = f"only {self.pending:,} outputs a side, and a window takes {rules.samples:,} (`samples`)"
            return "no_window", arrived if self.pending else "no batch for this monitor"
        if self.error_share >= NEARLY_ALL:
            share = "every call" if self.error_share == 1 else f"{self.error_share:.1%} of the calls"
            return "raising", f"{share} in the latest window raised an exception" + f" ({self.error})" * bool(
                self.error
            )
        if self.unread:
            return "unreadable", self.unread
        if self.reused_noise:
            return self.reused_noise
        if self.unreadable:
            return "unreadable", "no output has the number that the declared events look at; check `at` and `of`"
        if not self.tested:
            return "untested", "the outputs so far only taught discovery what to look for, and none was bet on"
        if rules.detector == "betting" and len(self.untested) > len(rules.parts):
            return (
                "too_few",
                f"{self.tested:,} outputs a side are too few to show even a total leak against {rules.claim}",
            )
        return None

    @property
    def blindness(self) -> str | None:
        return self.blind[1] if self.blind else None

    @property
    def warnings(self) -> dict[str, str]:
        """What weakens the verdict of a monitor that has had a window, by its kind."""
        if blind := self.blind:
            return {} if blind[0] in ("no_window", "untested") else dict([blind])
        said = {
            "unhit": self.never_hit
            and "no declared event has been hit, unless by all outputs, so a leak could pass unseen",
            "small": self.small_counts
            and 'counts are too small for this detector, which may alarm falsely; use "betting"',
            "hint": self.hint,
        }
        return {kind: words for kind, words in said.items() if words}

    @property
    def caveats(self) -> tuple[str, ...]:
        """The warnings to show beside a verdict, which itself says why a monitor is blind."""
        return () if self.blind else tuple(self.warnings.values())

    @classmethod
    def of(cls, monitor: Monitor) -> Self:
        state, rules = monitor.state, monitor.rules
        judged = [own for own in state.pairs.values() if own.evidence.windows]
        listed = [own for pair, own in state.pairs.items() if own.evidence.windows and pair in rules.pairs]
        # Discovery always has something to look at, so only a monitor without it can have a blind panel.
        panels = [] if rules.discover else judged
        latest = max(judged, key=lambda own: own.seen_at, default=None)
        status = cls(
            name=monitor.name,
            rules=rules,
            alarm=state.alarm,
            windows=state.windows,
            pending=sum(own.buffer.size for own in state.pairs.values()),
            evidence=state.evidence,
            lower_bound=state.lower_bound,
            parts=tuple(Part(name, claim, state.part_bounds.get(name, 0.0)) for name, claim in rules.parts),
            seen_at=_seen_at(monitor),
            pairs=tuple(pair for pair, own in state.pairs.items() if own.evidence.windows),
            tested=max((own.tested for own in judged), default=0),
            least_tested=min((own.tested for own in listed or judged), default=0),
            declared=tuple(copy.copy(own.evidence.pooled.declared) for own in judged),
            features=tuple(
                msgspec.structs.replace(each, counts=copy.copy(each.counts))
                for own in judged
                for each in own.evidence.pooled.discovery.features
            ),
            error=next((own.error for own in judged if own.error), None),
            unread=judged[0].unread if judged and all(own.unread for own in judged) else _absent(judged),
            reused_noise=next(filter(None, (own.reused_noise.cause for own in judged)), None),
            error_share=min((own.error_share for own in judged), default=0.0),
            windows_unhit=min((own.evidence.windows - own.last_hit for own in panels), default=0),
            never_hit=bool(panels) and not any(own.last_hit for own in panels),
            unreadable=bool(panels) and not any(own.readable for own in panels),
            small_counts=rules.detector != "betting" and any(_small_counts(own, rules) for own in judged),
            period=max((own.statistics.period(rules) for own in judged), default=1),
            restarts=state.restarts,
            repeated=state.repeated,
            dropped=state.repeats.skipped,
            points=tuple(state.history.points),
            deploys=tuple(state.history.deploys),
            histogram=state.histogram,
            windows_at_restart=state.windows_at_restart,
            incidents=tuple(state.incidents),
            resolved_at=state.resolved_at,
            running=_latest_version(latest, state.history.deploys),
            hint=None if state.alarm else next((own.hint for own in judged if own.hint), None),
            float_leak=state.float_leak,
            failure=state.failure,
            versions=_running(latest) if latest else [],
            estimates=[estimate for pair in state.pairs for estimate in estimates(monitor, pair)],
        )
        if not rules.canaries:
            return status
        own = msgspec.structs.replace(state.releases or Releases())
        silent = (_SILENT.format(label(name)) for name in rules.by_part if name not in state.scored_parts)
        running = list(dict.fromkeys(own.versions))
        return msgspec.structs.replace(
            status,
            releases=own,
            seen_at=own.seen_at,
            versions=running,
            running=own.versions[-1] if own.versions else None,
            pairs=tuple(own.kinds),
            unread=next(silent, None),
        )


def estimates(monitor: Monitor, pair: str) -> list[Estimate]:
    """One pair's estimates, by event and then direction."""
    rules, statistics = monitor.rules, monitor.state.pairs[pair].statistics
    if not statistics.windows:
        return []
    threshold = q(level(monitor.state.pairs.values(), rules), rules.beta)
    p, sigma, d = (array.T.tolist() for array in (statistics.p_hat, statistics.sigma_hat, statistics.d_hat(rules)))
    return [
        Estimate(pair, title, direction, p[column][side], sigma[column][side], d[column][side], threshold)
        for column, title in enumerate(rules.titles)
        for side, direction in enumerate(DIRECTIONS[: rules.directions])
    ]


def _seen_at(monitor: Monitor) -> float | None:
    """The latest window of the monitor, or of the stalest pair that the config names and that has ever had one."""
    pairs = {pair: own for pair, own in monitor.state.pairs.items() if own.windows}
    named = [pairs[pair].seen_at for pair in monitor.rules.pairs if pair in pairs]
    return min(named) if len(named) > 1 else max((own.seen_at for own in pairs.values()), default=None)


def _absent(judged: list[PairState]) -> str | None:
    """About a part that no pair's latest window had."""
    causes = (
        cause for own in judged[:1] for part, cause in own.absent.items() if all(part in each.absent for each in judged)
    )
    return next(causes, None)


def _running(own: PairState) -> list[str]:
    """The versions in a pair's last few windows."""
    return [name for name, version in own.evidence.versions.items() if own.evidence.windows - version.last < 20]


def _latest_version(own: PairState | None, deploys: list[Deploy]) -> str | None:
    """That of the latest deploy, unless the latest window was without it."""
    deployed, versions = deploys[-1].version if deploys else None, own.evidence.versions if own else {}
    return max(versions, key=lambda name: (versions[name].last, name == deployed), default=deployed)


def _small_counts(own: PairState, rules: Rules) -> bool:
    """With m hits a window on the rarer side z is biased by about 1 / (2√m), which adds up unless m > horizon."""
    past = own.evidence.pooled.declared
    often, seldom, n = (array[LONG] for array in past.sides(rules))
    near_boundary = often > seldom * rules.claim.tangent(*past.rates(LONG, rules)).k / 2
    return bool((near_boundary & (seldom * rules.samples < min(rules.horizon, rules.samples / 4) * n)).any())
