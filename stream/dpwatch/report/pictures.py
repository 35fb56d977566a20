"""An audit's pictures: the lower bound against the calls, each part's bound, and the canaries' trade-off."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims import Claim
from dpwatch.errors import DpwatchError
from dpwatch.report.wording import short
from dpwatch.verdicts.text import part_rows
from dpwatch.verdicts.verdict import Verdict

_MEASURED, _CLAIMED = "#0072b2", "#c0262d"
_WIDTH, _HEIGHT = 60, 8
_EIGHTHS = " ▁▂▃▄▅▆▇█"


def in_terminal(points: Sequence[tuple[int, float]], claim: Claim) -> list[str]:
    """Lines of text. `points` are (calls, bound), in order; there are no lines unless the bound rose above 0."""
    if not points or not points[-1][1] > 0:
        return []
    calls, bounds = np.array(points).T
    reached = np.searchsorted(calls, np.linspace(0, calls[-1], _WIDTH + 1)[1:], side="right")
    top = max(bounds.max(), claim.amount)
    eighths = np.round(np.append(0, bounds)[reached] / top * 8 * _HEIGHT).astype(int)
    claim_row = min(int(claim.amount / top * _HEIGHT), _HEIGHT - 1)
    lines = [f"The lower bound on {claim.unit}, against calls:"]
    for row in reversed(range(_HEIGHT)):
        bars = "".join(_EIGHTHS[height] for height in np.clip(eighths - 8 * row, 0, 8))
        if row == claim_row:
            bars = f"{bars.replace(' ', '·')} claimed: {claim.amount:.3g}"
        lines.append(f"{f'{top:.3g}' * (row == _HEIGHT - 1):>8} │{bars}".rstrip())
    return [*lines, f"{0:>8} └{'─' * _WIDTH}", f"{0:>10}{f'{calls[-1]:,.0f} calls':>{_WIDTH}}"]


def save(points: Sequence[tuple[int, float]], claim: Claim, path: Path) -> None:
    """As PNG, SVG or PDF, by the suffix."""
    figure, axes = _figure(1)
    axes.step(*zip((0, 0.0), *points, strict=True), where="post", color=_MEASURED, label="lower bound")
    axes.axhline(claim.amount, color=_CLAIMED, linestyle="--", linewidth=1, label="claimed")
    axes.set(xlabel="calls", ylabel=claim.unit, xlim=(0, None), ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(frameon=False)
    _write(figure, path)


def parts(verdict: Verdict, path: Path) -> None:
    """A bar for each part: its lower bound as a share of its claim."""
    figure, axes = _figure(1)
    figure.set_figheight(1.2 + 0.2 * len(verdict.parts))
    rows, shares = part_rows(verdict)[1:], [part.share for part in verdict.parts]
    colours = [_CLAIMED if part.name == verdict.part else _MEASURED for part in verdict.parts]
    axes.barh(range(len(rows)), shares, color=colours)
    said = [f"{bound}, against {claim}" + f": {remark}" * bool(remark) for _, claim, bound, remark in rows]
    axes.secondary_yaxis("right").set_yticks(range(len(rows)), said, fontsize=8)
    axes.axvline(1, color=_CLAIMED, linestyle="--", linewidth=1)
    axes.set_yticks(range(len(rows)), [short(row[0], 30) for row in rows], parse_math=False, fontsize=8)
    axes.set(
        xlabel="spent at least, as a share of the part's claim",
        xlim=(0, 1.1 * max(1, *shares)),
        ylim=(len(rows) - 0.4, -0.6),
    )
    axes.xaxis.set_major_formatter("{x:.0%}")
    _write(figure, path)


def trade_off(measured: Sequence[tuple[Floats, Floats]], claim: Claim, path: Path) -> None:
    """A curve of false positives and misses for each release: on plain scales, and on log scales."""
    figure, both = _figure(2)
    low = np.geomspace(1e-4, 0.999, 90)
    high = 1 - np.array([claim.allowed(float(rate)) for rate in low])
    rates = np.unique(np.concatenate([low, high]))
    limit = np.maximum(np.interp(rates, low, high), np.interp(rates, high[::-1], low[::-1]))
    for axes in both:
        axes.fill_between(rates, limit, color=_CLAIMED, alpha=0.08, linewidth=0)
        axes.plot(rates, limit, color=_CLAIMED, linestyle="--", linewidth=1, label="claimed")
        for index, curve in enumerate(measured):
            axes.plot(*curve, color=_MEASURED, linewidth=1, alpha=len(measured) ** -0.4, label="measured" * (not index))
        axes.set(xlabel="absent canaries taken for present", ylabel="present canaries missed")
    both[0].set(xlim=(0, 1), ylim=(0, 1))
    both[1].set(xscale="log", yscale="log", xlim=(1e-3, 1), ylim=(1e-3, 1))
    both[0].legend(frameon=False)
    figure.suptitle(f"Claimed: {claim}\nThe claim forbids the shaded part.", fontsize="medium", wrap=True)
    _write(figure, path)


def _figure(columns: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure((7, 3.6), dpi=150, layout="constrained")
    axes = figure.subplots(1, columns)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _write(figure: Any, path: Path) -> None:
    try:
        figure.savefig(path)
    except (OSError, ValueError) as error:
        raise DpwatchError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
