"""Stored features, learners and outputs."""

from typing import Any, Literal, TypeAlias

import msgspec
import numpy as np
from msgspec.structs import asdict

from dpwatch.discovery.proposer import Proposer
from dpwatch.outputs import features
from dpwatch.outputs.histogram import Histogram
from dpwatch.outputs.windows import Buffer, Outputs
from dpwatch.stores.format.packed import Array, pack, unpack
from dpwatch_probe.reading import combination, terms
from dpwatch_probe.reading.directions import DirectionLearner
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
    "decimals",
]


class Read(msgspec.Struct, tag="read"):
    at: tuple[_Step, ...]
    of: _Reading


class Grid(msgspec.Struct):
    axes: tuple[int | tuple[_Step, ...], ...]
    of: _Reading


class Ruler(msgspec.Struct):
    centres: Array
    spreads: Array
    leans: Array


class Weights(msgspec.Struct):
    ruler: Ruler
    by_term: Array


class Score(msgspec.Struct, tag="score"):
    grids: tuple[Grid, ...]
    weights: Weights
    learned: bool


class Combination(msgspec.Struct):
    places: Array
    weights: Array
    logs: bool
    digits: int
    squares: bool = False


class Cancelling(msgspec.Struct, tag="cancelling"):
    grids: tuple[Grid, ...]
    combination: Combination


class Signs(msgspec.Struct, tag="signs"):
    features: tuple[Read, ...]
    centres: tuple[float, ...]


class Within(msgspec.Struct, tag="within"):
    feature: Read
    condition: Read
    low: float
    high: float


class Sums(msgspec.Struct):
    ruler: Ruler
    sums: Array
    bins: Array


class StoredLearner(msgspec.Struct):
    grids: tuple[Grid, ...] = ()
    sums: Sums | None = None


StoredFeature: TypeAlias = Read | Score | Signs | Within | Cancelling
_FEATURE_PARTS: dict[type, type] = {
    features.Feature: Read,
    features.Score: Score,
    features.Signs: Signs,
    features.Within: Within,
    features.Grid: Grid,
    features.Cancelling: Cancelling,
    terms.Ruler: Ruler,
    terms.Weights: Weights,
    combination.Combination: Combination,
    DirectionLearner: Sums,
}
"""Each working class and its stored one. Their fields are in the same order."""
_WORKING_PARTS = {stored: working for working, stored in _FEATURE_PARTS.items()}
_DTYPES = {"leans": bool, "places": np.intp, "sums": np.float32, "bins": np.float32}  # every array is stored as floats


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
    return (
        StoredLearner(*_as((proposer.grids, proposer.learner), _FEATURE_PARTS)) if proposer.grids else StoredLearner()
    )


def load_learner(stored: StoredLearner) -> Proposer:
    return Proposer(*_as((stored.grids, stored.sums), _WORKING_PARTS)) if stored.sums else Proposer()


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


def _as(value: Any, classes: dict[type, type]) -> Any:
    """A working value as a stored one, or the reverse."""
    if type(value) in classes:
        types, fields = type(value).__annotations__, asdict(value)
        return classes[type(value)](
            *(
                unpack(field).astype(_DTYPES.get(name, float)) if types[name] is Array else _as(field, classes)
                for name, field in fields.items()
            )
        )
    if isinstance(value, np.ndarray):
        return pack(value)
    if type(value) is tuple and value and type(value[0]) not in (float, bool):
        return tuple(_as(item, classes) for item in value)
    return Row(value) if type(value) is dict else value
