"""The keys that say what a mechanism is called on. Checking them reads no file and imports nothing."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import UNSET, Meta

from dpwatch.config.domains import declared
from dpwatch.config.keys import BadKey, check_distinct, convert, part
from dpwatch.inputs.cell_types import Opaque
from dpwatch.inputs.domain import BY_PERSON, MOVING, Contradiction, Declared, domain_of
from dpwatch.inputs.layouts import Layout, exact_layout, is_features_and_labels, layout_of
from dpwatch.inputs.nesting import mapped
from dpwatch.inputs.slots import slot_names
from dpwatch.inputs.space import RELATIONS, Neighbours, Space
from dpwatch.limits import MAX_PAIRS
from dpwatch.names import label
from dpwatch_probe import frames
from dpwatch_probe.calling.sampler import Pair
from dpwatch_probe.sending.batch import DEFAULT_PAIR

_GENERATING = ("neighbours", "domain", "unit")
DISPLACES = {
    "pairs": ("x", "x_file", "as", "x_prime", *_GENERATING),
    "x_prime": ("pairs", "x_file", "as", *_GENERATING),
    "neighbours": ("pairs", "x_prime"),
    "domain": ("pairs", "x_prime", "bounds"),
    "x": ("pairs", "x_file", "as"),
    "x_file": ("pairs", "x", "x_prime"),
}
"""A monitor that gives its pairs one way does not inherit another way from the defaults."""


class InputKeys(msgspec.Struct, kw_only=True):
    x: Any = UNSET
    x_prime: Any = UNSET
    x_file: Any = None
    form: Literal["records", "pandas", "polars", "numpy"] | None = msgspec.field(name="as", default=None)
    pairs: Annotated[list[Any], Meta(max_length=MAX_PAIRS)] = []
    none: str | None = None
    neighbours: Neighbours | None = None
    sensitivity: Annotated[float, Meta(gt=0, le=1e300)] = 1.0
    bounds: tuple[float, float] | None = None
    unit: str | int | None = None
    domain: Any = None
    valid: Any = None

    @property
    def step(self) -> float:
        return int(self.sensitivity) if self.sensitivity.is_integer() else self.sensitivity


class _PairKeys(msgspec.Struct):
    name: str | int
    x: Any
    x_prime: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs:
    """A monitor's checked inputs. `config.pairs` completes them where the mechanism runs."""

    keys: InputKeys
    domain: Declared | None
    names: tuple[str, ...]
    """The pairs that batches will bring, as labels. They share the monitor's α."""
    pairs: tuple[Pair, ...] = ()
    """Those that are written in the config, or follow from a plain x alone."""

    def space(self, layout: Layout) -> Space:
        """The pairs that the keys allow, for an x that is laid out so. Raises `BadKey`."""
        keys, kind = self.keys, self.keys.neighbours
        assert kind
        if not layout.columns:
            raise BadKey("x", "it has no columns")
        if layout.single and (kind == "add_remove" or (kind == "replace" and len(layout.columns) > 1)):
            raise BadKey("neighbours", f'"{kind}" needs x to have a row for each person; for local DP, say "any"')
        if keys.unit is not None and kind not in BY_PERSON:
            raise BadKey("unit", f'it is for {", ".join(BY_PERSON)}; "{kind}" does not move people')
        if kind == "zero_out" and any(type(cell) is Opaque for row in layout.rows for cell in row):
            raise BadKey("neighbours", '"zero_out" needs rows that all have one shape, and are made of plain values')
        try:
            domain = domain_of(layout, self.domain, keys.unit, keys.bounds, kind)
        except Contradiction as error:
            raise BadKey(error.key, str(error)) from None
        return Space(layout, domain, RELATIONS[kind](domain, keys.step))

    def layout(self) -> Layout:
        """Of an x that is written in the config. Raises `BadKey`."""
        keys, said = self.keys, self.domain
        x, moves = _with_none(keys.x, keys.none), keys.neighbours in MOVING
        if keys.neighbours == "add_remove" and isinstance(x, tuple) and all(map(np.isscalar, x)):
            x = tuple(x)  # a named tuple cannot lose a field, so both inputs are plain ones
        try:
            if said is None and _is_plain(keys):
                whole = all(end % 1 == 0 for end in keys.bounds or () if math.isfinite(end))
                fractions = not (whole and keys.sensitivity >= 1) if moves else not whole and all(map(np.isscalar, x))
                return exact_layout(mapped(x, _as_floats) if fractions else x, moves)
            listed = [value for own in said.described for value in own.values or ()] if said else []
            width = max((len(value) for value in listed if isinstance(value, str)), default=0)
            layout = layout_of(mapped(x, functools.partial(_with_room, width)) if width else x)
        except (TypeError, ValueError, OverflowError) as error:
            raise BadKey("x", str(error)) from None
        if moves and not (said and said.rows) and frames.levels(x):  # a pandas index names a histogram's bins
            return dataclasses.replace(layout, build=lambda rows: layout.build(rows).set_axis(x.index))
        return layout


