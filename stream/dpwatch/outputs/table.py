"""A window's outputs as rows, with each feature's column computed once."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from dpwatch.arrays import Floats, Indices, Mask
from dpwatch.names import label
from dpwatch.outputs import values
from dpwatch.outputs.features import AnyFeature, Feature, Grid
from dpwatch.outputs.values import Key
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.reading.cells import Cells
from dpwatch_probe.reading.kinds import KIND, MISSING, NUMBER, TABLE, TYPES, order_of, shape_of
from dpwatch_probe.reading.levels import Level, coded, ranked, some_of_each
from dpwatch_probe.reading.measures import EXACT, numbers_of
from dpwatch_probe.reading.numeric import Stacked, joined
from dpwatch_probe.reading.paths import Axis, Path
from dpwatch_probe.reading.schema import Schema
from dpwatch_probe.reading.walk import Walk
from dpwatch_probe.sending.batch import CALL_KEY, ERROR_TAG, SUMMARY_KEY, Output, apart

_GLANCE = 256  # outputs that are looked at to tell whether merging equal ones will pay,
_SHORT = 1000  # unless the first few all differ and have more bytes than this,
_NOISY = re.compile(rb"\.\d{8}")  # or a long fraction
_TEXT_OF = msgspec.json.Encoder(enc_hook=lambda missing: msgspec.Raw(b"missing")).encode
_READERS: dict[str, Callable[[Output], Output]] = {
    "value": lambda value: value,
    "shape": shape_of,
    "order": order_of,
}


class Places(NamedTuple):
    """Those that hold numbers, those that hold texts or tags, and the features that give an order of keys or rows."""

    grids: tuple[Grid, ...]
    others: list[Path]
    orders: list[Feature]


class Table:
    """It has `size` rows, which are outputs. `weights[side, row]` says how often each was seen on x (0) and on x′ (1).

    A row's entry in any column depends on that row alone, never on the rest of the window: the guarantee needs that.
    """

    def __init__(self, outputs: Outputs) -> None:
        self.outputs = outputs
        self.n = len(outputs)
        rows = joined([outputs.x, outputs.x_prime])
        self._top = Level.of(rows)
        self.stacked = isinstance(rows, Stacked)
        self.all_numbers = self._top.present <= {NUMBER}
        merged = None if self.all_numbers else _merged(rows)
        self.merged = merged is not None
        """Whether equal outputs share a row. If not, the rows are those of x and then those of x′, in order."""
        if merged is None:
            self.weights = _one_each(self.n)
        else:
            self._top = Level.of(merged[0])
            sides = merged[1].reshape(2, -1)
            self.weights = np.array([np.bincount(side, minlength=self._top.size) for side in sides], float)
        self.size = self._top.size
        self._calls: Cells | None = None
        if self._may_have(CALL_KEY) and any(calls := [apart(row)[1] for row in self.rows]):
            self._calls = Cells(Level([call or {} for call in calls]))
            self._top = Level([apart(row)[0] for row in self.rows])
        self._cells = Cells(self._top, calls=self._calls)
        self._numbers: dict[AnyFeature, Floats] = {}
        self._categories: dict[AnyFeature, tuple[list[Key], Indices]] = {}
        self._matrices: dict[tuple[Grid, ...], Floats] = {}
        self._heads: dict[int, Table] = {}

    @property
    def rows(self) -> list[Output]:
        """As Python values, which is slow for arrays."""
        return self._top.values

    def count(self, rows: Mask) -> Floats:
        """How many outputs on each side are among `rows`."""
        return self.weights @ rows

    @functools.cached_property
    def seen(self) -> Floats:
        """How often each row was seen, on either side."""
        return self.weights[0] + self.weights[1]  # type: ignore[no-any-return]

    @functools.cached_property
    def errors(self) -> int:
        """How many calls raised."""
        return int(self.seen @ (self._top.kinds == KIND["error"])) if KIND["error"] in self._top.present else 0

    @property
    def first_error(self) -> str | None:
        """The class of an exception among these outputs."""
        return label(self.rows[(self._top.kinds == KIND["error"]).argmax()][ERROR_TAG]) if self.errors else None

    @functools.cached_property
    def summarised(self) -> bool:
        """Whether some outputs were too large to send, and are a probe's summaries."""
        return self._may_have(SUMMARY_KEY) and any(type(row) is dict and SUMMARY_KEY in row for row in self.rows)

    def _may_have(self, key: str) -> bool:
        return TABLE in self._top.present and key in (self._top.columns or [key])

    def head(self, n: int) -> "Table":
        """The table of the first outputs on each side."""
        if n < self.n and n not in self._heads:
            self._heads[n] = Table(self.outputs[:n])
        return self._heads.get(n, self)

    def cells(self, at: Path = ()) -> Cells:
        """The part at a place in each row."""
        return self.grid(tuple((step,) for step in at))

    def grid(self, axes: tuple[Axis, ...]) -> Cells:
        """The parts at every place that takes one step from each axis, row by row."""
        return self._cells.grid(axes)

    @functools.cached_property
    def places(self) -> Places:
        """They guide what is read later, and may depend on the whole window."""
        if self.all_numbers:
            return Places((), [], [])
        walk = Walk(self._cells, self.weights)
        grids, others = [Grid(*each) for each in walk.grids], walk.others
        if self._calls:
            others += [(CALL_KEY, "types", at) for at in self._calls.grid((("types",),)).level.names.labels[:_GLANCE]]
            if NUMBER in self._calls.grid((("seconds",),)).present:
                grids += [Grid(())] * (NUMBER in self._top.present) + [Grid(((CALL_KEY,), ("seconds",)))]
        return Places(tuple(grids), others, [Feature(*each) for each in walk.orders])

    def leaves(self) -> tuple[list[Feature], Floats]:
        """Every place that holds numbers, and their matrix."""
        grids = self.places.grids
        return [feature for grid in grids for feature in grid.features()], self.matrix(grids)

    def numbers(self, feature: AnyFeature) -> Floats:
        """The feature of each row as a number, NaN where it is none."""
        if feature not in self._numbers:
            self._numbers[feature] = self._measure(feature)
        return self._numbers[feature]

    def categories(self, feature: AnyFeature) -> tuple[list[Key], Indices]:
        """The distinct values of a feature, and which of them each row has."""
        if feature not in self._categories:
            self._categories[feature] = self._categorise(feature)
        return self._categories[feature]

    def keys(self, feature: AnyFeature) -> list[Key]:
        """The identity of each row's feature."""
        keys, codes = self.categories(feature)
        return list(map(keys.__getitem__, codes.tolist()))

    def holds_bits(self, feature: AnyFeature) -> bool:
        """Whether a feature's texts are strings of bits here, which only look like numbers. It guides no reading."""
        return isinstance(feature, Feature) and feature.of == "value" and self.cells(feature.at).holds_bits

    def matrix(self, grids: Sequence[Grid]) -> Floats:
        """As `Schema.encode` gives it for the rows."""
        if (matrix := self._matrices.get(grids := tuple(grids))) is None:
            matrix = self._matrices[grids] = Schema(grids).encode(self._cells)
        return matrix

    def _measure(self, feature: AnyFeature) -> Floats:
        if isinstance(feature, Feature):
            return numbers_of(self.cells(feature.at), feature.of)
        return feature.projection.read(self.matrix(feature.grids))

    def _categorise(self, feature: AnyFeature) -> tuple[list[Key], Indices]:
        if isinstance(feature, Feature) and feature.of == "type":
            cells = self.cells(feature.at)
            codes = ranked(cells.kinds)
            return [values.key_of(TYPES[kind]) for kind in cells.kinds[some_of_each(codes)]], codes
        if isinstance(feature, Feature) and feature.of in _READERS:
            cells = self.cells(feature.at)
            plain = feature.of == "value" and cells.present <= {NUMBER, KIND["missing"]}
            if not plain or (np.abs(self.numbers(feature)) >= EXACT).any():
                read = list(map(_READERS[feature.of], (cells.opened if feature.of == "order" else cells).values))
                codes = coded(map(_TEXT_OF, read))[1]
                keys, same = coded(values.key_of(read[row]) for row in np.unique(codes, return_index=True)[1].tolist())
                return keys, same[codes]
        numbers, codes = np.unique(self.numbers(feature), return_inverse=True)
        keys = [int(each) if each % 1 == 0 and abs(each) < EXACT else each for each in numbers.tolist()]
        return [values.key_of(MISSING if math.isnan(key) else key) for key in keys], codes


