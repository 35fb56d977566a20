"""A feature is what an event looks at: a part of the output, and what is read off it."""

import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

import msgspec
import numpy as np

from dpwatch.names import label
from dpwatch_probe.reading.measures import REMAINDER_BASE
from dpwatch_probe.reading.measures import Reading as Reading
from dpwatch_probe.reading.paths import Axis, Path, path_at, size_of, written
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
    "decimals": "the number of decimals of {}",
}
_SUMMARY_WORDS = {
    "shift": "the output's shift along a learned direction",
    "along": "the output's shift along x′ − x",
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
_DIGEST_WORDS = {
    r'output\["digest"\]': "the hash of the whole output",
    r'output\["length"\]': "the length of the output",
    r'output\["head"\](?=\[\d+\](?!\[))': "output",
    r'output\["head"\]': "output[:16]",
}
_MOST_NAMED = 4


class Feature(msgspec.Struct, frozen=True, tag="read"):
    """A feature that a config can name."""

    at: Path = ()
    of: Reading = "value"

    def __str__(self) -> str:
        return _WORDS[self.of].format(place(self.at))


class Grid(msgspec.Struct, frozen=True):
    """The same reading at every place that takes one step from each axis: a vector, or a column of a table."""

    axes: tuple[Axis, ...]
    of: Reading = "value"

    @property
    def size(self) -> int:
        return size_of(self.axes)

    def feature(self, index: int) -> Feature:
        return Feature(path_at(self.axes, index), self.of)

    def features(self) -> list[Feature]:
        return [Feature(at, self.of) for at in itertools.product(*map(steps_of, self.axes))]


class Coordinates(msgspec.Struct, frozen=True):
    """Numeric features of the output, each with its usual value and spread."""

    features: tuple[Feature, ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    flags: tuple[bool, ...]
    """Which are booleans, read as 0 and 1. Elsewhere a boolean is as good as absent."""
    leans: tuple[float, ...] = ()
    """How much of the coordinate before it each one holds, as a running total does. That much is taken off first."""
    terms: int = 4
    """How many kinds of term a score weighs."""


class Score(msgspec.Struct, frozen=True, tag="score"):
    """A learned weighted sum of terms, several for each coordinate."""

    coordinates: Coordinates
    weights: tuple[float, ...]

    def __str__(self) -> str:
        features = self.coordinates.features
        pull = [sum(map(abs, self.weights[index :: len(features)])) for index in range(len(features))]
        return _leaning("a learned score", {str(features[index]): pull[index] for index in range(len(features))})


class Projection(msgspec.Struct, frozen=True, eq=False):
    """A weighted sum over many places, of each one's distance from its usual value."""

    grids: tuple[Grid, ...]
    centres: np.ndarray
    scales: np.ndarray
    weights: np.ndarray
    learned: bool = True
    """If not, the weights are x′ − x."""

    def __str__(self) -> str:
        if not self.learned:
            return _SUMMARY_WORDS["along"]
        heaviest = np.argsort(-np.abs(self.weights), kind="stable")[:_MOST_NAMED].tolist()
        pull = {str(feature_at(self.grids, index)): abs(self.weights[index]) for index in heaviest}
        return _leaning(f"a learned sum of {len(self.weights):,} entries", pull)


class Signs(msgspec.Struct, frozen=True, tag="signs"):
    """Which coordinates are above their usual value, as a text of + and −."""

    coordinates: Coordinates

    def __str__(self) -> str:
        tests = zip(self.coordinates.features, self.coordinates.centres, strict=True)
        return f"the pattern of yes (+) and no (-) to {', '.join(f'{part} > {centre:g}' for part, centre in tests)}"


class Within(msgspec.Struct, frozen=True, tag="within"):
    """A numeric feature of those outputs whose `condition` is from `low` to `high`."""

    feature: Feature
    condition: Feature
    low: float
    high: float

    def __str__(self) -> str:
        span = f"{self.low:g}" if self.low == self.high else f"from {self.low:g} to {self.high:g}"
        return f"{self.condition} is {span} and {self.feature}"


AnyFeature: TypeAlias = Feature | Within | Score | Signs | Projection


def identity(feature: AnyFeature) -> object:
    """A learned feature stays the same one while its weights change."""
    if isinstance(feature, Projection):
        return Projection, feature.learned
    return feature if isinstance(feature, Feature | Within) else type(feature)


def feature_at(grids: Sequence[Grid], index: int) -> Feature:
    """One of the places of several grids, counted through them all."""
    for grid in grids:
        if index < grid.size:
            return grid.feature(index)
        index -= grid.size
    raise IndexError(index)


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
        case (key, str(name)) if key == SUMMARY_KEY and name in _SUMMARY_WORDS:
            return _SUMMARY_WORDS[name]
        case (key, "entries") if key == SUMMARY_KEY:
            return "the entries that stand out"
        case (key,) if key == SUMMARY_KEY:
            return "the output's totals"
    return label(f"output{written(at)}") if at else "the output"


def unsummarised(words: str) -> str:
    """Words about a probe's summary, with the keys that it adds beside the result's own put in the result's terms."""
    for pattern, meaning in _DIGEST_WORDS.items():
        words = re.sub(pattern, meaning, words)
    return words


def _leaning(subject: str, pull: dict[str, float]) -> str:
    heaviest = sorted(pull, key=lambda name: -pull[name])[:_MOST_NAMED]
    names = [name for name in heaviest if pull[name] >= pull[heaviest[0]] / 4]
    return f"{subject}, which leans most on {' and '.join(names)},"
