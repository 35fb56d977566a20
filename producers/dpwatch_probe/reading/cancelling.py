"""Looks for a combination of places in which the noise cancels and the sides still differ.

Each place alone may then look sound, and the output still gives its input away. Candidates come from half of a
sample, and are tried on the other half.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from dpwatch_probe.reading.combination import Combination, log_sizes

_MOST_LEFT = 1 / 3  # of the noise that a combination would have if its places were independent; more is no cancelling
_CLEAR = 4.0  # standard errors between the sides, on the outputs that did not choose the combination
_EXACT = 100.0  # spreads between the sides, beyond which the plainer combination wins
_RESOLUTION = 1e-9  # of the noise, or of the heaviest weight: what is smaller counts as none
_RESIDUE, _SINGLE_RESIDUE = 1e-13, 2e-6  # of the numbers, in double and single precision: a smaller gap is rounding
_MOST_ROWS = 128  # a side and half. Dense noise cancels if it comes from fewer than twice as many draws.
_SMALL_PART = 64  # places. Such parts are also searched by themselves, so that a wide part beside them hides nothing.
_PAIR_ROWS, _FEW_ROWS, _TRIES = 16, 3, 4  # a side, to find a pair; and for tries where places are absent or held at 0


class Totals(NamedTuple):
    """One way to add up some places: `groups` has the number of the total that each of them goes into."""

    places: np.ndarray
    groups: np.ndarray


def totals_of(places: np.ndarray, axes: Sequence[Sequence[Any]]) -> Iterator[Totals]:
    """The totals of an array or table: of all of it, and by each axis or key. `axes` lists the steps along each."""
    yield Totals(places, np.zeros(len(places), np.intp))
    inner = len(places)
    for steps in axes if len(places) > 2 else ():
        inner //= len(steps)
        keys = list(zip(*steps, strict=False)) if type(steps[0]) is tuple else []
        for labels in [steps] * (len(steps) < len(places)) + keys * (len(keys) > 1):
            numbered: dict[Any, int] = {}
            groups = np.array([numbered.setdefault(label, len(numbered)) for label in labels])
            if 1 < len(numbered) < len(places):
                yield Totals(places, np.resize(groups.repeat(inner), len(places)))


def plain_places(totals: list[Totals], width: int) -> np.ndarray:
    """Which places go into some total: the output's own numbers, and not counts, positions or totals of them."""
    plain = np.zeros(width, bool)
    for each in totals:
        plain[each.places] = True
    return plain


