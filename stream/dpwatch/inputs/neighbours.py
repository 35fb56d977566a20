"""The fixed pairs around one plain x, for a monitor that has no `domain`."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from dpwatch_probe.calling.sampler import Pair

_Place: TypeAlias = tuple[Any, ...]

_MAX_PLACES = 10


def generate(x: Any, kind: str, sensitivity: float = 1, bounds: tuple[float, float] | None = None) -> list[Pair]:
    """Pairs of `x` and a true neighbour of it. Raises `ValueError` if there is none."""
    low, high = bounds or (-math.inf, math.inf)
    plain = x.tolist() if isinstance(x, np.ndarray) else _lists(x)
    entries = dict(_entries(plain))
    if any(not low <= value <= high for value in entries.values()):
        raise ValueError(f"x has an entry outside the bounds [{low:g}, {high:g}]")
    if kind == "add_remove":
        named = _added_and_removed(plain, entries, bounds)
    else:
        moves = patterns(entries, every=kind == "every_entry")
        named = [(name, _moved(plain, entries, signs, sensitivity, low, high)) for name, signs in moves]
    distinct: dict[str, Pair] = {}
    for name, neighbour in named:
        if neighbour != plain:
            distinct.setdefault(repr(neighbour), Pair(name, x, _like(x, neighbour)))
    if not distinct:
        raise ValueError(f'neighbours = "{kind}" found no neighbour of x: it needs numbers with room to move')
    return list(distinct.values())


def _lists(value: Any) -> Any:
    return [_lists(item) for item in value] if isinstance(value, list | tuple) else value


def _like(x: Any, neighbour: Any) -> Any:
    if isinstance(x, np.ndarray):
        array = np.array(neighbour)
        typed = array.astype(x.dtype)
        return typed if (typed == array).all() or x.dtype.kind == "f" else array
    return tuple(neighbour) if isinstance(x, tuple) else neighbour


def _entries(value: Any, place: _Place = ()) -> Iterator[tuple[_Place, float]]:
    if isinstance(value, list | Mapping):
        for step, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _entries(item, (*place, step))
    elif isinstance(value, int | float | np.number) and not isinstance(value, bool):
        yield place, value  # type: ignore[misc]


def _spread(places: list[_Place], entries: dict[_Place, float], count: int) -> list[_Place]:
    """Up to `count` places: the largest and smallest entries, and others evenly from first to last."""
    if len(places) <= count:
        return places
    extremes = [max(places, key=entries.__getitem__), min(places, key=entries.__getitem__)]
    even = [places[round(step * (len(places) - 1) / (count - 3))] for step in range(count - 2)]
    return list(dict.fromkeys(even + extremes))


def patterns(entries: dict[_Place, float], every: bool) -> Iterator[tuple[str, dict[_Place, int]]]:
    """Named patterns of entries going up and down. Those for `every` follow the StatDP benchmark."""
    places = list(entries)
    for sign, way, other in ((1, "up", "down"), (-1, "down", "up")):
        singles = list(dict.fromkeys(places[:1] + places[-1:])) if every else _spread(places, entries, _MAX_PLACES)
        for place in singles:
            yield f"{_name(place)} {way}", {place: sign}
        if every:
            yield f"all {way}", dict.fromkeys(places, sign)
            for place in singles:
                yield f"{_name(place)} {way}, the rest {other}", dict.fromkeys(places, -sign) | {place: sign}
            half = len(places) // 2
            yield f"half {way}, half {other}", {place: sign if i < half else -sign for i, place in enumerate(places)}


def _name(place: _Place) -> str:
    return "entry " + ".".join(map(str, place)) if place else "x"


def _moved(x: Any, entries: dict[_Place, float], signs: dict[_Place, int], step: float, low: float, high: float) -> Any:
    holder = [copy.deepcopy(x)]
    for place, sign in signs.items():
        parent: Any = holder
        for key in (0, *place)[:-1]:
            parent = parent[key]
        old = entries[place]
        new = old + sign * step
        if abs(new - old) > step:  # rounding must not move an entry further than a neighbour may
            new = math.nextafter(new, old)
        parent[(0, *place)[-1]] = _typed(min(max(new, low), high), old)
    return holder[0]


def _typed(value: float, like: float) -> float:
    return int(value) if isinstance(like, int) and value == int(value) else float(value)


def _added_and_removed(
    x: Any, entries: dict[_Place, float], bounds: tuple[float, float] | None
) -> list[tuple[str, Any]]:
    if not isinstance(x, list):
        raise ValueError('neighbours = "add_remove" needs x to be a list, with an entry for each person')
    rows = [(index,) for index in range(len(x))]
    chosen = [place[0] for place in _spread(rows, {row: entries.get(row, 0) for row in rows}, 6)]
    named = [(f"entry {index} removed", x[:index] + x[index + 1 :]) for index in chosen]
    named += [(f"entry {index} added again", [*x, x[index]]) for index in chosen]
    if bounds and all(row in entries for row in rows):
        ends = [_typed(end, x[0] if x else end) for end in bounds if math.isfinite(end)]
        named += [(f"{end:g} added", [*x, end]) for end in ends]
    return named
