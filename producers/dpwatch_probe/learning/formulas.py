"""Searches the views of an output for a formula that parts the sides far better than any one of its numbers.

Candidates are fitted on half of a sample, and judged on the other half.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dpwatch_probe.learning.columns import Columns, Totals
from dpwatch_probe.learning.models import Weights, candidates
from dpwatch_probe.learning.projections import Formula
from dpwatch_probe.learning.views import FORMULA_VIEWS, View
from dpwatch_probe.reading.measures import MANY_DECIMALS, decimals

FEWEST_ROWS = 6
"""A side."""
_MOST_ROWS = 128  # a side and half. Dense noise cancels if it comes from fewer than twice as many draws.
_BLOCK = 2**17  # numbers that are searched together, which bounds the memory
_CELLS = 5_000_000  # of rows times numbers times views, which bounds the time. The first view is always searched.
_SMALL_ARRAY = 64  # such arrays are also searched by themselves, so that a wide one beside them hides nothing
_RESOLUTION = 1e-9  # of the heaviest weight: what is smaller counts as none
_RESIDUE, _SINGLE_RESIDUE = 1e-13, 2e-6  # of the numbers, in double and single precision: a smaller gap is rounding
_NEAREST, _FURTHEST = 0.01, 3.0  # distances count between these shares of the usual one
_EXACT = 0.9 * math.log(1 / _NEAREST)  # the merit at which the search ends
_CLEAR = 3.3  # standard errors of merit in the plain view, and one more in the others, which are many
_AS_GOOD, _STILL_GOOD = 0.7, 0.9  # of the best merit: with which a plainer formula wins, and a known one stays


class _Judged(NamedTuple):
    """`merit` is the mean log of how much further from one side's centre the other side lies than that side itself.

    It is `clear` if chance would not give as much. `scale` is a usual distance from that centre.
    """

    formula: Formula
    merit: float
    clear: bool
    scale: float


def search(sample: Columns, known: Formula | None) -> Formula | None:
    """The plainest formula that is about as good as any, unless that is one number. A `known` one comes first."""
    taught, tried = sample.halves(_MOST_ROWS)

    def in_view(view: View) -> np.ndarray:
        return np.array([view.of(side) for side in (*taught[:2], *tried[:2])], float)

    judged: list[_Judged] = []
    with np.errstate(all="ignore"):
        for view, totals in _views(sample, len(taught.x)):
            if (sides := in_view(view)).size:
                found = _judged(view, candidates(sides[:2], [] if view.new_columns else totals), sides)
                residues = _residues(view, tried) if any(each.clear for each in found) else np.zeros(sides.shape[-1])
                judged += [each for each in found if each.scale > _size(each.formula, residues)]
            if any(each.clear and each.merit >= _EXACT for each in judged):
                break
        best = max((each.merit for each in judged if each.clear), default=0.0)
        again = _judged(known.view, [Weights(known.columns, known.weights)], in_view(known.view)) if known else []
        if any(each.merit >= _STILL_GOOD * best for each in again):
            return known
    if not best:
        return None
    formula, _, _, scale = next(each for each in judged if each.merit >= _AS_GOOD * best)
    return None if _follows_one_place(formula := _small(formula, scale), tried) else formula


def _views(sample: Columns, rows: int) -> Iterator[tuple[View, list[Totals]]]:
    """Each view of each block of the output's arrays, with the totals of that block."""
    arrays = sample.arrays
    small = [places for places in arrays if len(places) <= _SMALL_ARRAY]
    cells = 4 * rows * max(sum(map(len, arrays)), 1)
    blocks = [(each, FORMULA_VIEWS[: max(_CELLS // cells, 1)]) for each in _blocks(arrays)]
    if 0 < len(small) < len(arrays) and sum(map(len, small)) <= _BLOCK // _SMALL_ARRAY:
        blocks.append((small, FORMULA_VIEWS))
    for chain in FORMULA_VIEWS:
        for block, chains in blocks:
            places, starts = np.concatenate(block), np.cumsum([0, *map(len, block[:-1])])
            view = View(chain, places, tuple(starts.tolist()))
            if chain in chains and (not view.by_array or max(map(len, block)) > 2 + 2 * view.new_columns):
                yield view, _totals_in(places, sample)


def _blocks(arrays: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
    block: list[np.ndarray] = []
    for piece in (places[start : start + _BLOCK] for places in arrays for start in range(0, len(places), _BLOCK)):
        if sum(map(len, block)) + len(piece) > _BLOCK:
            yield block
            block = []
        block.append(piece)
    yield from filter(None, [block])


def _totals_in(places: np.ndarray, sample: Columns) -> list[Totals]:
    """Those of several numbers that all lie among these places, by their positions there."""
    position = np.full(sample.x.shape[1], -1, np.int32)
    position[places] = np.arange(len(places))
    totals = (Totals(position[each.places], each.groups) for each in sample.totals if 1 < len(each.places) <= _BLOCK)
    return [each for each in totals if each.places.min() >= 0]


def _judged(view: View, rough: Iterable[Weights], sides: np.ndarray) -> list[_Judged]:
    """`sides` are the two that were fitted on, and then the two that judge."""
    tried = [each for weights in rough for each in _tidied(weights)]
    if not tried:
        return []
    sums = np.array([sides.take(columns, axis=-1) @ weights for columns, weights in tried])
    sums[np.isinf(sums)] = np.nan
    taught, sums = sums[:, :2], sums[:, 2:]
    distances = np.abs(sums[:, None] - _quantile(taught, 0.5)[:, :, None, None])  # by candidate, centre, side and row
    scales = _quantile(distances.reshape(len(tried), 2, -1), 0.75)
    logs = np.log((distances / scales[..., None, None]).clip(_NEAREST, _FURTHEST))
    n = (~np.isnan(logs)).sum(axis=-1)
    means = np.nansum(logs, axis=-1) / n
    errors = np.sqrt((np.maximum(np.nansum((logs - means[..., None]) ** 2, axis=-1) / n, 1) / n).sum(axis=-1))
    merits = np.nan_to_num((means[..., 1] - means[..., 0]) * [1, -1])
    clear = merits > (_CLEAR + bool(view.chain)) * errors
    return [
        _Judged(Formula(view, *tried[at]), merits[at, side], clear[at, side], scales[at, side])
        for at, side in enumerate(merits.argmax(axis=1).tolist())
        if merits[at, side] > 0
    ]


def _tidied(rough: Weights) -> Iterator[Weights]:
    """With a heaviest weight of 1 and without the columns that weigh nothing; first with whole weights, if near."""
    sizes = np.abs(rough.weights)
    if sizes.any() and np.isfinite(sizes).all():
        weights = rough.weights / rough.weights[(sizes > 0.99 * sizes.max()).argmax()]
        off = np.abs(weights - weights.round()).max()
        for each in [weights.round()] * bool(0 < off < 0.1) + [weights]:
            yield Weights(rough.columns[np.abs(each) > _RESOLUTION], each[np.abs(each) > _RESOLUTION])


def _residues(view: View, sample: Columns) -> np.ndarray:
    """How far the rounding of floats could move each column. That is a leak in the bits, which is tested apart."""
    numbers = np.concatenate([side[:2, view.places] for side in sample[:2]], dtype=float)
    single = (numbers == numbers.astype(np.float32)).all(axis=0)
    nudge = np.where(single, _SINGLE_RESIDUE, _RESIDUE) * np.cos(np.arange(numbers.size) ** 2).reshape(numbers.shape)
    view = replace(view, places=None)
    moved = np.abs(view.of(numbers * (1 + nudge * (decimals(numbers) == MANY_DECIMALS))) - view.of(numbers))
    return _quantile(np.nan_to_num(moved.T), 0.5)


def _size(formula: Formula, by_column: np.ndarray) -> float:
    return float(np.linalg.norm(by_column[formula.columns] * formula.weights))


def _small(formula: Formula, scale: float) -> Formula:
    """With the digits that its values need, and reading no more places than it must."""
    formula, view = replace(formula, digits=2 - round(math.log10(scale))), formula.view
    if view.by_array or view.new_columns or view.places is None:
        return formula
    return replace(
        formula, view=View(view.chain, view.places[formula.columns]), columns=np.arange(len(formula.columns))
    )


def _follows_one_place(formula: Formula, sample: Columns) -> bool:
    """Whether it only rises or only falls with the one number that it reads, whose own bins then show as much."""
    if formula.view.places is None or len(formula.view.places) > 1:
        return False
    rows = np.concatenate(sample[:2])
    steps = np.diff(formula.read(rows[rows[:, formula.view.places[0]].argsort()]))
    return not ((steps > 0).any() and (steps < 0).any())


def _quantile(numbers: np.ndarray, share: float) -> np.ndarray:
    """Along the last axis, of what is not NaN."""
    ordered = np.sort(numbers)
    ranks = ((~np.isnan(ordered)).sum(axis=-1, keepdims=True) * share).astype(np.intp)
    return np.take_along_axis(ordered, ranks, axis=-1)[..., 0]
