"""One monitor's report: its verdict, its facts and its charts."""

from collections.abc import Iterator, Sequence

from dpwatch.monitoring.status import Status
from dpwatch.report import charts
from dpwatch.report.plot import Plot
from dpwatch.report.rendering import render
from dpwatch.report.standing import Standing
from dpwatch.report.wording import confidence, moment
from dpwatch.rules import DIRECTIONS
from dpwatch.verdicts import text


def section(
    standing: Standing,
    where: Sequence[str] = ("CONFIG",),
    *,
    anchor: str = "report",
    inputs: Sequence[str] = (),
    now: float | None = None,
) -> str:
    """`where` is the config, and the flags that find its state. `inputs` describes the guilty pair, if it may."""
    status, alarm, verdict = standing.status, standing.status.alarm, standing.verdict()
    account, headline = text.account(alarm, status.name) if alarm else None, text.headline(verdict)
    details = list(account.statistics) if account else text.details(verdict, table=False)
    if alarm and len(status.pairs) > 1 and not alarm.canaries:
        details.append(
            f"These lines count that pair's windows; the charts count those of all {len(status.pairs)} pairs."
        )
    cause = "stale" if standing.stale else status.blind and status.blind[0]
    if cause and not alarm:
        details = [f"Next step: {text.BLIND_STEPS[cause]}"]
    elif status.warming and not (alarm or standing.doubt):
        headline, details = f"Watching again. The next verdict needs new {status.step}s.", []
    facts = {
        "last ran" if standing.stale else "runs now": status.running,
        "also seen lately": ", ".join(each for each in status.versions if each != status.running),
        "claim": str(status.rules.claim),
        f"{status.step}s": f"{status.windows:,}",
        "since the resolve": status.resolved_at is not None and f"{status.counted:,}",
        f"last {status.step}": moment(status.seen_at or (status.points[-1].time if status.points else None), now),
        "calls that raised": f"{status.error_share:.1%}" * bool(status.error_share),
        "exception": status.error,
    }
    return render(
        "monitor.html",
        standing=standing,
        anchor=anchor,
        verdict=verdict,
        headline=headline,
        account=account,
        steps=text.steps(alarm, status.name, *where) if alarm else (),
        inputs=inputs,
        details=details + [f"Warning: {warning}." for warning in status.caveats],
        facts=facts,
        part_rows=text.part_rows(verdict),
        figures=_figures(status),
    )


def _figures(status: Status) -> Iterator[tuple[str, str, Plot]]:
    rules, alarm = status.rules, status.alarm
    if status.points:
        span = "a year" if rules.yearly else f"{rules.horizon:,} {status.step}s"
        yield (
            "Evidence against the claim",
            f"{rules.detector} detector; at most a {100 * rules.alpha:.3g}% chance of a false alarm in {span}",
            charts.evidence(status),
        )
        yield (
            f"The {rules.claim.unit} really spent is at least {status.lower_bound:.3g}",
            f"at {confidence(rules.alpha)} confidence" + ", since the resolve" * (status.resolved_at is not None),
            charts.bound(status),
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
