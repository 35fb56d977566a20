"""Every monitor on a line, the most urgent first."""

import collections
from collections.abc import Callable, Iterable, Sequence

from dpwatch.names import label
from dpwatch.report.markup import moment, short, text
from dpwatch.report.standing import STATES, Standing
from dpwatch.verdicts.text import headline

ROWS_AT_ONCE = 100

_COLUMNS = ("claim", "evidence", "versions", "last data")
_COUNTED_AS = {"violation": "in violation", "blind": "blind", "quiet": "with no violation found"}


def counts(standings: Iterable[Standing]) -> dict[str, int]:
    found = collections.Counter(standing.state for standing in standings)
    return {state: found[state] for state in STATES}


def summary(counted: dict[str, int]) -> str:
    """For the title of a tab."""
    urgent = [f"{counted[state]:,} {_COUNTED_AS[state]}" for state in STATES[:2] if counted[state]]
    return ", ".join(urgent) or ("no violation found" if any(counted.values()) else "no monitors")


def tiles(counted: dict[str, int], links: dict[str, str] | None = None, chosen: str = "") -> str:
    """How many monitors are in each state."""
    parts = []
    for state, count in counted.items():
        link = f' href="{text(links[state])}"' if links else ""
        kind, current = state if count else "quiet", ' aria-current="true"' * (state == chosen)
        parts.append(f'<{"a" if links else "div"} class="{kind}"{link}{current}><b>{count:,}</b> {_COUNTED_AS[state]}')
        parts.append("</a>" if links else "</div>")
    return f'<div class="counts">{"".join(parts)}</div>'


def table(standings: Sequence[Standing], link: Callable[[str], str | None], now: float | None = None) -> str:
    """`link` gives the address of a monitor's report, by its name."""
    head = "".join(f'<th scope="col">{name}</th>' for name in ("state", "monitor", *_COLUMNS))
    rows = "".join(_row(standing, link(standing.status.name), now) for standing in standings)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"


def _row(standing: Standing, address: str | None, now: float | None) -> str:
    status, alarm, name = standing.status, standing.status.alarm, text(label(standing.status.name))
    if alarm:
        note = f"Version {short(alarm.version, 40)}: {short(alarm.event, 110)}"
    else:
        note = headline(standing.verdict()) if standing.doubt else "; ".join(status.caveats)
    share = 1.0 if alarm else min(max(status.evidence, 0.0), 1.0)
    claim, over = status.rules.claim, status.lower_bound > status.rules.claim.amount
    cells = (
        text(str(claim)) + f"<small>spends at least {status.lower_bound:.3g}</small>" * over,
        f'{"proved" if alarm else f"{share:.0%}"}<span class="bar"><i style="width:{share:.0%}"></i></span>',
        "<br>".join(text(short(version, 40)) for version in status.versions) or "–",
        moment(status.seen_at, now),
    )
    title = f'<a href="{text(address)}">{name}</a>' if address else f"<span>{name}</span>"
    return (
        f'<tr class="{standing.state}"><td><span class="state">{standing.state.title()}</span></td>'
        f"<td>{title}<small>{text(note)}</small></td>"
        + "".join(f'<td data-name="{column}">{cell}</td>' for column, cell in zip(_COLUMNS, cells, strict=True))
        + "</tr>"
    )
