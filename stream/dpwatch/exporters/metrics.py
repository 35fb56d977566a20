"""The board as Prometheus metrics. Names and labels are public; docs/metrics.md describes them."""

import importlib.metadata
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dpwatch.exporters.board import Board
from dpwatch.limits import MAX_LABEL_CHARS
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.status import Status
from dpwatch.names import label, printable
from dpwatch.verdicts.text import leak, likely_cause

_BY_MONITOR: list[tuple[str, str, Callable[[Status], float | None]]] = [
    ("alarm", "1 from a proved violation until it is resolved.", lambda status: status.alarm is not None),
    ("windows_total", "Windows judged.", attrgetter("windows")),
    ("evidence_ratio", "Evidence as a share of the alarm threshold.", attrgetter("evidence")),
    ("blind", "1 while the lack of an alarm says nothing.", lambda status: status.blind is not None),
    ("float_leak", "1 from a proof that the bits of floats leak.", lambda status: status.float_leak is not None),
    ("claimed", "How much is claimed, in the claim's unit.", attrgetter("rules.claim.amount")),
    ("lower_bound", "A lower confidence bound on what is spent, in the claim's unit.", attrgetter("lower_bound")),
    ("epsilon", "The claimed epsilon.", lambda status: status.rules.claim.keys.get("epsilon")),
    ("delta", "The claimed delta.", lambda status: status.rules.claim.keys.get("delta")),
    ("epsilon_lower", "A lower confidence bound on the epsilon really spent.", attrgetter("epsilon_lower")),
    ("last_window_timestamp_seconds", "When the latest window was filled; 0 for never.", lambda s: s.seen_at or 0),
    ("canaries", "Canaries in a job's latest release.", lambda s: getattr(s.releases, "planted", None)),
    ("canaries_seen", "Those of them that left a trace.", lambda s: getattr(s.releases, "seen", None)),
    ("error_ratio", "Share of the latest window's calls that raised.", attrgetter("error_share")),
    ("windows_without_hit", "Windows in a row that hit no declared event.", attrgetter("windows_unhit")),
    ("small_counts", "1 if counts are too small to trust the paper's detector.", attrgetter("small_counts")),
    ("period", "Which run of `horizon` windows the paper's statistic is in.", attrgetter("period")),
    ("evidence_restarts_total", "Resolves, and changes of claim or panel.", attrgetter("restarts")),
    ("repeated_batches_total", "Batches that came again and were counted once.", attrgetter("repeated")),
    ("dropped_batches_total", "Batches that probes dropped, seen as gaps in seq.", attrgetter("dropped")),
]
_BY_PART = [
    ("part_claimed", "How much is claimed for a part of the output.", "claim.amount"),
    ("part_lower_bound", "A lower confidence bound on what that part spends.", "lower_bound"),
]
_BY_EVENT = {
    "p_hat": "How far the event exceeded the claim in the latest window.",
    "sigma_hat": "The estimated standard deviation of p_hat.",
    "statistic": "The paper's detector D, floored at 0.",
    "threshold": "The paper's threshold q, after Bonferroni.",
}
_BY_PROBE: list[tuple[str, str, Callable[[Any], float]]] = [
    ("probe_up", "1 while the mechanism is loaded and its process is running.", attrgetter("up")),
    ("probe_calls_total", "Outputs asked of the mechanism.", attrgetter("calls")),
    ("probe_dropped_batches_total", "Windows lost because the mechanism was unavailable.", attrgetter("dropped")),
    ("probe_restarts_total", "Times that the mechanism's process died or hung.", attrgetter("restarts")),
    ("probe_round_duration_seconds", "How long the latest round of windows took.", attrgetter("last_duration")),
    (
        "probe_busy_seconds",
        "How long the current round has been running; 0 between rounds.",
        lambda probe: time.time() - probe.busy_since if probe.busy_since else 0,
    ),
]


