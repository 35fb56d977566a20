"""The saved report: the overview, then the most urgent monitors in full."""

from collections.abc import Sequence

from dpwatch.config.config_file import Config
from dpwatch.inputs.describing import inputs
from dpwatch.monitoring.status import Status
from dpwatch.report import overview
from dpwatch.report.detail import section
from dpwatch.report.markup import box, document
from dpwatch.report.standing import recorded

MAX_CHARTED = 20


def page(config: Config, statuses: Sequence[Status], problems: Sequence[str]) -> str:
    ranked = sorted((recorded(status, incomplete=bool(problems)) for status in statuses), key=lambda each: each.urgency)
    charted = [standing for standing in ranked if standing.status.windows or standing.status.pairs][:MAX_CHARTED]
    links = {standing.status.name: f"#monitor-{index}" for index, standing in enumerate(charted)}
    first, rest = ranked[: overview.ROWS_AT_ONCE], ranked[overview.ROWS_AT_ONCE :]
    parts = [
        box("blind", "Some input could not be read.", problems) if problems else "",
        f"<section>{overview.tiles(overview.counts(ranked))}{overview.table(first, links.get)}",
        f"<details><summary>{len(rest):,} more</summary>{overview.table(rest, links.get)}</details>" if rest else "",
        "</section>",
    ]
    for standing in charted:
        name, alarm = standing.status.name, standing.status.alarm
        pair = inputs(config.monitors[name].pairs, alarm.pair) if alarm else []
        parts.append(section(standing, anchor=links[name][1:], inputs=pair))
    return document("dpwatch report", "<h1>dpwatch report</h1>", "".join(parts))
