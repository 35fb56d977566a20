"""The live pages. They are drawn from frozen statuses alone, and never show a probe's inputs."""

import collections
import functools
import time
import urllib.parse
from collections.abc import Iterator, Mapping

from dpwatch.config.config_file import Config
from dpwatch.exporters.board import Board
from dpwatch.monitoring.status import Status
from dpwatch.names import label
from dpwatch.report.detail import section
from dpwatch.report.rendering import render
from dpwatch.report.standing import STATES, Standing, running

_ROWS = 100


def overview_page(board: Board, query: Mapping[str, str]) -> str:
    """`query` may hold part of a name or version as `q`, a `state`, and a `page`."""
    now, config, statuses = time.time(), board.config, board.statuses.copy()
    standings = [_standing(status, config, now) for status in statuses.values()]
    counted, wanted = collections.Counter(each.state for each in standings), query.get("q", "").strip()
    if state := query.get("state", "") * (query.get("state") in STATES):
        standings = [standing for standing in standings if standing.state == state]
    if words := wanted.casefold():
        standings = [
            each for each in standings if words in "\n".join([each.status.name, *each.status.versions]).casefold()
        ]
    standings.sort(key=lambda standing: standing.urgency)
    pages, asked = max(1, -(-len(standings) // _ROWS)), query.get("page", "")[:9]
    number = min(max(int(asked), 1), pages) if asked.isdecimal() else 1
    return render(
        "live_overview.html",
        now=now,
        notices=_notices(board, len(config.monitors.keys() - statuses.keys())),
        counted=counted,
        wanted=wanted,
        state=state,
        shown=standings[(number - 1) * _ROWS : number * _ROWS],
        page=number,
        pages=pages,
        address=_address,
        query=functools.partial(_query, q=wanted),
    )


def monitor_page(board: Board, name: str, home: str) -> tuple[int, str]:
    """An HTTP status and the page, for a name in full or as alerts show it. `home` leads to the overview."""
    now, config = time.time(), board.config
    if name not in config.monitors:
        name = next((known for known in config.monitors if label(known) == name), name)
    notices, content = list(_notices(board, 0)), ""
    if status := board.statuses.get(name):
        standing = _standing(status, config, now)
        state, content = standing.state, section(standing, [str(config.path), *board.flags], now=now)
    elif name in config.monitors:
        causes = notices or [("quiet", "Another consumer should carry it: ask that one.")]
        state, notices = "not here", [("blind", f"This process does not carry '{label(name)}'."), *causes]
    else:
        state, notices = "unknown", [("blind", f"There is no monitor '{label(name)}' in the config.")]
    page = render("live_monitor.html", now=now, notices=notices, state=state, name=name, home=home, section=content)
    return 200 if status else 404, page


def _standing(status: Status, config: Config, now: float) -> Standing:
    monitor = config.monitors.get(status.name)  # a reload may just have removed it
    return running(status, monitor.interval, now) if monitor else Standing(status, "it has left the config")


def _notices(board: Board, absent: int) -> Iterator[tuple[str, str]]:
    """What holds for the whole process. `absent` monitors are in the config and not on the board."""
    if board.undelivered is not None:
        yield "quiet", "This process only runs probes. The verdicts are on the pages of `dpwatch consume`."
        return
    if not board.alive:
        yield "blind", "This process has stalled, and is judging nothing."
    elif not board.ready:
        yield "blind", "This process is not taking batches: it is starting, or cannot reach Kafka."
    elif (elsewhere := absent - len(board.waiting)) > 0:
        total = len(board.config.monitors)
        headline = f"This consumer carries {total - absent:,} of {total:,} monitors."
        yield "quiet", f"{headline} Other consumers carry the other {elsewhere:,}, whose alarms are not shown here."
    if board.waiting:
        yield "blind", f"{len(board.waiting):,} monitor(s) wait for a config rollout or a partition's leader."
    if board.reload_failed:
        yield "blind", "The new config was refused, so the old one is in force. The log says why."
    if rejected := {reason: count for reason, count in board.rejected.copy().items() if count}:
        counts = ", ".join(f"{count:,} as {reason}" for reason, count in rejected.items())
        yield "quiet", f"Batches rejected since this process started: {counts}."


def _address(name: str) -> str:
    """Relative, so that a proxy may serve the pages under any path. A browser would read "." and ".." as folders."""
    quoted = urllib.parse.quote(label(name), safe="")
    return f"monitors/?name={quoted}" if name in (".", "..") else f"monitors/{quoted}"


def _query(**fields: object) -> str:
    return "?" + urllib.parse.urlencode({name: value for name, value in fields.items() if value})