@functools.lru_cache(maxsize=8)
def _one_each(n: int) -> Floats:
    weights = np.eye(2).repeat(n, axis=1)
    weights.flags.writeable = False
    return weights


def _merged(rows: Sequence[Output]) -> tuple[Sequence[Output], Indices] | None:
    """The distinct outputs and which of them each one is, if many are equal."""
    if isinstance(rows, Stacked) and rows.array.dtype.kind == "f":
        return None
    few, more = (rows[:: len(rows) // size + 1] for size in (_GLANCE // 32, _GLANCE))
    texts = set(map(_TEXT_OF, few))
    if len(texts) == len(few) and all(len(text) > _SHORT or _NOISY.search(text) for text in texts):
        return None
    if len(set(map(_TEXT_OF, more))) > 0.8 * len(more):
        return None
    if not isinstance(rows, Stacked):
        codes = coded(map(_TEXT_OF, rows))[1]
        return [rows[row] for row in np.unique(codes, return_index=True)[1].tolist()], codes
    digits = rows.array.reshape(len(rows), -1)
    low, high = int(digits.min()), int(digits.max())
    if high >= 2**62 or (high - low + 1) ** digits.shape[1] >= 2**62:
        return None
    spelled = (digits.astype(np.int64) - low) @ (high - low + 1) ** np.arange(digits.shape[1])
    _, firsts, codes = np.unique(spelled, return_index=True, return_inverse=True)
    return Stacked(rows.array[firsts]), codes
