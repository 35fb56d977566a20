"""A monitor's four charts."""

import itertools
from collections.abc import Callable

import numpy as np

from dpwatch.monitoring.status import Status
from dpwatch.outputs.histogram import Histogram
from dpwatch.report import tradeoff
from dpwatch.report.plot import Plot, ticks
from dpwatch.report.wording import moment, short, tag
from dpwatch.rules import Rules

_MOST_NAMED_DEPLOYS = 6
_DEPLOY_ROWS = (-30, -17, -4)  # pixels from the top of the axes
_MOST_POINTS = 1000
_LABEL_ROOM = 44  # characters across a chart on a phone


def evidence(status: Status) -> Plot:
    points = status.points
    peak = max(point.evidence for point in points)
    top = min(max(1.4, 1.25 * peak), 3.0)
    plot = _over_time(status, top, lambda share: "≥ " * (share == top < peak) + _percent(share))
    for index, deploy in enumerate(status.deploys[-_MOST_NAMED_DEPLOYS:]):
        name = "rollback to " * deploy.rollback + tag(deploy.version, 16 if deploy.rollback else 24)
        late = deploy.window > points[-1].window / 2
        words, anchor, dx = (f"{name} ▾", "end", 3) if late else (f"▾ {name}", "start", -3)
        plot.label(deploy.window - 0.5, top, words, "axis", anchor=anchor, dx=dx, dy=_DEPLOY_ROWS[index % 3])
    for incident in status.incidents[-1:]:
        if incident.resolved_after is None:
            plot.label(incident.last + 0.5, 0, "incident", "limit", anchor="end", dx=-8, dy=-6)
        else:
            plot.label(incident.resolved_after + 0.5, 0, "resolved", "first", dy=-18)
    _trace(plot, [(point.window, point.evidence) for point in points], 1, "alarm threshold")
    return plot


def bound(status: Status) -> Plot:
    claim, series = status.rules.claim, [(point.window, point.lower_bound) for point in status.points]
    plot = _over_time(status, 1.25 * max(claim.amount, 1e-9, *(each for _, each in series)), "{:.3g}".format)
    _trace(plot, series, claim.amount, f"claimed {claim.unit}")
    return plot


def outputs(histogram: Histogram, *, canaries: bool = False) -> Plot:
    counts, edges, labels = np.array(histogram.counts), histogram.edges, histogram.labels
    numeric = max(len(edges) - 1, 0)
    width = edges[1] - edges[0] if numeric else 1.0
    named = (edges[-1] + 0.1 * numeric * width if numeric else 0.0) + width * np.arange(len(labels))
    lefts = np.concatenate([edges[:-1], named]).tolist()
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    top = 1.1 * shares.max()
    plot = Plot((lefts[0], lefts[-1] + width), (0, top))
    plot.y_axis(_percent, "share of canaries" if canaries else "share of calls")
    guilty = np.sum(histogram.guilty, axis=0) > counts.sum(axis=0) / 4
    for left, right in itertools.pairwise(np.flatnonzero(counts.sum(axis=0)[:numeric])):
        guilty[left + 1 : right] = guilty[left] and guilty[right]  # an empty cell does not break a band
    for inside, band in itertools.groupby(zip(guilty, lefts, strict=True), key=lambda cell: cell[0]):
        if inside:
            cells = [left for _, left in band]
            plot.bar(cells[0], cells[-1] + width, top, "wash")
    names = ("present", "absent") if canaries else ("on x", "on x′")
    for side, (name, kind) in enumerate(zip(names, ("first", "second"), strict=True)):
        for left, share in zip(lefts, shares[side].tolist(), strict=True):
            plot.bar(left + (0.08 + 0.42 * side) * width, left + (0.5 + 0.42 * side) * width, share, kind)
        plot.key(name, kind)
    if guilty.any():
        plot.key("the event", "limit")
    room = 2 * _LABEL_ROOM // max(len(labels), 2)
    marks = {x: f"{x:.7g}" for x in ticks(edges[0], edges[-1])} if numeric else {}
    marks |= {left + width / 2: short(words, room) for left, words in zip(named.tolist(), labels, strict=True)}
    crowded = max(map(len, marks.values()), default=0) * len(marks) > _LABEL_ROOM
    plot.x_axis(short(histogram.title, 50), marks, staggered=crowded)
    return plot


def trade_off(histogram: Histogram, side: int, rules: Rules) -> Plot:
    """`side` is the input that an event is likelier on."""
    own, other = ("present", "absent") if rules.canaries else ("x′", "x") if side else ("x", "x′")
    plot = Plot((0, 1), (0, 1))
    plot.y_axis(_percent, f"{own} missed")
    plot.x_axis(f"{other} taken for {own}", {x: _percent(x) for x in ticks(0, 1)})
    limit = list(zip(*tradeoff.claimed(rules.claim, both_directions=rules.both_directions), strict=True))
    plot.area([(0, 0), *limit], "wash")
    plot.line(limit, "limit")
    seen = list(zip(*tradeoff.observed(histogram, side), strict=True))
    plot.line(seen, "first")
    plot.key("observed", "first")
    plot.key("claimed", "limit")
    if np.any(histogram.guilty):
        plot.dot(*seen[1], "first")
        plot.label(*seen[1], "the event", "first", dy=-4 if seen[1][1] < 0.9 else 6)
    return plot


def _over_time(status: Status, top: float, spell: Callable[[float], str]) -> Plot:
    """Axes with their first and last dates, the deploys, and each incident up to its resolve."""
    first, last = status.points[0], status.points[-1]
    plot = Plot((0, last.window + 0.5), (0, top))
    plot.y_axis(spell)
    plot.x_axis(status.step, {x: f"{x:,.0f}" for x in ticks(0, last.window, whole=True)})
    for x, time, anchor, dx in ((0, first.time, "start", -24), (last.window + 0.5, last.time, "end", 12)):
        if time is not None:
            plot.label(x, 0, moment(time, form="%Y-%m-%d %H:%M"), "axis", anchor=anchor, dx=dx, dy=34)
    marks = [(deploy.window - 0.5, "axis mark") for deploy in status.deploys]
    for incident in status.incidents:
        plot.bar(incident.first - 0.5, incident.last + 0.5, top, "wash")
        if incident.resolved_after is not None:
            marks.append((incident.resolved_after + 0.5, "first mark"))
    for x, kind in marks:
        plot.line([(x, 0), (x, top)], kind)
    return plot


def _trace(plot: Plot, series: list[tuple[int, float]], level: float, name: str) -> None:
    """A series under the level that it should keep to. A long one is thinned, keeping its peaks."""
    step = len(series) // _MOST_POINTS + 1
    plot.line([(0, level), (series[-1][0] + 0.5, level)], "limit")
    plot.label(series[-1][0] + 0.5, level, name, "limit", dy=14 if series[-1][1] > level > 0 else -5)
    plot.line([max(series[at : at + step], key=lambda point: point[1]) for at in range(0, len(series), step)], "first")
    plot.dot(*series[-1], "first")


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
