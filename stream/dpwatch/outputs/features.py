"""A feature is what an event looks at: a part of the output, and what is read off it."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import msgspec
from msgspec.structs import force_setattr

from dpwatch.names import label, printable
from dpwatch_probe.learning.projections import Formula, Projection, Score
from dpwatch_probe.reading import schema
from dpwatch_probe.reading.measures import MANY_DECIMALS, REMAINDER_BASE
from dpwatch_probe.reading.measures import Reading as Reading
from dpwatch_probe.reading.paths import Path, path_of, written
from dpwatch_probe.reading.paths import steps_of as steps_of
from dpwatch_probe.reading.types_seen import path_in
from dpwatch_probe.sending.batch import CALL_KEY, SUMMARY_KEY

_WORDS = {
    "value": "{}",
    "type": "the type of {}",
    "length": "the length of {}",
    "shape": "{}, with every number written as 0,",
    "sum": "the sum of {}",
    "max": "the largest entry of {}",
    "min": "the smallest entry of {}",
    "remainder": f"{{}} modulo {REMAINDER_BASE}",
    "lowest_bit": "the exponent of the lowest set bit of {}",
    "significant_bits": "the number of significant bits of {}",
    "order": "the order of the keys of {}",
    "position": "the position of {}",
    "count": "the number of rows in {}",
    "code": "a hash of {}",
    "decimals": f"the number of decimals of {{}}, counted up to {MANY_DECIMALS},",
}
_SUMMARY_WORDS = {
    "shift": "the output's shift along a learned direction",
    "along": "the output's shift along x′ − x",
    "crowd": "the output's shift along what a crowd of such people changes",
    "viewed": "a learned score in another view of the output",
    "cancelled": "a combination of entries",
    "copies": "the number of entries that equal a value of only one input",
    "count": "the number of entries",
    "not finite": "the number of entries that are not finite",
    "zeros": "the number of entries that are 0",
    "sum": "the sum of the output",
    "norm": "the norm of the output",
    "max": "the largest entry of the output",
    "min": "the smallest entry of the output",
    "unread": "a part of the output",
}
_CANCELLED = SUMMARY_KEY, "cancelled"


class Feature(msgspec.Struct, frozen=True, tag="read"):
    """A feature that a config can name."""

    at: Path = ()
    of: Reading = "value"

    def __post_init__(self) -> None:
        if dict in map(type, self.at):  # as it was stored
            force_setattr(self, "at", path_of(self.at))

    def __str__(self) -> str:
        return _WORDS[self.of].format(place(self.at))


class Grid(schema.Grid, frozen=True, cache_hash=True):
    """A grid whose places are features."""

    def feature(self, index: int) -> Feature:
        return feature_at([self], index)

    def features(self) -> list[Feature]:
        return [Feature(at, self.of) for at in itertools.product(*map(steps_of, self.axes))]


class Learned(msgspec.Struct, frozen=True, eq=False, tag="learned"):
    """A projection of the places of some grids. It stays the same feature while its `role` does."""

    grids: tuple[Grid, ...]
    projection: Projection
    role: str

    def __str__(self) -> str:
        return _SUMMARY_WORDS.get(self.role) or self.projection.words(lambda at: str(feature_at(self.grids, at)))


AnyFeature: TypeAlias = Feature | Learned


def is_score(feature: AnyFeature) -> bool:
    """Whether its weights change with every fit."""
    return isinstance(feature, Learned) and isinstance(feature.projection, Score)


def is_formula(feature: AnyFeature) -> bool:
    """Whether it is a formula with little noise, found here or by a probe."""
    return isinstance(feature.projection, Formula) if isinstance(feature, Learned) else feature.at[:2] == _CANCELLED


def feature_at(grids: Sequence[Grid], index: int) -> Feature:
    """One of the places of several grids, counted through them all."""
    return Feature(*schema.Schema(grids).place(index))


def place(at: Path) -> str:
    """A path much as Python would write it: output[2]["key"]. What a probe's summary holds is said in words."""
    match at:
        case (key, "types", str(inner), *_) if key == CALL_KEY:
            return f"the type of {place(path_in(inner))}"
        case (key, "types") if key == CALL_KEY:
            return "the list of unusual types"
        case (key, *_) if key == CALL_KEY:
            return "the call's duration in seconds"
        case (key, "entries", str(name)) if key == SUMMARY_KEY:
            return label(f"output{name}")
        case (key, "cancelled", str(formula)) if key == SUMMARY_KEY:
            return printable(formula)
        case (key, str(name)) if key == SUMMARY_KEY and name in _SUMMARY_WORDS:
            return _SUMMARY_WORDS[name]
        case (key, "entries") if key == SUMMARY_KEY:
            return "the entries that stand out"
        case (key,) if key == SUMMARY_KEY:
            return "the output's totals"
    return label(f"output{written(at)}") if at else "the output"
