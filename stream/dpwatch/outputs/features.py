"""A feature is what an event looks at: a part of the output, and what is read off it."""

import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

import msgspec
import numpy as np

from dpwatch.names import label, printable
from dpwatch_probe.reading.combination import Combination
from dpwatch_probe.reading.measures import MANY_DECIMALS, REMAINDER_BASE
from dpwatch_probe.reading.measures import Reading as Reading
from dpwatch_probe.reading.paths import Axis, Path, path_at, size_of, written
from dpwatch_probe.reading.paths import steps_of as steps_of
from dpwatch_probe.reading.terms import Weights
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
    "decimals": f"the number of decimals of {{}}, counted up to {MANY_DECIMALS},",
}
_SUMMARY_WORDS = {
    "shift": "the output's shift along a learned direction",
    "along": "the output's shift along x′ − x",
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
_DIGEST_WORDS = {
    r'output\["digest"\]': "the hash of the whole output",
    r'output\["length"\]': "the length of the output",
    r'output\["head"\](?=\[\d+\](?!\[))': "output",
    r'output\["head"\]': "output[:16]",
}
_MOST_NAMED = 4
_CANCELLED = SUMMARY_KEY, "cancelled"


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


class Score(msgspec.Struct, frozen=True, eq=False):
    """A weighted sum over the places of some grids."""

    grids: tuple[Grid, ...]
    weights: Weights
    learned: bool = True
    """If not, the weights are x′ − x."""

    def __str__(self) -> str:
        if not self.learned:
            return _SUMMARY_WORDS["along"]
        pull = np.abs(self.weights.by_term).sum(axis=0)
        heavy = np.flatnonzero(pull >= pull.max() / 4)
        heaviest = heavy[np.argsort(-pull[heavy], kind="stable")[:_MOST_NAMED]].tolist()
        subject = "a learned score" if len(heavy) <= 2 * _MOST_NAMED else f"a learned sum of {len(pull):,} numbers"
        return f"{subject}, which leans most on {' and '.join(str(feature_at(self.grids, at)) for at in heaviest)},"


class Cancelling(msgspec.Struct, frozen=True, eq=False):
    """A combination of some places of these grids, in which their noise cancels."""

    grids: tuple[Grid, ...]
    combination: Combination

    def __str__(self) -> str:
        return self.combination.words(lambda at: str(feature_at(self.grids, at)))


class Signs(msgspec.Struct, frozen=True):
    """Which of some numbers are above their usual value, as a text of + and −."""

    features: tuple[Feature, ...]
    centres: tuple[float, ...]

    def __str__(self) -> str:
        tests = zip(self.features, self.centres, strict=True)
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


AnyFeature: TypeAlias = Feature | Within | Score | Signs | Cancelling


def identity(feature: AnyFeature) -> object:
    """A learned feature stays the same one while its weights change."""
    if isinstance(feature, Score):
        return Score, feature.learned
    return Signs if isinstance(feature, Signs) else str(feature) if isinstance(feature, Cancelling) else feature


def cancels(feature: AnyFeature) -> bool:
    """Whether it is a combination in which noise cancels, found here or by a probe."""
    feature = feature.feature if isinstance(feature, Within) else feature
    return isinstance(feature, Cancelling) or (isinstance(feature, Feature) and feature.at[:2] == _CANCELLED)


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
        case (key, "cancelled", str(formula)) if key == SUMMARY_KEY:
            return printable(formula)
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
