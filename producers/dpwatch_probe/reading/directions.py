"""Learns where two sides differ, from outputs that are laid out as rows of places. NaN is a place that is absent.

Discovery and a probe's summaries both learn here, at any width, and only from outputs whose bets are settled.
"""

import functools
from typing import NamedTuple

import msgspec
import numpy as np

from dpwatch_probe.reading.discriminant import believed, jointly
from dpwatch_probe.reading.measures import MANY_DECIMALS, decimals
from dpwatch_probe.reading.terms import ABSENCE, SHIFT, SIZE, TERMS, Ruler, Weights, steps, terms_of

SQUARE, ROUNDNESS, COUNT = range(TERMS, TERMS + 3)
"""What is summed beside the terms."""
BINS = 16

_MEMORY = 3400  # outputs a side, or twice the places: fewer would not learn a dense shift, more would lag a change
_MOST_JOINT = 36  # places whose terms are weighed together, at a cost that grows with the cube
_MOST_BINNED = 256  # places that have a coarse histogram each: more would make the state large
_BIN_WIDTH = 0.8  # spreads
_GLANCE = 512  # outputs a side that give the places their centres and spreads
_DECIMALS_GLANCE = 48  # and that show a place which one side rounds: more would show rarer rounding, and take time
_MOST_MOVED = 1 / 8  # of the places. If more move at once the mechanism has changed, and every old sum would mislead.
_RUNNING_TOTAL = 0.6  # the correlation with the place before, from which only a place's step is measured


class Direction(NamedTuple):
    """A score that is higher on x and has a spread of about 1, its mean, and the places that were weighed together."""

    weights: Weights
    mean: float
    joint: np.ndarray