def inputs_of(table: Mapping[str, Any], folder: Path) -> Inputs:
    """Check a monitor's input keys. Raises `BadKey`."""
    keys = part(table, InputKeys)
    _check(keys)
    domain = None if keys.domain is None else declared(keys.domain)
    if keys.neighbours and (domain or not _is_plain(keys)):
        inputs = Inputs(keys, domain, slot_names(domain, keys.unit is not None))
        if keys.x is not UNSET:
            inputs.space(inputs.layout())
        return inputs
    pairs = tuple(_named(Inputs(keys, None, ())) if keys.neighbours else _written(keys))
    names = [label(pair.name) for pair in pairs]
    check_distinct("pairs", names)
    return Inputs(keys, None, tuple(names), pairs)


def _check(keys: InputKeys) -> None:
    has_x, has_file = keys.x is not UNSET, keys.x_file is not None
    if has_file and not isinstance(keys.x_file, str | os.PathLike):
        raise BadKey("x_file", 'expected the name of a file, such as "users.csv"')
    if has_file and (has_x or keys.x_prime is not UNSET):
        raise BadKey("x_file", "it stands in place of `x`, and goes with `neighbours`")
    if keys.form and not has_file:
        raise BadKey("as", "it says how the table in `x_file` is passed, and there is no `x_file`")
    if not (keys.valid is None or isinstance(keys.valid, str) or callable(keys.valid)):
        raise BadKey("valid", 'expected "module:function"')
    if keys.pairs:
        if has_x or keys.x_prime is not UNSET or keys.neighbours:
            raise BadKey("pairs", "give `pairs`, or `x` with `x_prime` or `neighbours`, but not both")
    elif not (has_x or has_file):
        if keys.x_prime is not UNSET or keys.neighbours:
            raise BadKey("neighbours" if keys.neighbours else "x_prime", "`x` is missing")
    elif (keys.x_prime is UNSET) == (keys.neighbours is None):
        choice = "`neighbours`" if has_file else "either `x_prime`, or `neighbours`"
        raise BadKey("x_file" if has_file else "x", f"give {choice} ({', '.join(RELATIONS)})")
    for key in ("domain", "unit"):
        if getattr(keys, key) is not None and not keys.neighbours:
            raise BadKey(key, "it is for pairs that dpwatch makes: give `x` and `neighbours`, and no other input")
    if keys.neighbours and keys.bounds and not keys.bounds[0] < keys.bounds[1]:
        raise BadKey("bounds", "expected [lowest, highest]")


def _is_plain(keys: InputKeys) -> bool:
    """Whether x is made of lists, tables and arrays whose entries move or come and go one by one."""
    x = keys.x
    if keys.x_file is not None or keys.unit is not None or keys.neighbours not in (*MOVING, "add_remove"):
        return False
    if is_features_and_labels(x):
        return keys.neighbours in MOVING and not any(hasattr(part, "shape") for part in x)
    if isinstance(x, np.ndarray):
        return not x.dtype.names
    if isinstance(x, Mapping) and keys.neighbours == "add_remove":
        return False
    return not frames.library_of(x)


def _written(keys: InputKeys) -> list[Pair]:
    listed = [convert(entry, _PairKeys, f"pairs[{index}]") for index, entry in enumerate(keys.pairs)]
    listed += [_PairKeys(DEFAULT_PAIR, keys.x, keys.x_prime)] * (keys.x is not UNSET)
    return [Pair(str(pair.name), _with_none(pair.x, keys.none), _with_none(pair.x_prime, keys.none)) for pair in listed]


def _named(inputs: Inputs) -> list[Pair]:
    if pairs := inputs.space(inputs.layout()).named():
        return pairs
    raise BadKey(
        "neighbours", f'"{inputs.keys.neighbours}" found no neighbour of x: it needs numbers with room to move'
    )


def _with_none(value: Any, none: str | None) -> Any:
    """TOML cannot write None, so a config names a text that stands for it."""
    if none is None:
        return value
    return mapped(value, lambda leaf: None if isinstance(leaf, str) and leaf == none else leaf)


def _as_floats(leaf: Any) -> Any:
    """Where the keys ask for a fraction, both inputs hold floats, so that the type tells a mechanism nothing."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.astype(float) if leaf.dtype.kind in "iu" else leaf
    return float(leaf) if type(leaf) is int else leaf


def _with_room(width: int, leaf: Any) -> Any:
    """An array of texts is made wide enough for every declared value, in both inputs."""
    texts = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "U"
    return leaf.astype(np.promote_types(leaf.dtype, f"U{width}")) if texts else leaf
