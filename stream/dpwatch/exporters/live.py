"""The live pages. They are drawn from frozen statuses alone, and never show a probe's inputs."""

import time
import urllib.parse
from collections.abc import Iterator, Mapping

from dpwatch.config.config_file import Config
from dpwatch.exporters.board import Board
from dpwatch.monitoring.status import Status
from dpwatch.names import label
from dpwatch.report import overview
from dpwatch.report.detail import section
from dpwatch.report.markup import box, document, text
from dpwatch.report.standing import STATES, Standing, running


def overview_page(board: Board, query: Mapping[str, str]) -> str:
    """`query` may hold part of a name or version as `q`, a `state`, and a `page`."""
    now, config, statuses = time.time(), board.config, board.statuses.copy()
    standings = [_standing(status, config, now) for status in statuses.values()]
    counted, wanted, state = overview.counts(standings), query.get("q", "").strip(), query.get("state", "")
    if state in STATES:
        standings = [standing for standing in standings if standing.state == state]
    if words := wanted.casefold():
        standings = [
            each for each in standings if words in "\n".join([each.status.name, *each.status.versions]).casefold()
        ]
    standings.sort(key=lambda standing: standing.urgency)
    pages, asked = max(1, -(-len(standings) // overview.ROWS_AT_ONCE)), query.get("page", "")[:9]
    number = min(max(int(asked), 1), pages) if asked.isdecimal() else 1
    shown = standings[(number - 1) * overview.ROWS_AT_ONCE :][: overview.ROWS_AT_ONCE]
    steps = [
        f'<a href="{text(_query(q=wanted, state=state, page=str(to)))}">{name}</a>'
        for name, to in (("Previous", number - 1), ("Next", number + 1))
        if 1 <= to <= pages
    ]
    content = [
        *_notices(board, len(config.monitors.keys() - statuses.keys())),
        overview.tiles(counted, {each: _query(q=wanted, state=each * (each != state)) for each in STATES}, state),
        overview.table(shown, _address, now) if shown else "<p>No monitor matches.</p>" * bool(statuses),
        f"<nav>Page {number:,} of {pages:,}{''.join(steps)}</nav>" * (pages > 1),
    ]
    search = f'<input type="search" name="q" value="{text(wanted)}" placeholder="Name or version" aria-label="Search">'
    header = f'<h1><a href="./">dpwatch</a></h1><form>{search}</form>'
    return document(f"{overview.summary(counted)} · dpwatch", header, "".join(content), now=now)


def monitor_page(board: Board, name: str, home: str) -> tuple[int, str]:
    """An HTTP status and the page, for a name in full or as alerts show it. `home` leads to the overview."""
    now, config = time.time(), board.config
    if name not in config.monitors:
        name = next((known for known in config.monitors if label(known) == name), name)
    if status := board.statuses.get(name):
        standing = _standing(status, config, now)
        code, state, content = 200, standing.state, "".join([*_notices(board, 0), section(standing, now=now)])
    elif name in config.monitors:
        causes = list(_notices(board, 0)) or [box("quiet", "Another consumer should carry it: ask that one.")]
        code, state = 404, "not here"
        content = "".join([box("blind", f"This process does not carry '{label(name)}'."), *causes])
    else:
        code, state, content = 404, "unknown", box("blind", f"There is no monitor '{label(name)}' in the config.")
    header = f'<h1><a href="{home}">dpwatch</a></h1><a href="{home}">All monitors</a>'
    return code, document(f"{state} · {label(name)} · dpwatch", header, content, now=now)


def _standing(status: Status, config: Config, now: float) -> Standing:
    monitor = config.monitors.get(status.name)  # a reload may just have removed it
    return running(status, monitor.interval, now) if monitor else Standing(status, "it has left the config")


def _notices(board: Board, absent: int) -> Iterator[str]:
    """What holds for the whole process. `absent` monitors are in the config and not on the board."""
    if board.undelivered is not None:
        yield box("quiet", "This process only runs probes. The verdicts are on the pages of `dpwatch consume`.")
        return
    if not board.alive:
        yield box("blind", "This process has stalled, and is judging nothing.")
    elif not board.ready:
        yield box("blind", "This process is not taking batches: it is starting, or cannot reach Kafka.")
    elif (elsewhere := absent - len(board.waiting)) > 0:
        total = len(board.config.monitors)
        headline = f"This consumer carries {total - absent:,} of {total:,} monitors."
        yield box(
            "quiet", headline, [f"Other consumers carry the other {elsewhere:,}, whose alarms are not shown here."]
        )
    if board.waiting:
        yield box("blind", f"{len(board.waiting):,} monitor(s) wait for a config rollout or a partition's leader.")
    if board.reload_failed:
        yield box("blind", "The new config was refused, so the old one is in force. The log says why.")
    if rejected := {reason: count for reason, count in board.rejected.copy().items() if count}:
        counts = ", ".join(f"{count:,} as {reason}" for reason, count in rejected.items())
        yield box("quiet", f"Batches rejected since this process started: {counts}.")


def _address(name: str) -> str:
    """Relative, so that a proxy may serve the pages under any path. A browser would read "." and ".." as folders."""
    quoted = urllib.parse.quote(label(name), safe="")
    return f"monitors/?name={quoted}" if name in (".", "..") else f"monitors/{quoted}"


def _query(**fields: str) -> str:
    return "?" + urllib.parse.urlencode({name: value for name, value in fields.items() if value})