class DirectionLearner(msgspec.Struct):
    """`sums[kind, side, place]` and `bins[side, place, bin]` are running sums, in which older outputs count less."""

    ruler: Ruler = msgspec.field(default_factory=lambda: Ruler(np.zeros(0), np.zeros(0), np.zeros(0, bool)))
    sums: np.ndarray = msgspec.field(default_factory=lambda: np.zeros((COUNT + 1, 2, 0), np.float32))
    bins: np.ndarray = msgspec.field(default_factory=lambda: np.zeros((2, 0, BINS), np.float32))

    @property
    def places(self) -> int:
        return int(self.sums.shape[-1])

    def add(self, matrix: np.ndarray, seen: np.ndarray, forget: bool = True) -> None:
        """Take new outputs. `seen[side, row]` says how often each row came on x (side 0) and on x′ (1)."""
        if forget:
            kept = float(np.exp(-seen.sum() / 2 / max(_MEMORY, 2 * self.places)))
            self.sums *= kept
            self.bins *= kept
        self._count(matrix, seen, np.ones(self.places, bool))

    def rearrange(self, before: np.ndarray) -> None:
        """The outputs have other places now. `before` has the position that each one had, or −1 if it is new."""

        def moved(array: np.ndarray, axis: int = 0) -> np.ndarray:
            padded = np.pad(array, [(0, int(each == axis)) for each in range(array.ndim)])
            return padded.take(np.where(before < array.shape[axis], before, -1), axis)

        self.ruler, self.sums = Ruler(*map(moved, msgspec.structs.astuple(self.ruler))), moved(self.sums, 2)
        self.bins = moved(self.bins, 1) if len(before) <= _MOST_BINNED else self.bins[:, :0]

    def follow(self, x: np.ndarray, x_prime: np.ndarray, plain: np.ndarray) -> None:
        """Start again from this sample at places that have moved, come or gone, or of which it holds all that is known.

        Places are `plain` if they hold the output's own numbers, and not its totals, counts or positions.
        """
        glance = np.concatenate(_glance(x, x_prime))
        leans, known = _leans(glance, plain), self.ruler
        glance = steps(glance, leans)
        centres, spreads, enough = _usual(glance)
        far = (np.abs(centres - known.centres) > 3 * known.spreads) | (spreads > 4 * known.spreads)
        n = self.sums[COUNT].sum(axis=0)
        absence = np.isnan(glance).mean(axis=0) - self.sums[ABSENCE].sum(axis=0) / np.maximum(2 * n, 1e-9)
        moved = (enough & (far | (4 * spreads < known.spreads))) | (np.abs(absence) > 0.25 + 2 / np.sqrt(len(glance)))
        young = n < len(x) + len(x_prime) + 1
        again = moved | young | (leans != known.leans) | ((moved & ~young).mean() > _MOST_MOVED)
        if again.any():
            self.ruler = Ruler(np.where(again, centres, known.centres), np.where(again, spreads, known.spreads), leans)
            self.sums *= ~again
            self.bins *= ~again[: self.bins.shape[1], None]
            for side, matrix in enumerate((x, x_prime)):
                self._count(matrix, np.outer(np.arange(2) == side, np.ones(len(matrix))), again)

    def standing_out(self, most: int, *sample: np.ndarray) -> list[int]:
        """In their own order, the places whose sides differ most, and by more than chance gives among so many.

        They may differ in mean, spread, absence, roundness or some range; or, given a sample of each side, in ties
        or decimals.
        """
        n = self.sums[COUNT]
        sizes = np.abs([*self._gaps()[0], _rate_gap(self.sums[ROUNDNESS], n)]).max(axis=0)
        if self.bins.size:
            ranges = np.concatenate([self.bins, self.bins.cumsum(axis=-1)], axis=-1)
            sizes = np.maximum(sizes, np.abs(_rate_gap(ranges, ranges[..., -1:])).max(axis=-1) - 0.5)
        if sample:
            ties = np.array([_ties(side[: min(map(len, sample))]) for side in sample])
            sizes = np.maximum(sizes, np.abs(_rate_gap(ties, np.full((2, 1), min(map(len, sample))))))
            sizes = np.maximum(sizes, _decimals_gap([side[-_DECIMALS_GLANCE:] for side in sample]))
        return list(map(int, _largest(sizes, _by_chance(len(sizes)), most)))

    def direction(self, x: np.ndarray, x_prime: np.ndarray, plain: np.ndarray) -> Direction:
        """The score that best tells the sides apart. The sample says how the terms vary together.

        A few places are weighed together. Of many, those that surely differ are, with those that share their noise;
        the others are each weighed alone.
        """
        (z, unit), weights = self._gaps(), np.zeros((TERMS, self.places))
        varying = unit.any(axis=0)
        joint = np.flatnonzero(varying if varying.sum() <= _MOST_JOINT else varying & plain)
        if not 0 < len(joint) <= _MOST_JOINT:
            real = np.array(list(map(believed, z)))
            joint = _largest((np.abs(z) * (real > 0.8)).max(axis=0), 0, _MOST_JOINT)
            joint = np.union1d(joint, self._companions(joint[: _MOST_JOINT - len(joint)], x, x_prime))
            weights[[SHIFT, SIZE, ABSENCE]] = z * real * unit
            weights[:, joint] = 0
        n = np.maximum(self.sums[COUNT], 1e-9)
        variance = float(
            np.square(weights[[SHIFT, SIZE, ABSENCE]] / np.where(unit > 0, unit, 1)).sum(axis=0) @ _error(n)
        )
        if len(joint) and variance:
            # Places that share noise repeat each other, and together count for that much less.
            real_variance = np.mean([Weights(self.ruler, weights).read(side).var() for side in _glance(x, x_prime)])
            share = variance / max(real_variance, variance)
            weights, variance = weights * share, variance * share
        if len(joint):
            sample = np.concatenate([steps(side, self.ruler.leans)[:, joint] for side in (x, x_prime)])
            terms = np.hstack(list(terms_of((sample - self.ruler.centres[joint]) / self.ruler.spreads[joint])))
            means, known = self.sums[:TERMS, :, joint] / n[:, joint], 2 / _error(n[:, joint])
            gaps = (means[:, 0] - means[:, 1]) * known / known.max()
            weights[:, joint] = jointly(terms, gaps.ravel(), known.max()).reshape(TERMS, -1)
            variance += (terms @ weights[:, joint].ravel()).var()
        weights /= max(np.sqrt(variance), np.abs(weights).max() / 1000, 1e-300)
        mean = sum(
            float(row @ (sums.sum(axis=0) / n.sum(axis=0))) for row, sums in zip(weights, self.sums, strict=False)
        )
        return Direction(Weights(self.ruler, weights), mean, joint)

    def _companions(self, places: np.ndarray, *sample: np.ndarray) -> np.ndarray:
        """For each of some places, the other that varies most with it, if by more than chance gives."""
        if not len(places):
            return places
        noise = np.nan_to_num(steps(np.concatenate(_glance(*sample)), self.ruler.leans) - self.ruler.centres)
        noise -= noise.mean(axis=0)
        noise /= np.maximum(np.linalg.norm(noise, axis=0), 1e-100)
        likeness = np.abs(noise[:, places].T @ noise)
        likeness[:, places] = 0
        return likeness.argmax(axis=1)[likeness.max(axis=1) > (_by_chance(self.places) + 1) / np.sqrt(len(noise))]  # type: ignore[no-any-return]

    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """For each place's shift, size and absence: x less x′ in standard errors, and the weight that one is worth."""
        sums, n = self.sums[[SHIFT, SIZE, ABSENCE]], np.maximum(self.sums[COUNT], 1e-9)
        squares = np.array([self.sums[SQUARE], self.sums[SQUARE], 2 * self.sums[ABSENCE]]).sum(axis=1) / n.sum(axis=0)
        variance = squares - (sums.sum(axis=1) / n.sum(axis=0)) ** 2
        variance[variance <= 1e-5 * squares] = np.inf  # what single precision leaves of a constant
        z = (sums[:, 0] / n[0] - sums[:, 1] / n[1]) / np.sqrt(variance * _error(n))
        return z, np.sqrt(_error(n) / variance)

    def _count(self, matrix: np.ndarray, seen: np.ndarray, wanted: np.ndarray) -> None:
        self.sums[COUNT] += np.outer(seen.sum(axis=1), wanted)
        for rows, places, distances in self.ruler.tiles(matrix):
            numbers, terms = matrix[rows, places], list(terms_of(distances))
            roundness = 0.5 * (numbers == np.rint(numbers)) + 0.5 * (numbers == numbers.round(6))
            sums = [seen[:, rows] @ term for term in (*terms, terms[SHIFT] ** 2, roundness)]
            self.sums[:COUNT, :, places] += np.array(sums) * wanted[places]
            if self.bins.size:
                bins = self.bins[:, places]
                cells = np.fmin(np.fmax(distances / _BIN_WIDTH + BINS / 2, 0), BINS - 1).astype(np.intp)
                cells += BINS * np.arange(cells.shape[1])
                for own, weights in zip(bins, seen[:, rows], strict=True):
                    counts = np.bincount(cells.ravel(), weights.repeat(cells.shape[1]), own.size)
                    own += counts.reshape(own.shape) * wanted[places, None]


