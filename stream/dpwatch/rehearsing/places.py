"""The places of a rehearsal: the values of the input's columns that tell one canary from another."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dpwatch_probe.canaries.design import CanaryError
from dpwatch_probe.canaries.traits import Row, Said, Sample

_MOST_PLACES = 1_000_000


def places_of(over: list[str], sample: Sample, said: Said, most: int) -> list[Row]:
    """Up to `most` distinct combinations of the columns `over`, the same in every process.

    Each other column with `values` takes them in turn, so that the tables by that column tell canaries apart too.
    """
    allowed = {name: values for name in over if (values := _allowed(name, sample, said[name])) is not None}
    axes: list[tuple[list[str], Sequence[Any]]] = [([name], values) for name, values in allowed.items()]
    if rest := [name for name in over if name not in allowed]:  # together, as one may follow from another
        rows = zip(*(sample.cells[name] for name in rest), strict=True)
        try:
            found = list(dict.fromkeys(row for row in rows if all(cell is not None and cell == cell for cell in row)))
        except TypeError:
            raise CanaryError("the columns of `over` must hold plain values, such as text or numbers") from None
        axes.append((rest, found if len(rest) > 1 else [cell for (cell,) in found]))
    sizes = [len(values) for _, values in axes]
    if (count := min(most, math.prod(sizes))) > _MOST_PLACES:
        raise CanaryError(f"a rehearsal would have over {_MOST_PLACES:,} groups; lower `count` or `groups`")
    others = {name: _listed(said[name]) for name in said if name not in over}
    places = []
    for number in range(count):
        place = {name: values[number % len(values)] for name, values in others.items() if values}
        for (names, values), index in zip(axes, _diagonal(number, sizes), strict=True):
            cells = values[index * len(values) // min(count, len(values))]  # spread over all, if there are too many
            place.update(zip(names, cells if len(names) > 1 else [cells], strict=True))
        places.append(place)
    return places


def _diagonal(number: int, sizes: list[int]) -> list[int]:
    """An order of all combinations in which the first ones share as few values as can be."""
    if not sizes:
        return []
    first, rest = sizes[0], math.prod(sizes[1:])
    return [number % first, *_diagonal((number + number // math.lcm(first, rest)) % rest, sizes[1:])]


def _listed(said: Mapping[str, Any]) -> list[Any]:
    values = said.get("values")
    return (
        [] if values is None else list(dict.fromkeys(sorted(values, key=repr) if isinstance(values, set) else values))
    )


def _allowed(name: str, sample: Sample, said: Mapping[str, Any]) -> Sequence[Any] | None:
    """The domain's `values`, or its range of whole numbers. None if it gives neither."""
    ends = [said.get(end) for end in ("min", "max")]
    if not all(isinstance(end, int | float) and abs(end) < 2**53 for end in ends):
        return _listed(said) or None
    low, high = sample.holds(name)
    whole = range(math.ceil(max(said["min"], low)), math.floor(min(said["max"], high)) + 1)
    return _listed(said) or (whole if all(type(cell) in (int, float) for cell in sample.known(name)) else None)
