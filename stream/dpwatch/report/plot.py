"""Axes drawn as inline SVG.

A chart takes about a millisecond, so a consumer can draw it beside its work, which Matplotlib would
hold up. Places are percentages and text keeps its size, so one chart suits any width. style.css has the colours.
"""

import math
from collections.abc import Callable, Iterable

from dpwatch.report.rendering import render

Range = tuple[float, float]


def ticks(low: float, high: float, *, whole: bool = False) -> list[float]:
    """Up to six round numbers in the range."""
    rough = max((high - low) / 5, float(whole), abs(low) * 1e-15, 1e-300)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * 0.999)
    return [index * step for index in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]


class Plot:
    """Each method draws in the data's own units. `kind` is a class in the style sheet."""

    def __init__(self, across: Range, up: Range) -> None:
        self._across, self._up = across, up
        self._shapes: list[tuple[str, str, str]] = []
        self._dots: list[tuple[str, float, float]] = []
        self._labels: list[tuple[str, str, float, float, int, int, str]] = []
        self._keys: list[tuple[str, str]] = []

    def line(self, points: Iterable[tuple[float, float]], kind: str) -> None:
        self._shapes.append(("polyline", kind, self._path(points)))

    def area(self, points: Iterable[tuple[float, float]], kind: str) -> None:
        self._shapes.append(("polygon", kind, self._path(points)))

    def bar(self, left: float, right: float, height: float, kind: str) -> None:
        self.area([(left, 0), (left, height), (right, height), (right, 0)], kind)

    def dot(self, x: float, y: float, kind: str) -> None:
        self._dots.append((kind, *self._place(x, y)))

    def label(self, x: float, y: float, words: str, kind: str, *, anchor: str = "", dx: int = 0, dy: int = 0) -> None:
        """Unless anchored, the words run towards the middle."""
        left, top = self._place(x, y)
        if not anchor:
            anchor, dx = ("end", -6) if left > 60 else ("start", 6)
        self._labels.append((words, kind, left, top, dx, dy, anchor))

    def key(self, words: str, kind: str) -> None:
        self._keys.append((words, kind))

    def x_axis(self, title: str, marks: dict[float, str], *, staggered: bool = False) -> None:
        bottom = self._up[0]
        for index, (x, words) in enumerate(marks.items()):
            self.label(x, bottom, words, "axis", anchor="middle", dy=15 + 12 * (index % 2) * staggered)
        self.label(sum(self._across) / 2, bottom, title, "axis", anchor="middle", dy=40 if staggered else 34)
        self.line([(x, bottom) for x in self._across], "axis")

    def y_axis(self, spell: Callable[[float], str], title: str = "") -> None:
        """Call it first, so that the grid lies under the data."""
        for y in ticks(*self._up):
            self.line([(x, y) for x in self._across], "grid")
            self.label(self._across[0], y, spell(y), "axis", anchor="end", dx=-6, dy=4)
        self.label(self._across[0], self._up[1], title, "axis", anchor="start", dx=-44, dy=-12)

    def svg(self, description: str) -> str:
        drawn = {"shapes": self._shapes, "dots": self._dots, "labels": self._labels, "keys": self._keys}
        return render("plot.html", description=description, **drawn)

    def _place(self, x: float, y: float) -> tuple[float, float]:
        return round(_percent(x, self._across), 2), round(100 - _percent(y, self._up), 2)

    def _path(self, points: Iterable[tuple[float, float]]) -> str:
        return " ".join("{:.2f},{:.2f}".format(*self._place(x, y)) for x, y in points)


def _percent(value: float, span: Range) -> float:
    """What lies outside is drawn on the edge."""
    return min(max(100 * (value - span[0]) / (span[1] - span[0] or 1.0), 0.0), 100.0)
