"""One monitor's report: its verdict, its facts and its charts."""

from collections.abc import Iterator, Sequence

from dpwatch.monitoring.status import Status
from dpwatch.names import label
from dpwatch.report import charts
from dpwatch.report.markup import box, moment, text
from dpwatch.report.plot import Plot
from dpwatch.report.standing import Standing
from dpwatch.rules import DIRECTIONS
from dpwatch.verdicts import text as words
from dpwatch.verdicts.verdict import Verdict


def section(standing: Standing, *, anchor: str = "report", inputs: Sequence[str] = (), now: float | None = None) -> str:
    """`inputs` describes the guilty pair, where that may be shown."""
    status, alarm = standing.status, standing.status.alarm
    verdict = standing.verdict(inputs)
    headline, details = words.headline(verdict), words.details(verdict, table=False)
    if alarm:
        details.append(f"Raised at {moment(alarm.time)}.")
        if len(status.pairs) > 1 and not alarm.canaries:
            details.append(
                f"These lines count that pair's windows; the charts count those of all {len(status.pairs)} pairs."
            )
    details += [f"Warning: {warning}." for warning in status.caveats]
    facts = {
        "claim": str(status.rules.claim),
        "versions": ", ".join(status.versions),
        f"{status.step}s": f"{status.windows:,}",
        f"last {status.step}": moment(status.seen_at, now),
        "calls that raised": f"{status.error_share:.1%}" * bool(status.error_share),
        "exception": status.error,
    }
    listed = "".join(f"<div><dt>{name}</dt><dd>{text(fact)}</dd></div>" for name, fact in facts.items() if fact)
    figures = "".join(
        f"<figure><figcaption>{text(title)}<small>{text(note)}</small></figcaption>{plot.svg(title)}</figure>"
        for title, note, plot in _figures(status)
    )
    return (
        f'<section id="{anchor}"><h2>{text(label(status.name))}</h2>{box(standing.state, headline, details)}'
        f'<dl>{listed}</dl>{_parts(verdict)}<div class="charts">{figures}</div></section>'
    )


def _parts(verdict: Verdict) -> str:
    """A table whose last column is a chart: each bound as a share of its claim."""
    if not verdict.parts:
        return ""
    headings, *cells = words.part_rows(verdict)
    top = 1.1 * max(1, *(part.share for part in verdict.parts))
    rows = "".join(
        f'<tr class="{"violation" * (part.name == verdict.part)}"><td>{text(name)} <b>{remark}</b></td>'
        f'<td>{text(claim)}</td><td>{bound}</td><td><span class="bar"><i style="width:{part.share / top:.1%}"></i>'
        f'<u style="left:{1 / top:.1%}"></u></span></td></tr>'
        for part, (name, claim, bound, remark) in zip(verdict.parts, cells, strict=True)
    )
    head = "".join(f"<th>{heading}</th>" for heading in (*headings[:-1], "against the claim (dashed)"))
    return f'<table class="parts"><tr>{head}</tr>{rows}</table>'


def _figures(status: Status) -> Iterator[tuple[str, str, Plot]]:
    rules, alarm = status.rules, status.alarm
    if status.points:
        span = "a year" if rules.yearly else f"{rules.horizon:,} {status.step}s"
        yield (
            "Evidence against the claim",
            f"{rules.detector} detector; at most a {100 * rules.alpha:.3g}% chance of a false alarm in {span}",
            charts.evidence(status.points, status.deploys, _alarm_window(status), status.step),
        )
        yield (
            f"The {rules.claim.unit} really spent is at least {status.lower_bound:.3g}",
            f"at {100 * (1 - rules.alpha):.4g}% confidence",
            charts.bound(status.points, status.deploys, rules, status.step),
        )
    if histogram := alarm.histogram if alarm else status.histogram:
        rules = rules.by_part.get(alarm.part or "", rules) if alarm else rules
        when = f"the alarm's {status.step}" if alarm else f"a recent {status.step}"
        if rules.canaries:
            yield "Scores of present and absent canaries", f"in {when}", charts.outputs(histogram, canaries=True)
        else:
            yield "Outputs on both inputs", f"in {when}, {sum(histogram.counts[0]):,} a side", charts.outputs(histogram)
        yield (
            "Errors in telling " + ("which canaries were in" if rules.canaries else "the inputs apart"),
            f"the claim forbids the shaded part; one {status.step} may stray into it by chance",
            charts.trade_off(histogram, DIRECTIONS.index(alarm.direction) if alarm else 0, rules),
        )


def _alarm_window(status: Status) -> int | None:
    """On the charts' axis, which counts the windows of all pairs."""
    if status.alarm is None or len(status.pairs) <= 1 or status.alarm.canaries:
        return status.alarm.window if status.alarm else None
    since_restart = (point for point in status.points if point.window > status.windows_at_restart)
    return next((point.window for point in since_restart if point.evidence >= 1), None)
