"""The paper's figures: the share of runs that have alarmed, window by window."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dpwatch.experiments.paper import ORDER, SWEEP, Alarms, Boundary, Change, Experiment
from dpwatch.experiments.scenarios import CHANGE, HORIZON, SCENARIOS

_COLOURS = ("#0072b2", "#d55e00", "#777777", "#009e73")
_STYLES = ("-", "--", ":", "-.")


def save_plots(results: Mapping[Experiment, Alarms], folder: Path) -> list[Path]:
    """Write the PNG files, and return their paths."""

    def detectors(key: Experiment) -> Alarms:
        return {name: results[key][name] for name in ORDER}

    events = {name: runs for name, runs in results[Change("panel")].items() if name not in ORDER}
    figures = {
        "scenarios": (4, {f"({key}) {SCENARIOS[key].title}": detectors(Change(key)) for key in "abcdefgh"}),
        "panel": (2, {"retidp, each event at α/4": events, "the panel as a whole": detectors(Change("panel"))}),
        "sample-sizes": (
            3,
            {
                f"({key}) {SCENARIOS[key].title}: {name}": {f"n = {n}": results[Change(key, n)][name] for n in SWEEP}
                for key in "bd"
                for name in ORDER
            },
        ),
        "false-alarms": (
            3,
            {
                f"sound: ε = {key.epsilon:g}, P(E|x) = {key.probability:g}": detectors(key)
                for key in results
                if isinstance(key, Boundary)
            },
        ),
    }
    for name, (columns, panels) in figures.items():
        rows = len(panels) // columns
        figure = Figure((3.5 * max(columns, 2.6), 2.9 * rows + 0.3), layout="constrained")
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        for index, (axes, (title, curves)) in enumerate(zip(grid.flat, panels.items(), strict=True)):
            _draw(axes, title, curves, change=name != "false-alarms")
            if index == 0 or name == "panel":
                axes.legend(loc="upper left", frameon=False, fontsize=8)
        figure.supxlabel("window", fontsize=10)
        figure.supylabel("runs that have alarmed", fontsize=10)
        figure.savefig(folder / f"{name}.png", dpi=100)
    return [folder / f"{name}.png" for name in figures]


def _draw(axes: Any, title: str, curves: Alarms, *, change: bool) -> None:
    windows = np.arange(HORIZON + 1)
    for (name, runs), colour, style in zip(curves.items(), _COLOURS, _STYLES, strict=False):
        firsts = np.array([first or np.inf for first in runs])
        axes.step(windows, (firsts <= windows[:, None]).mean(axis=1), style, where="post", color=colour, label=name)
    axes.axhline(0.05, color="black", linewidth=0.5)
    axes.text(1, 0.06, "α", fontsize=8)
    if change:
        axes.axvline(CHANGE, color="black", linewidth=0.5)
    axes.set(xlim=(0, HORIZON), ylim=(-0.02, 1.03))
    axes.set_title(title, fontsize=10)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
