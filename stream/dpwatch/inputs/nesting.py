"""Takes nested lists, tuples, mappings and arrays apart, and makes others of exactly their types."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from typing import Any

import numpy as np

from dpwatch.inputs.cell_types import from_cell


def leaves(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], tuple[Any, Any]]]:
    """Each one's path, with its value and its dtype, if it has one."""
    if isinstance(value, np.ndarray):
        yield from (((*path, *index), (value[index], value.dtype)) for index in np.ndindex(value.shape))
    elif isinstance(value, Mapping | list | tuple):
        steps = value if isinstance(value, Mapping) else getattr(value, "_fields", range(len(value)))
        for step, part in zip(steps, _parts(value), strict=True):
            yield from leaves(part, (*path, step))
    else:
        typed = isinstance(value, np.number | np.bool_ | np.str_)
        yield path, (value, np.dtype(type(value)) if typed else None)


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """With every array, and every leaf outside one, changed."""
    if isinstance(value, Mapping | list | tuple):
        return like(value, [mapped(part, change) for part in _parts(value)])
    return change(value)


def like(template: Any, parts: Iterable[Any]) -> Any:
    """A list, tuple or mapping of the template's own class. A mapping has its keys."""
    if not isinstance(template, Mapping):
        return getattr(template, "_make", type(template))(parts)
    items = dict(zip(template, parts, strict=True))
    if not isinstance(template, MutableMapping):
        return type(template)(items)  # type: ignore[call-arg]
    mapping = copy.copy(template)
    for key, part in items.items():
        mapping[key] = part
    return mapping


def array_like(template: Any, cells: Iterable[Any], shape: tuple[int, ...], dtype: Any) -> Any:
    """An array of the template's own class. In a masked one, None stands for a masked entry."""
    if np.ma.isMaskedArray(template):
        cells, data = list(cells), template.data
        under = [*data[np.ma.getmaskarray(template)][:1], *data.flat[:1], template.fill_value][0]
        data = array_like(data, (under if cell is None else cell for cell in cells), shape, dtype)
        mask = np.reshape([cell is None for cell in cells], shape)
        return np.ma.array(data, mask=mask, fill_value=template.fill_value, hard_mask=template.hardmask)
    array = np.empty_like(template, dtype, shape=shape)
    entries = np.fromiter(map(from_cell, cells) if dtype.hasobject else cells, dtype, math.prod(shape))
    np.asarray(array)[...] = entries.reshape(shape)
    return array


def _parts(value: Any) -> Any:
    return value.values() if isinstance(value, Mapping) else value
