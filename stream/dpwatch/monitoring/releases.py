"""A monitor's part for a job with canaries: releases take the place of windows."""

import math
from typing import TYPE_CHECKING

import msgspec

from dpwatch.evidence.bound import start_weight
from dpwatch.evidence.one_run import telling
from dpwatch.evidence.one_run.ledger import Ledger
from dpwatch.evidence.one_run.planning import releases_needed, tested
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.allowance import EVEN_DEPOSIT, Allowance
from dpwatch.names import label
from dpwatch.outputs.histogram import Histogram
from dpwatch.rules import Rules
from dpwatch_probe.canaries.release import SAME_NOISE, Release, Tally
from dpwatch_probe.repeats import same_noise

if TYPE_CHECKING:
    from dpwatch.monitoring.state import State

# Of a year's deposits, staked on the first few releases: more proves an early fault sooner, and a late one later.
_OPENING_SHARE = 0.5
_RECENT = 3  # releases whose versions count as running
_REMEMBERED = 31  # releases whose marks are kept: a seed may come back each week or month


class Releases(msgspec.Struct):
    """`seen_at`, `versions` and the marks outlive a resolve; everything else starts again with the evidence."""

    ledger: Ledger = msgspec.field(default_factory=Ledger)
    allowance: Allowance = msgspec.field(default_factory=Allowance)
    count: int = 0
    traced: int = 0
    """Those in which some canary left a trace."""
    seen_at: float | None = None
    versions: list[str] = []
    kinds: list[str] = []
    planted: int = 0
    seen: int = 0
    largest: int = 0
    """The canaries behind the latest release's main score."""
    log_odds: bool = False
    """Whether its scores were log odds, which need far fewer canaries."""
    marks: list[int] = []
    earlier_marks: list[list[int]] = []
    same_noise: bool = False
    """Whether the latest release had the noise of an earlier one."""

    def settle(self, release: Release, now: float, rules: Rules) -> None:
        deposit = self.deposit(release.time, rules)
        self.ledger.settle(release.tallies, deposit, start_weight(self.count, rules.horizon), rules)
        self.traced += release.seen > 0
        self.seen_at, self.planted, self.seen = now, release.planted, release.seen
        self.versions = [*self.versions[1 - _RECENT :], label(release.version)]
        self.kinds = list(dict.fromkeys(map(telling.culprits, release.tallies)))
        self.earlier_marks, self.marks = [*self.earlier_marks, self.marks][-_REMEMBERED:], release.marks
        self.same_noise = any(same_noise(release.marks, earlier) for earlier in self.earlier_marks)
        self.largest, self.log_odds = release.largest, any(tally.odds for tally in release.tallies)

    def deposit(self, time: float, rules: Rules) -> float:
        """Count a release of this time, and give its new money."""
        self.count += 1
        if not rules.yearly:
            return 1.0
        return (1 - _OPENING_SHARE) * self.allowance.even_deposit(time, rules.horizon) + _opening(rules, self.count)

    def evidence(self, rules: Rules) -> float:
        """On a log scale: 0 while the wealth is no more than this release's deposit, and 1 at the alarm."""
        odds = odds_to_alarm(rules, max(self.count, 1))
        return math.log(max(self.ledger.wealth * odds * rules.alpha / rules.horizon, 1)) / math.log(odds)

    def blind(self, rules: Rules) -> tuple[str, str] | None:
        """Why the lack of an alarm says nothing, if that is so."""
        if not self.count:
            return "no_window", "no release for this monitor" + " since its evidence started again" * bool(self.seen_at)
        if self.same_noise:
            return "repeating", SAME_NOISE
        if not self.seen:
            return "no_canaries", telling.NO_TRACE
        if all(
            self.traced < releases_needed(claim, self.largest, 0, odds, rules.independent, self.log_odds)
            for claim, odds in tested(rules, odds_to_alarm(rules))
        ):
            return "too_few", telling.too_few(self.largest, self.traced, rules.claim)
        return None

    def restarted(self) -> "Releases":
        return Releases(
            seen_at=self.seen_at, versions=self.versions, marks=self.marks, earlier_marks=self.earlier_marks
        )


def odds_to_alarm(rules: Rules, number: float = 1) -> float:
    """How many times the usual deposit on the release of this number must grow."""
    deposit = (1 - _OPENING_SHARE) * EVEN_DEPOSIT + _opening(rules, number) if rules.yearly else 1
    return rules.horizon / rules.alpha / deposit


def has_counted(state: "State", coins: str) -> bool:
    """Whether a monitor has judged these coins. It remembers its latest thousand sets, through any resolve."""
    return label(f"coins {coins}") in state.repeats.producers


def is_latest(state: "State", release: Release) -> bool:
    """Whether the last release that a monitor judged had these very scores."""
    return state.histogram == histogram(max(release.tallies, key=lambda tally: tally.canaries))


def accusation(tally: Tally, release: Release, number: int, now: float, rules: Rules) -> Alarm:
    proof = telling.proof_by(tally, number, rules, release.version)
    return Alarm(**msgspec.structs.asdict(proof), time=now, histogram=histogram(tally))


def histogram(tally: Tally) -> Histogram:
    """The first side is the canaries that were present."""
    labels = ["no trace"] * any(side[-1] for side in tally.shown)
    counts = [side[: len(side) - 1 + len(labels)] for side in tally.shown]
    title = label(f"{telling.culprits(tally)}: {tally.name}")
    return Histogram(title, tally.edges, labels, counts, [[0] * len(side) for side in counts])


def _opening(rules: Rules, number: float) -> float:
    """Half of it goes on the first release, a sixth on the second, and so on."""
    return _OPENING_SHARE * rules.horizon / (number * (number + 1))