def _glance(*sample: np.ndarray) -> list[np.ndarray]:
    return [side[:: len(side) // _GLANCE + 1] for side in sample]


def _usual(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By place: the median, the mean distance from it, and whether there were enough numbers to say."""
    ordered = np.sort(matrix, axis=0)
    present = ~np.isnan(ordered)
    counts = present.sum(axis=0)
    centres = np.nan_to_num(ordered[(counts - 1) // 2, np.arange(len(counts))])
    whole = (ordered == np.floor(ordered)).all(axis=0, where=present)
    ordered -= centres
    spreads = np.abs(ordered, out=ordered).sum(axis=0, where=present) / np.maximum(counts, 1)
    return centres, np.maximum(spreads, np.where(whole, 0.5, 1e-100)), counts >= min(16, len(matrix))


def _leans(matrix: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """All plain places but the first, if they look like running totals, whose steps are less alike than they are."""
    first = matrix[:, np.flatnonzero(plain)[:_MOST_JOINT]]
    usable = first.shape[1] > 2 and len(first) >= 64 and not np.isnan(first).any()
    alike = _likeness(first) if usable else np.zeros(1)
    # Copies of a few unrelated numbers are alike on average too, but not where one number gives way to the next.
    totals = alike.mean() > _RUNNING_TOTAL and alike.min(where=alike != 0, initial=1) > _RUNNING_TOTAL / 2
    totals = totals and abs(_likeness(np.diff(first)).mean()) < _RUNNING_TOTAL / 3
    return plain & np.append(False, plain[:-1]) & totals  # type: ignore[no-any-return]


def _likeness(matrix: np.ndarray) -> np.ndarray:
    """The correlation of each place with the next; 0 if either is constant."""
    centred = matrix - matrix.mean(axis=0)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-100)
    return (unit[:, 1:] * unit[:, :-1]).sum(axis=0)  # type: ignore[no-any-return]


def _ties(side: np.ndarray) -> np.ndarray:
    """For each place, how many of its numbers equal another. Noise that sometimes fails leaves such ties."""
    ordered = np.sort(side, axis=0)
    return (ordered[1:] == ordered[:-1]).sum(axis=0)  # type: ignore[no-any-return]


def _decimals_gap(sides: list[np.ndarray]) -> np.ndarray:
    """For each place, by how many standard errors the sides differ in how often so many decimals suffice."""
    needed, n = list(map(decimals, sides)), np.array([[len(side)] for side in sides])
    both = np.concatenate(needed)
    varies = (both != both[:1]).any(axis=0)  # elsewhere the gap is 0
    needed, gaps = [side[:, varies] for side in needed], np.zeros(len(varies))
    by_decimals = (np.array([(side <= most).sum(axis=0) for side in needed]) for most in range(MANY_DECIMALS))
    gaps[varies] = functools.reduce(np.maximum, (np.abs(_rate_gap(hits, n)) for hits in by_decimals))
    return gaps


def _error(n: np.ndarray) -> np.ndarray:
    """The variance of a difference of two means, for each of a variance of 1."""
    return 1 / n[0] + 1 / n[1]  # type: ignore[no-any-return]


def _rate_gap(hits: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The rate on x less that on x′, in standard errors."""
    n = np.maximum(n, 1e-9)
    rate, error = np.clip(hits.sum(axis=0) / n.sum(axis=0), 0, 1), _error(n)
    return (hits[0] / n[0] - hits[1] / n[1]) / np.sqrt(error * rate * (1 - rate) + error**2 / 8)  # type: ignore[no-any-return]


def _by_chance(count: int) -> float:
    """What the largest of so many standard normals is seldom over."""
    return float(np.sqrt(2 * np.log(count + 1)) + 0.6)


def _largest(sizes: np.ndarray, least: float, most: int) -> np.ndarray:
    large = np.flatnonzero(sizes > least)
    return np.sort(large[np.argsort(-sizes[large], kind="stable")[:most]])
