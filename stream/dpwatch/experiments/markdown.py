"""The experiments' results in Markdown."""

from collections.abc import Iterable, Mapping

from dpwatch.experiments.paper import ORDER, Alarms, Boundary, Change, Experiment, summary
from dpwatch.experiments.scenarios import CHANGE, HORIZON, SCENARIOS


def tables(results: Mapping[Experiment, Alarms]) -> str:
    """Delays, then false alarms."""
    delays = [
        [f"{key.scenario}: {SCENARIOS[key.scenario].title}", str(key.n), *(_delay(key, alarms[name]) for name in ORDER)]
        for key, alarms in results.items()
        if isinstance(key, Change)
    ]
    false_alarms = [
        [f"{key.epsilon:g}", f"{key.probability:g}", *(f"{summary(alarms[name]).ever:.0%}" for name in ORDER)]
        for key, alarms in results.items()
        if isinstance(key, Boundary)
    ]
    return "\n\n".join(
        [
            f"Mean delay in windows ± its standard error, over runs that alarm from window {CHANGE} on.\n"
            f"In brackets, the share of runs that alarm before the change, and by window {HORIZON}.",
            _table(["scenario", "n", *ORDER], delays),
            f"False alarms in {HORIZON} windows on a sound mechanism at the boundary, with α = 5%.",
            _table(["ε", "P(E) on x", *ORDER], false_alarms),
        ]
    )


def _delay(key: Change, windows: list[int | None]) -> str:
    early, ever, delay, error = summary(windows)
    shares = f"({early:.0%}, {ever:.0%})"
    if not SCENARIOS[key.scenario].harmful:
        return f"benign {shares}"
    return f"missed {shares}" if delay is None else f"{delay:.1f}{'' if error is None else f' ± {error:.1f}'} {shares}"


def _table(heads: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]

    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)) + " |"

    return "\n".join(map(line, [heads, ["-" * width for width in widths], *rows]))
