"""Stored features, learners and outputs. Format 1 has a subset of these, under the same names."""

from typing import Any, Literal, TypeAlias

import msgspec
import numpy as np
from msgspec.structs import astuple

from dpwatch.discovery.gaps import PlaceSums
from dpwatch.discovery.proposer import Proposer
from dpwatch.discovery.score import ScoreLearner
from dpwatch.outputs import features
from dpwatch.outputs.histogram import Histogram
from dpwatch.outputs.windows import Buffer, Outputs
from dpwatch.stores.format.packed import Array, pack, unpack
from dpwatch_probe.reading.paths import Row

_Step: TypeAlias = int | str | dict[str, Any]
_Reading: TypeAlias = Literal[
    "value",
    "type",
    "length",
    "shape",
    "sum",
    "max",
    "min",
    "remainder",
    "lowest_bit",
    "significant_bits",
    "order",
    "position",
    "count",
]


class Read(msgspec.Struct, tag="read"):
    at: tuple[_Step, ...]
    of: _Reading


class Grid(msgspec.Struct):
    axes: tuple[int | tuple[_Step, ...], ...]
    of: _Reading


class Coordinates(msgspec.Struct):
    features: tuple[Read, ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    flags: tuple[bool, ...]
    leans: tuple[float, ...] = ()
    terms: int = 4


class Score(msgspec.Struct, tag="score"):
    coordinates: Coordinates
    weights: tuple[float, ...]


class Signs(msgspec.Struct, tag="signs"):
    coordinates: Coordinates


class Within(msgspec.Struct, tag="within"):
    feature: Read
    condition: Read
    low: float
    high: float


class Projection(msgspec.Struct, tag="projection"):
    grids: tuple[Grid, ...]
    centres: Array
    scales: Array
    weights: Array
    learned: bool


class StoredSums(msgspec.Struct):
    grids: tuple[Grid, ...]
    origin: Array
    scale: Array
    n: Array
    sums: Array
    bins: Array


StoredFeature: TypeAlias = Read | Score | Signs | Within | Projection
_FEATURE_PARTS: dict[type, type] = {
    features.Feature: Read,
    features.Coordinates: Coordinates,
    features.Score: Score,
    features.Signs: Signs,
    features.Within: Within,
    features.Grid: Grid,
    features.Projection: Projection,
    PlaceSums: StoredSums,
}
"""Each working class and its stored one. Their fields are in the same order."""
_WORKING_PARTS = {stored: working for working, stored in _FEATURE_PARTS.items()}


class StoredLearner(msgspec.Struct):
    coordinates: Coordinates | None
    difference: Array
    n: float
    fitted_on: int
    sums: StoredSums | None = None


class StoredHistogram(msgspec.Struct):
    title: str
    edges: list[float]
    labels: list[str]
    counts: list[list[int]]
    guilty: list[list[int]]


class StoredBuffer(msgspec.Struct):
    by_version: dict[str, bytes]
    size: int


class _Outputs(msgspec.Struct):
    x: list[Any]
    x_prime: list[Any]


def store_feature(feature: features.AnyFeature) -> StoredFeature:
    return _as(feature, _FEATURE_PARTS)  # type: ignore[no-any-return]


def load_feature(stored: StoredFeature) -> features.AnyFeature:
    return _as(stored, _WORKING_PARTS)  # type: ignore[no-any-return]


def store_learner(proposer: Proposer) -> StoredLearner:
    score, sums = proposer.score, _as(proposer.sums, _FEATURE_PARTS) if proposer.sums.grids else None
    return StoredLearner(_as(score.coordinates, _FEATURE_PARTS), pack(score.difference), score.n, score.fitted_on, sums)


def load_learner(stored: StoredLearner) -> Proposer:
    score = ScoreLearner(_as(stored.coordinates, _WORKING_PARTS), unpack(stored.difference), stored.n, stored.fitted_on)
    return Proposer(score, _as(stored.sums, _WORKING_PARTS) or PlaceSums())


def store_histogram(histogram: Histogram) -> StoredHistogram:
    return StoredHistogram(histogram.title, histogram.edges, histogram.labels, histogram.counts, histogram.guilty)


def load_histogram(stored: StoredHistogram) -> Histogram:
    return Histogram(stored.title, stored.edges, stored.labels, stored.counts, stored.guilty)


def store_held(outputs: Outputs) -> bytes:
    """As JSON, which holds integers of any size."""
    return msgspec.json.encode(_Outputs(list(outputs.x), list(outputs.x_prime)))


def load_held(stored: bytes) -> Outputs:
    outputs = msgspec.json.decode(stored, type=_Outputs)
    return Outputs(outputs.x, outputs.x_prime)


def store_buffer(buffer: Buffer) -> StoredBuffer:
    return StoredBuffer({name: store_held(held) for name, held in buffer.by_version.items()}, buffer.size)


def load_buffer(stored: StoredBuffer) -> Buffer:
    return Buffer({name: load_held(held) for name, held in stored.by_version.items()}, stored.size)


def _as(value: Any, classes: dict[type, type], declared: Any = None) -> Any:
    """A working value as a stored one, or the reverse. `declared` is the type of the field that holds it."""
    if type(value) in classes:
        types = [type(value).__annotations__[name] for name in value.__struct_fields__]
        return classes[type(value)](
            *(_as(field, classes, kind) for field, kind in zip(astuple(value), types, strict=True))
        )
    if declared is Array:
        return unpack(value)
    if isinstance(value, np.ndarray):
        return pack(value)
    if type(value) is tuple and value and type(value[0]) not in (float, bool):
        return tuple(_as(item, classes) for item in value)
    return Row(value) if type(value) is dict else value
