"""The saved report: what needs attention, then the most urgent monitors in full."""

import collections
import time
from collections.abc import Sequence

from dpwatch.config.config_file import Config
from dpwatch.config.pairs import load_inputs
from dpwatch.errors import DpwatchError
from dpwatch.inputs.describing import inputs
from dpwatch.monitoring.status import Status
from dpwatch.report.detail import section
from dpwatch.report.rendering import render
from dpwatch.report.standing import recorded, running

_MOST_CHARTED = 20
_MOST_LISTED = 8


def page(config: Config, statuses: Sequence[Status], problems: Sequence[str], *flags: str, stored: bool = False) -> str:
    """State that is `stored` speaks of today, so it can be stale. Recorded batches speak only of their own time."""
    now = time.time()
    standings = (
        running(each, config.monitors[each.name].interval, now) if stored else recorded(each, incomplete=bool(problems))
        for each in statuses
    )
    ranked = sorted(standings, key=lambda each: each.urgency)
    urgent = [each for each in ranked if each.state != "quiet" or each.resolved]
    first = ranked if len(ranked) <= _MOST_LISTED else urgent[:_MOST_LISTED]
    charted = [each for each in ranked if each.status.windows or each.status.pairs or each.resolved][:_MOST_CHARTED]
    anchors = {each.status.name: f"monitor-{index}" for index, each in enumerate(charted)}
    sections = {
        name: section(each, [str(config.path), *flags], anchor=anchor, inputs=_convicted_inputs(config, each.status))
        for each, (name, anchor) in zip(charted, anchors.items(), strict=True)
    }
    return render(
        "report.html",
        now=now,
        source="stored state" if stored else "recorded batches",
        problems=problems,
        counted=collections.Counter(each.state for each in ranked),
        first=first,
        rest=ranked[len(first) :],
        links={name: f"#{anchor}" for name, anchor in anchors.items()},
        sections=sections,
    )


def _convicted_inputs(config: Config, status: Status) -> list[str]:
    """Made again from the config, since no batch holds them."""
    monitor, alarm = config.monitors[status.name], status.alarm
    if not alarm or alarm.canaries:
        return []
    try:
        pairs = load_inputs(monitor, config.path.parent).pairs if monitor.inputs.names else []
    except DpwatchError:
        return inputs(monitor.pairs, alarm.pair) or ["The inputs could not be made here: `dpwatch check` says why."]
    return inputs(pairs, alarm.pair) or ["This pair's inputs are not in the config: see the probe that sent them."]
