"""The keys of a `domain`."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from dpwatch.config.keys import BadKey, convert
from dpwatch.inputs.candidates import ValueKeys
from dpwatch.inputs.domain import Declared
from dpwatch.names import label

_Size = Annotated[int, Meta(ge=0)]


class _DomainKeys(ValueKeys, kw_only=True, frozen=True):
    rows: tuple[_Size, _Size] | None = None
    any_order: bool = False
    columns: dict[str, Any] = msgspec.field(default_factory=dict)


def declared(table: Any) -> Declared:
    """Raises `BadKey`."""
    keys = convert(_plain(table), _DomainKeys, "domain")
    entry = ValueKeys(**{key: getattr(keys, key) for key in ValueKeys.__struct_fields__})
    said = [key for key in ValueKeys.__struct_fields__ if key in table]
    if said and keys.columns:
        raise BadKey(f"domain.{said[0]}", "beside `columns`, put it in each column that it is meant for")
    if keys.rows and keys.rows[0] > keys.rows[1]:
        raise BadKey("domain.rows", "expected [fewest, most]")
    places = {name: f"domain.columns.{label(name)}" for name in keys.columns}
    columns = {name: convert(keys.columns[name], ValueKeys, place) for name, place in places.items()}
    for place, own in (("domain", entry), *((places[name], own) for name, own in columns.items())):
        if any(isinstance(end, float) and math.isnan(end) for end in (own.min, own.max)):
            raise BadKey(place, "`min` and `max` cannot be nan")
    return Declared(entry if said else None, columns, keys.rows, keys.any_order)


def _plain(value: Any) -> Any:
    """From Python, a column may be named by a number, and values may come as NumPy's, a range or a set."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, range | tuple):
        return list(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