def cancelling(
    x: np.ndarray, x_prime: np.ndarray, totals: list[Totals], known: Combination | None
) -> Combination | None:
    """The plainest combination that parts the sides about as well as any. A `known` one stays while it does."""
    sides = [side if (read := ~np.isnan(side).all(axis=1)).all() else side[read] for side in (x, x_prime)]
    n = min(*map(len, sides), 2 * _MOST_ROWS)
    if n < 2 * _FEW_ROWS:
        return known
    picked = [side[:: len(side) // n][:n] for side in sides]
    teaching, trial = np.array([side[::2] for side in picked]), [side[1::2] for side in picked]
    tried, best = [], 0.0
    with np.errstate(all="ignore"):
        for each in itertools.chain(
            [known] if known else [], filter(None, map(_scaled, _candidates(teaching, totals)))
        ):
            tried.append((each, _separation(each, trial)))
            if (best := max(best, tried[-1][1])) >= _EXACT:
                break
        if not best:
            return None
        chosen, separation = next(each for each in tried if each[1] >= best / 2)
        return chosen if chosen is known else _rounded(chosen, separation, trial)


def _candidates(sides: np.ndarray, totals: list[Totals]) -> Iterator[Combination]:
    """From outputs by side, row and place. The plainest come first."""
    few, plain = sides[:, :_PAIR_ROWS], plain_places(totals, sides.shape[-1])
    yield from _pair(few, plain)
    yield from (replace(each, logs=True) for each in _pair(log_sizes(few), plain))
    if several := [each for each in totals if len(each.places) > 1]:
        yield from _with_totals(few, several, plain)
        yield _less_its_means(sides, several)
        yield from (replace(each, squares=True) for each in _with_totals(few**2, several, None))
    if (gapped := np.isnan(few) | (few == 0)).any():
        for top in range(0, min(few.shape[1] - _FEW_ROWS + 1, _TRIES * _FEW_ROWS), _FEW_ROWS):
            yield from _pair(np.where(gapped[:, top : top + _FEW_ROWS], np.nan, few[:, top : top + _FEW_ROWS]), plain)
    yield from _least_noisy(sides, plain)
    small = plain_places([each for each in totals if len(each.places) <= _SMALL_PART], len(plain))
    if small.sum() < plain.sum():
        yield from _least_noisy(sides, small)


def _pair(sides: np.ndarray, plain: np.ndarray) -> Iterator[Combination]:
    """The two places that share a draw of noise, perhaps scaled, and whose difference best parts the sides.

    Places that share a draw have proportional noise, so a ratio of two fixed sums of it sorts them next to each other.
    """
    noise, gaps, spreads = _noise(sides)
    turns = np.arange(1, len(noise) + 1) ** 2
    keys = (np.cos(turns) @ noise) / (np.sin(turns) @ noise)
    usable = np.flatnonzero(np.isfinite(keys) & (spreads > 0))
    order = usable[np.argsort(keys[usable].astype(np.float32), kind="stable")]
    noise, gaps, spreads = noise.take(order, axis=1), gaps[order], spreads[order]
    slopes = np.einsum("ij,ij->j", noise[:, 1:], noise[:, :-1]) / spreads[:-1] ** 2 / len(noise)
    left = _spreads(noise[:, 1:] - slopes * noise[:, :-1])
    ranks = order + len(plain) * ~plain[order]
    for best in _best(gaps[1:] - slopes * gaps[:-1], left, spreads[1:], np.maximum(ranks[1:], ranks[:-1])):
        yield Combination(order[[best + 1, best]], np.array([1, -slopes[best]]))


def _with_totals(sides: np.ndarray, totals: list[Totals], plain: np.ndarray | None) -> Iterator[Combination]:
    """The total with no noise left; and given the `plain` places, a total that shares its noise with one or a total."""
    rows, width = sides.reshape(-1, sides.shape[-1]), sides.shape[-1]
    sums = np.hstack([[np.bincount(each.groups, row[each.places]) for row in rows] for each in totals])
    sums, variances = sums.reshape(*sides.shape[:2], -1), _noise(sides)[2] ** 2
    apart = np.sqrt(np.concatenate([np.bincount(each.groups, variances[each.places]) for each in totals]))
    starts = width + np.cumsum([0, *(each.groups.max() + 1 for each in totals)])

    def spelled_out(columns: np.ndarray, weights: np.ndarray) -> Combination:
        spread_out = np.zeros(width)
        for column, weight in zip(columns.tolist(), weights.tolist(), strict=True):
            which = int(starts.searchsorted(column, "right")) - 1
            places = column if which < 0 else totals[which].places[totals[which].groups == column - starts[which]]
            spread_out[places] += weight
        return Combination(np.flatnonzero(spread_out), spread_out[spread_out != 0])

    for best in _best(*_noise(sums)[1:], apart, np.arange(len(apart))):
        yield spelled_out(np.array([width + best]), np.ones(1))
    if plain is None:
        return
    for pair in _pair(np.concatenate([np.where(plain, sides, np.nan), sums], axis=-1), np.pad(plain, (0, len(apart)))):
        yield spelled_out(pair.places, pair.weights)


def _less_its_means(sides: np.ndarray, totals: list[Totals]) -> Combination:
    """The place with the widest gap once the means of its row, its column and its whole array are taken off."""

    def centred(vector: np.ndarray) -> np.ndarray:
        for places, groups in totals:
            vector[places] -= (np.bincount(groups, vector[places]) / np.bincount(groups))[groups]
        return vector

    _, gaps, spreads = _noise(sides)
    sizes = np.nan_to_num(np.abs(centred(np.nan_to_num(gaps))) / spreads, posinf=0) * plain_places(totals, len(gaps))
    return Combination(np.arange(len(gaps)), centred(1.0 * (np.arange(len(gaps)) == sizes.argmax())))


def _least_noisy(sides: np.ndarray, plain: np.ndarray) -> Iterator[Combination]:
    """The gap between the sides, and the place where it is widest, each less what the sample's noise can account for.

    With no ridge that finds noise that cancels exactly, and with a large one shared noise over a little of its own.
    """
    noise, gaps, spreads = _noise(sides)
    places = np.flatnonzero(plain & (spreads > 0))
    if len(places) < 2:
        return
    noise, gaps, spreads = noise[:, places] / spreads[places], gaps[places] / spreads[places], spreads[places]
    wide = len(places) > len(noise)
    variances, axes = np.linalg.eigh(noise @ noise.T if wide else noise.T @ noise)
    real = variances > 1e-12 * variances[-1]
    variances, axes = variances[real], axes[:, real]
    axes = noise.T @ (axes / np.sqrt(variances)) if wide else axes

    def quiet(vector: np.ndarray, ridge: float) -> np.ndarray:
        return vector - axes @ (variances / (variances + ridge) * (vector @ axes))  # type: ignore[no-any-return]

    for ridge in (0, variances[len(variances) // 2]):
        rest = quiet(gaps, ridge)
        yield Combination(places, quiet(1.0 * (np.arange(len(rest)) == np.abs(rest).argmax()), ridge) / spreads)
        yield Combination(places, rest / spreads)


def _scaled(rough: Combination) -> Combination | None:
    """With a heaviest weight of 1, and without the places that weigh nothing; None unless two are left."""
    sizes = np.abs(rough.weights)
    weights = rough.weights / rough.weights[(sizes > 0.99 * sizes.max(initial=0)).argmax()] if sizes.any() else sizes
    kept = np.abs(weights) > _RESOLUTION
    if kept.sum() < 2 or not np.isfinite(weights).all():
        return None
    return replace(rough, places=rough.places[kept], weights=weights[kept])


def _separation(combination: Combination, sides: list[np.ndarray]) -> float:
    """The spreads that lie between the sides, up to `_EXACT`. Outliers do not count.

    It is 0 if the gap could be chance or the rounding of floats, or if too little noise cancels.
    """
    sums = [sums[~np.isnan(sums)] for sums in map(combination.weighed, sides)]
    if min(map(len, sums)) < _FEW_ROWS:
        return 0.0
    middles = [np.sort(each)[len(each) // 2] for each in sums]
    gap = float(abs(middles[1] - middles[0]))
    left = float(_quantile(np.abs(np.concatenate([sums[0] - middles[0], sums[1] - middles[1]])), 0.75))
    if not gap > _CLEAR * left * math.sqrt(2 / min(map(len, sums))):
        return 0.0
    numbers = np.array([side[:, combination.places] for side in sides])
    residue = _residue(numbers, combination)
    numbers = combination.terms(numbers)
    own = np.abs(numbers - _quantile(numbers.swapaxes(0, 1), 0.5)[:, None]).reshape(-1, numbers.shape[-1])
    apart = float(np.linalg.norm(_quantile(own, 0.75) * combination.weights))
    if not (left < _MOST_LEFT * apart and gap > residue):
        return 0.0
    return gap / left if gap < _EXACT * left else _EXACT


def _residue(numbers: np.ndarray, combination: Combination) -> float:
    """The gap that rounding alone could leave, given the numbers at its places by side and row."""
    numbers = np.nan_to_num(numbers)
    single = (numbers == numbers.astype(np.float32)).all(axis=(0, 1)) & (numbers % 1 > 0).any(axis=(0, 1))
    sizes = 1.0 if combination.logs else np.abs(combination.terms(numbers)).mean(axis=(0, 1))
    return float(np.linalg.norm(np.where(single, _SINGLE_RESIDUE, _RESIDUE) * sizes * combination.weights))


def _rounded(found: Combination, separation: float, sides: list[np.ndarray]) -> Combination:
    """With round weights if they do about as well, and with the digits that its values need."""
    rounder = (_scaled(replace(found, weights=found.weights.round(digits))) for digits in (0, 2))
    found = next((each for each in rounder if each and _separation(each, sides) >= 0.8 * separation), found)
    middles = np.array([_quantile(found.weighed(side), 0.5) for side in sides])
    gap = float(np.ptp(np.exp(middles.clip(-200, 200)) if found.logs else middles))
    return replace(found, digits=2 - round(math.log10(gap + 1e-100)))


def _best(gaps: np.ndarray, left: np.ndarray, before: np.ndarray, ranks: np.ndarray) -> list[int]:
    """The one, if any, with the widest gap for the noise that is left of what it had before; of equals, the first."""
    separations = np.minimum(np.abs(gaps) / (left + _RESOLUTION * before), _EXACT)
    separations[~(left < _MOST_LEFT * before)] = 0
    best = np.flatnonzero((separations == separations.max(initial=0)) & (separations > 0))
    return best[ranks[best].argsort(kind="stable")[:1]].tolist()  # type: ignore[no-any-return]


def _noise(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row less its side's mean; and by place, the gap between the means, and the spread."""
    noise = sides - sides[:, :1]  # first, so that a constant leaves exactly nothing
    means = noise.mean(axis=1, keepdims=True)
    noise -= means
    noise = noise.reshape(-1, sides.shape[-1])
    return noise, sides[1, 0] - sides[0, 0] + means[1, 0] - means[0, 0], _spreads(noise)


def _spreads(noise: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", noise, noise) / len(noise))  # type: ignore[no-any-return]


def _quantile(numbers: np.ndarray, share: float) -> np.ndarray:
    """Along the first axis, of what is not NaN."""
    ordered = np.sort(numbers, axis=0)
    ranks = ((~np.isnan(ordered)).sum(axis=0, keepdims=True) * share).astype(np.intp)
    return np.take_along_axis(ordered, ranks, axis=0)[0]  # type: ignore[no-any-return]
