"""The ways to look at an output's numbers. To teach dpwatch a new kind of leak, add a transform here and search it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import msgspec
import numpy as np

from dpwatch_probe.reading.measures import decimals

Chain: TypeAlias = tuple[str, ...]
"""Transforms, in the order in which they are applied."""

_NARROW = 12  # so many numbers or columns may be multiplied in pairs
_FEW = 4  # numbers: an array of no more is not added up


class Transform(NamedTuple):
    """`apply` maps a matrix row by row: each array of the output apart if `by_array`, else all its numbers at once.

    `words` name a column from `{this}` one, the one `{before}` it, its `{rank}` and its `{array}`. Where the columns
    are new ones, they are `words` for all of them together.
    """

    apply: Callable[[np.ndarray], np.ndarray]
    words: str
    by_array: bool = False
    new_columns: bool = False


def _logs(numbers: np.ndarray) -> np.ndarray:
    return np.log(np.where(numbers == 0, np.nan, np.abs(numbers)))


def _totals(numbers: np.ndarray) -> np.ndarray:
    return numbers if numbers.shape[1] <= _FEW else np.column_stack([numbers.sum(1), np.square(numbers).sum(1)])


def _products(numbers: np.ndarray) -> np.ndarray:
    if not 1 < numbers.shape[1] <= _NARROW:
        return numbers[:, :0]
    first, second = np.triu_indices(numbers.shape[1])
    return np.hstack([numbers, numbers[:, first] * numbers[:, second]])


def _determinant(numbers: np.ndarray) -> np.ndarray:
    side = math.isqrt(numbers.shape[1])
    if not 1 < side <= _NARROW or side**2 != numbers.shape[1]:
        return numbers[:, :0]
    return np.asarray(np.linalg.det(numbers.reshape(len(numbers), side, side)))[:, None]


def _correlations(numbers: np.ndarray) -> np.ndarray:
    """An array does not say how many columns it has, so each narrow table that it could be is tried."""
    found = [numbers[:, :0]]
    for width in range(2, min(_NARROW, numbers.shape[1] // _NARROW) + 1):
        if numbers.shape[1] % width == 0:
            table = numbers.reshape(len(numbers), numbers.shape[1] // width, width)
            table = table - table.mean(1, keepdims=True)
            table /= np.linalg.norm(table, axis=1, keepdims=True)
            first, second = np.triu_indices(width, 1)
            found.append((table.transpose(0, 2, 1) @ table)[:, first, second])
    return np.hstack(found)


TRANSFORMS = {
    "logs": Transform(_logs, "ln |{this}|"),
    "sizes": Transform(np.abs, "|{this}|"),
    "squares": Transform(np.square, "{this}²"),
    "fractions": Transform(lambda numbers: numbers - np.floor(numbers), "the fraction of {this}"),
    "zeros": Transform(lambda numbers: np.copysign(numbers == 0, numbers), "the sign of a zero at {this}"),
    "decimals": Transform(decimals, "the number of decimals of {this}"),
    "centred": Transform(lambda numbers: numbers - numbers.mean(1, keepdims=True), "({this} − the mean)", True),
    "sorted": Transform(np.sort, "the number at rank {rank} of {array}", True),
    "steps": Transform(lambda numbers: np.diff(numbers, prepend=0), "({this} − {before})", True),
    "totals": Transform(_totals, "the sums and sums of squares of {array}", True, True),
    "products": Transform(_products, "the products of {array}", False, True),
    "determinant": Transform(_determinant, "the determinant of {array}", False, True),
    "correlations": Transform(_correlations, "the correlations of the columns of {array}", True, True),
}

FORMULA_VIEWS: tuple[Chain, ...] = (
    (),
    ("logs",),
    ("squares",),
    ("sizes",),
    ("sorted",),
    ("decimals",),
    ("fractions",),
    ("centred", "squares"),
    ("centred", "sizes"),
    ("sorted", "steps"),
    ("steps", "squares"),
    ("products",),
    ("totals", "products"),
    ("determinant",),
    ("correlations",),
    ("zeros",),
)
"""Where a formula with no noise is looked for, the plainest first. A wide output gets only the first few."""

SCORE_VIEWS: tuple[Chain, ...] = (("steps",), ("sorted",), ("products",), ("decimals",))
"""Where a better score than the plain one is looked for, beside the plain one within each value of a place."""


class View(msgspec.Struct, frozen=True, eq=False):
    """A `chain` of transforms on some `places`, or on all. `starts` says where among them each array starts.

    A view may tell outputs apart by what they hold at the place `given`: one of its `levels`, or anything else.
    """

    chain: Chain = ()
    places: np.ndarray | None = None
    starts: tuple[int, ...] = (0,)
    given: int = 0
    levels: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(0))

    @property
    def by_array(self) -> bool:
        return any(TRANSFORMS[name].by_array for name in self.chain)

    @property
    def new_columns(self) -> bool:
        return any(TRANSFORMS[name].new_columns for name in self.chain)

    def of(self, matrix: np.ndarray) -> np.ndarray:
        """Each row of the result depends on that row of `matrix` alone."""
        numbers = matrix if self.places is None else matrix.take(self.places, axis=1)
        with np.errstate(all="ignore"):
            for transform in map(TRANSFORMS.__getitem__, self.chain):
                if transform.by_array and len(self.starts) > 1:
                    numbers = np.hstack(list(map(transform.apply, np.split(numbers, self.starts[1:], axis=1))))
                else:
                    numbers = transform.apply(numbers)
        return numbers

    def level_of(self, matrix: np.ndarray) -> np.ndarray:
        """For each row, which of the `levels` it has. Any other is the last."""
        if not len(self.levels):
            return np.zeros(len(matrix), np.intp)
        found = self.levels.searchsorted(matrix[:, self.given]) % len(self.levels)
        return np.where(self.levels[found] == matrix[:, self.given], found, len(self.levels))

    def moved(self, positions: np.ndarray) -> "View | None":
        """The same view once each place has moved to its new position; None if one is at −1, which is nowhere."""
        places = positions if self.places is None else positions[self.places]
        given = int(positions[self.given]) if len(self.levels) else 0
        return None if given < 0 or (places < 0).any() else msgspec.structs.replace(self, places=places, given=given)

    def name(self, column: int, place_name: Callable[[int], str]) -> str:
        """One column in words, or all of them if they are `new_columns`."""
        if self.places is None:
            return place_name(column)
        places, spans = self.places, itertools.pairwise([*self.starts, len(self.places)])
        start, stop = (0, len(places)) if self.new_columns else next(span for span in spans if column < span[1])

        def named(at: int, chain: Chain) -> str:
            if not chain:
                return place_name(int(places[at]))
            transform, inner = TRANSFORMS[chain[-1]], chain[:-1]
            ends = dict.fromkeys(named(end, inner) for end in (start, stop - 1))
            this = "" if transform.new_columns else named(at, inner)
            before = named(at - 1, inner) if at > start and this else "0"
            return transform.words.format(this=this, before=before, rank=at - start + 1, array=" to ".join(ends))

        return named(column, self.chain)