class BoardCollector:
    """Reads the board on each scrape, so a monitor that has left this process leaves its metrics too."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._version = importlib.metadata.version("dpwatch")

    def collect(self) -> Iterator[Metric]:
        yield from self._process()
        if statuses := {label(name): status for name, status in self._board.statuses.copy().items()}:
            yield from self._monitors(statuses)
            yield from _alarms(statuses)
            yield from _events(statuses)
        if probes := {label(name): probe for name, probe in self._board.probes.copy().items()}:
            for name, text, read in _BY_PROBE:
                yield _family(name, text, ["monitor"], (([key], read(probe)) for key, probe in probes.items()))

    def _process(self) -> Iterator[Metric]:
        board = self._board
        yield _family("build_info", "The release of dpwatch.", ["version"], [([self._version], 1)])
        yield _family("ready", "1 while this process is taking batches.", [], [([], board.ready and board.alive)])
        yield _family("config_reload_failed", "1 if SIGHUP found a bad config.", [], [([], board.reload_failed)])
        if board.undelivered is not None:
            yield _family("undelivered_batches_total", "Batches that the sink lost.", [], [([], board.undelivered)])
            return
        yield _family("configured_monitors", "Monitors in the config.", [], [([], len(board.config.monitors))])
        yield _family("waiting_monitors", "Held up by a rollout or a partition.", [], [([], len(board.waiting))])
        yield _family("expired_batches_total", "Messages that Kafka deleted unread.", [], [([], board.expired)])
        rejected = (([reason], count) for reason, count in board.rejected.copy().items())
        yield _family("rejected_batches_total", "Messages that could not be counted.", ["reason"], rejected)
        if lag := [([str(partition)], count) for partition, count in board.lag.copy().items()]:
            yield _family("consumer_lag_messages", "Messages not yet committed.", ["partition"], lag)

    def _monitors(self, statuses: dict[str, Status]) -> Iterator[Metric]:
        for name, text, read in _BY_MONITOR:
            yield _family(name, text, ["monitor"], (([key], read(status)) for key, status in statuses.items()))
        configs = self._board.config.monitors  # a reload may just have removed one
        intervals = (([key], configs[each.name].interval) for key, each in statuses.items() if each.name in configs)
        yield _family("interval_seconds", "The configured time between windows.", ["monitor"], intervals)
        claims = (([key, str(each.rules.claim), each.rules.claim.unit], 1) for key, each in statuses.items())
        yield _family("claim_info", "The claim in words, and its unit.", ["monitor", "claim", "unit"], claims)
        parts = [([key, label(part.name)], part) for key, status in statuses.items() for part in status.parts]
        for name, text, field in _BY_PART if parts else ():
            yield _family(name, text, ["monitor", "part"], ((keys, attrgetter(field)(part)) for keys, part in parts))
        causes = (([key, blind[0]], 1) for key, status in statuses.items() if (blind := status.blind))
        yield _family("blind_info", "Why a monitor is blind.", ["monitor", "cause"], causes)
        versions = (([key, version], 1) for key, status in statuses.items() for version in status.versions)
        yield _family("version_info", "A version seen in recent windows.", ["monitor", "version"], versions)


def _alarms(statuses: dict[str, Status]) -> Iterator[Metric]:
    alarms = {key: status.alarm for key, status in statuses.items() if status.alarm}
    details = (
        ([key, alarm.version, alarm.pair, label(alarm.event), *_account_labels(alarm), *_claim_labels(alarm)], 1)
        for key, alarm in alarms.items()
    )
    names = ["monitor", "version", "pair", "event", "leak", "cause", "cause_end", "epsilon", "delta", "claim", "part"]
    yield _family("alarm_info", "What a latched alarm accuses, and the claim at the time.", names, details)
    times = (([key], alarm.time) for key, alarm in alarms.items())
    yield _family("alarm_timestamp_seconds", "When a latched alarm was raised.", ["monitor"], times)


def _account_labels(alarm: Alarm) -> list[str]:
    """What leaked, and the likely cause, which may take two labels."""
    cause = textwrap.wrap(
        printable(likely_cause(alarm)), MAX_LABEL_CHARS, max_lines=2, placeholder=" …", break_on_hyphens=False
    )
    return [leak(alarm), *cause, "", ""][:3]


def _claim_labels(alarm: Alarm) -> list[str]:
    """`epsilon` and `delta` where they are the whole claim, and else `claim`. Prometheus drops an empty label."""
    claim = alarm.claim
    if alarm.part is not None:
        return ["", "", str(claim), label(alarm.part)]
    if claim.keys.keys() == {"epsilon", "delta"}:
        return [f"{claim.keys['epsilon']:g}", f"{claim.keys['delta']:g}"]
    return ["", "", str(claim)]


def _events(statuses: dict[str, Status]) -> Iterator[Metric]:
    rows = [
        ([key, estimate.pair, estimate.event, estimate.direction], estimate)
        for key, status in statuses.items()
        for estimate in status.estimates
    ]
    for name, text in _BY_EVENT.items():
        samples = ((labels, getattr(estimate, name)) for labels, estimate in rows)
        yield _family(name, text, ["monitor", "pair", "event", "direction"], samples)


def _family(name: str, text: str, labels: list[str], samples: Iterable[tuple[Sequence[str], float | None]]) -> Metric:
    """A sample whose value is None is left out."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"dpwatch_{name}", text, labels=labels)
    for values, number in samples:
        if number is not None:
            family.add_metric(values, float(number))
    return family
