"""A path names a part of an output, as an event's `at` does."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

_LABEL = r'(?:"[^"\\\x00-\x1f]*"|[-+.\w]+)'
_LABELS = re.compile(rf"\[{_LABEL}(?:,{_LABEL})+\]")  # the key that a tuple becomes, as from a GROUP BY on two columns


class Row(dict[str, Any]):
    """A step to the row of a table whose columns hold these values. With none, a step to all the rows, by column."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


Step: TypeAlias = int | str | dict[str, Any]
Path: TypeAlias = tuple[Step, ...]
Axis: TypeAlias = int | tuple[Step, ...]
"""Steps of one kind. A number n stands for the indices from 0 to n − 1."""


def steps_of(axis: Axis) -> Sequence[Step]:
    return range(axis) if isinstance(axis, int) else axis


def size_of(axes: tuple[Axis, ...]) -> int:
    """How many paths take one step from each axis."""
    return math.prod(len(steps_of(axis)) for axis in axes)


def path_at(axes: tuple[Axis, ...], index: int) -> Path:
    """One of those paths, counted with the last axis running fastest."""
    at: list[Step] = []
    for steps in map(steps_of, reversed(axes)):
        index, step = divmod(index, len(steps))
        at.insert(0, steps[step])
    return tuple(at)


def path_of(steps: Any) -> Path:
    """A step, or a list of steps, as a path that can be hashed. Raises `ValueError` for anything else."""
    listed = steps if isinstance(steps, list | tuple) else [steps]
    for step in listed:
        cells = step.values() if isinstance(step, dict) else ()
        if not isinstance(step, int | str | dict) or any(isinstance(cell, list | dict) for cell in cells):
            raise ValueError('a step is an index, a key, or a row such as { city = "Oslo" }')
    return tuple(Row(step) if isinstance(step, dict) else step for step in listed)


def written(path: Path) -> str:
    """The steps much as Python would write them: [2]["key"][city="Oslo"][:]."""
    return "".join(f"[{_written(step)}]" for step in path)


def _written(step: Any) -> str:
    if isinstance(step, dict):
        return ", ".join(f"{column}={_written(cell)}" for column, cell in step.items()) or ":"
    if isinstance(step, str) and _LABELS.fullmatch(step):
        return f"({step[1:-1]})"
    return json.dumps(step, ensure_ascii=False)
