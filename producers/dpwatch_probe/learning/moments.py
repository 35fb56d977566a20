"""Running sums of the terms in each column of a view, and the score that they give. Faint leaks need many outputs."""

import msgspec
import numpy as np

from dpwatch_probe.learning.columns import Columns
from dpwatch_probe.learning.discriminant import believed, jointly
from dpwatch_probe.learning.projections import ABSENCE, SHIFT, SIZE, Ruler, Score, terms_of
from dpwatch_probe.learning.views import View

_MEMORY = 3400  # outputs a side, or twice the columns: fewer would not learn a dense shift, more would lag a change
_MOST_JOINT = 36  # columns whose terms are weighed together, at a cost that grows with the cube
_MOST_BINNED, _BINS, _BIN_WIDTH = 256, 16, 0.8  # columns that have a coarse histogram each; its cells, in spreads
_WIDE = 8192  # columns, from which only the first three terms are kept
_GLANCE = 512  # outputs a side that give the columns their centres and spreads
_MOST_MOVED = 1 / 8  # of the columns. If more move at once the mechanism has changed, and every old sum would mislead.
_SQUARE, _COUNT = -2, -1  # what is summed after the terms


class Moments(msgspec.Struct):
    """`sums[kind, side, level, column]` and `bins[side, column, bin]`, in which older outputs may count less."""

    view: View
    ruler: Ruler
    sums: np.ndarray
    bins: np.ndarray

    @classmethod
    def empty(cls, view: View, width: int) -> "Moments":
        sums = np.zeros((7 if width < _WIDE else 5, 2, len(view.levels) + 1, width), np.float32)
        binned = width <= _MOST_BINNED and view.places is None and not len(view.levels)
        return cls(
            view, Ruler(np.zeros(width), np.zeros(width)), sums, np.zeros((2, width * binned, _BINS), np.float32)
        )

    @property
    def width(self) -> int:
        return int(self.sums.shape[-1])

    def add(self, matrix: np.ndarray, seen: np.ndarray, forget: bool) -> None:
        """Take new outputs. `seen[side, row]` says how often each row came on x (side 0) and on x′ (1)."""
        if forget:
            kept = float(np.exp(-seen.sum() / 2 / max(_MEMORY, 2 * self.sums[0, 0].size)))
            self.sums *= kept
            self.bins *= kept
        self._count(matrix, seen, self.ruler.spreads > 0)

    def moved(self, positions: np.ndarray, width: int) -> "Moments":
        """The plain view's sums, once each place is at its position among `width`, or at −1, which is nowhere."""
        new, kept = Moments.empty(self.view, width), np.flatnonzero(positions >= 0)
        if len(new.sums) == len(self.sums):
            new.sums[..., positions[kept]] = self.sums[..., kept]
            new.ruler.centres[positions[kept]] = self.ruler.centres[kept]
            new.ruler.spreads[positions[kept]] = self.ruler.spreads[kept]
            if new.bins.size and self.bins.size:
                new.bins[:, positions[kept]] = self.bins[:, kept]
        return new

    def follow(self, sample: Columns) -> None:
        """Start again from this sample in columns that have moved, come or gone, or of which it holds all."""
        glance, known = [self.view.of(side[:: len(side) // _GLANCE + 1]) for side in sample[:2]], self.ruler
        centres, spreads, present = _usual(*glance)
        rows, (n, absent) = sum(map(len, glance)), (self.sums[at].sum(axis=(0, 1)) for at in (_COUNT, ABSENCE))
        far = (np.abs(centres - known.centres) > 3 * known.spreads) | (spreads > 4 * known.spreads)
        absence = 1 - present / rows - absent / np.maximum(2 * n, 1e-9)
        moved = (far | (4 * spreads < known.spreads)) & (present >= min(16, rows))
        moved |= np.abs(absence) > 0.25 + 2 / np.sqrt(rows)
        young = n < len(sample.x) + len(sample.x_prime) + 1
        again = moved | young | ((moved & ~young).mean() > _MOST_MOVED)
        if again.any():
            self.ruler = Ruler(np.where(again, centres, known.centres), np.where(again, spreads, known.spreads))
            self.sums *= ~again
            self.bins *= ~again[: self.bins.shape[1], None]
            for side, matrix in enumerate(sample[:2]):
                self._count(matrix, np.outer(np.arange(2) == side, np.ones(len(matrix))), again)

    def standing_out(self, most: int, sample: Columns | None = None) -> list[int]:
        """In their own order, the columns whose sides differ most, and by more than chance gives among so many.

        They may differ in mean, spread, absence or some range; or, given a sample, in ties.
        """
        sizes = np.abs(self._gaps()[0]).max(axis=(0, 1))
        if self.bins.size:
            ranges = np.concatenate([self.bins, self.bins.cumsum(axis=-1)], axis=-1)
            sizes = np.maximum(sizes, np.abs(_rate_gap(ranges, ranges[..., -1:])).max(axis=-1) - 0.5)
        if sample and (n := min(len(sample.x), len(sample.x_prime))) >= 16:
            ties = np.array([(np.diff(np.sort(side[:n], axis=0), axis=0) == 0).sum(axis=0) for side in sample[:2]])
            sizes = np.maximum(sizes, np.abs(_rate_gap(ties, np.full((2, 1), n))))
        return _largest(sizes, _by_chance(len(sizes)), most).tolist()  # type: ignore[no-any-return]

    def score(self, sample: Columns) -> Score:
        """About the log odds of x, scaled to a spread of 1. The sample says how the terms vary together.

        A few columns are weighed together. Of many, those that surely differ are, and the others each alone.
        """
        (z, unit), n = self._gaps(), np.maximum(self.sums[_COUNT], 1e-9)
        weights, plain = np.zeros(self.sums[:_SQUARE, 0].shape, np.float32), not len(self.view.levels)
        varying = unit.any(axis=(0, 1))
        joint = np.flatnonzero(varying if varying.sum() <= _MOST_JOINT or self.view.chain else varying & sample.own)
        glance = [side[:: len(side) // _GLANCE + 1] for side in sample[:2]]
        if not (plain and 0 < len(joint) <= _MOST_JOINT):
            real = np.array([believed(each.ravel()).astype(z.dtype).reshape(each.shape) for each in z])
            joint = _largest((np.abs(z) * (real > 0.8)).max(axis=(0, 1)), 0, _MOST_JOINT * plain)
            z *= real
            z[..., joint] = 0
            np.multiply(z, unit, out=weights[:3])
            # Columns that share noise repeat each other, and together count for that much less.
            apart = float((np.square(z).sum(axis=0) * _error(n) * n.sum(axis=0)).sum() / n[:, :, 0].sum())
            weights *= apart / max(np.mean([self._centred(weights).read(side).var() for side in glance]), apart, 1e-30)
        if len(joint):
            numbers = np.concatenate([self.view.of(side)[:, joint] for side in sample[:2]])
            terms = list(terms_of((numbers - self.ruler.centres[joint]) / self.ruler.spreads[joint]))[: len(weights)]
            n = n[:, 0, joint]
            means, known = self.sums[:_SQUARE, :, 0, joint] / n, 2 / _error(n)
            gaps = (means[:, 0] - means[:, 1]) * known / known.max()
            weights[:, 0, joint] = jointly(np.hstack(terms).astype(float), gaps.ravel(), known.max()).reshape(
                len(weights), -1
            )
        rough = self._centred(weights)
        spread = max(float(np.concatenate(list(map(rough.read, glance))).std()), np.abs(weights).max() / 100, 1e-30)
        return Score.of(self.view, self.ruler, weights / spread, rough.offsets / spread)

    def _centred(self, weights: np.ndarray) -> Score:
        """With offsets that leave each level the mean of its own log odds."""
        n = self.sums[_COUNT]
        means = self.sums[:_SQUARE].sum(axis=1) / np.maximum(n.sum(axis=0), 1e-9)
        hits = n.max(axis=-1).astype(float)
        odds = np.log((hits[0] + 1) / (hits[1] + 1)) * believed(_rate_gap(hits, hits.sum(axis=1, keepdims=True)))
        return Score(self.view, self.ruler, weights, odds - np.einsum("tlc,tlc->l", weights, means))

    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """For each shift, size and absence: x less x′ in standard errors, and the weight that one of them is worth."""
        n = np.maximum(self.sums[_COUNT], np.float32(1e-9))
        z, unit, both, error = *np.empty((2, 3, *n.shape[1:]), np.float32), n[0] + n[1], _error(n)
        for term in (SHIFT, SIZE, ABSENCE):
            sums, squares = self.sums[term], 2 * self.sums[term] if term == ABSENCE else self.sums[_SQUARE]
            squares = (squares[0] + squares[1]) / both
            variance = squares - ((sums[0] + sums[1]) / both) ** 2
            variance[variance <= 1e-5 * squares] = np.inf  # what single precision leaves of a constant
            z[term], unit[term] = (
                (sums[0] / n[0] - sums[1] / n[1]) / np.sqrt(variance * error),
                np.sqrt(error / variance),
            )
        return z, np.multiply(unit, n.min(axis=0) > 0.5, out=unit)

    def _count(self, matrix: np.ndarray, seen: np.ndarray, wanted: np.ndarray) -> None:
        levels = self.sums.shape[2]
        seen = (seen[:, None] * (self.view.level_of(matrix) == np.arange(levels)[:, None])).reshape(2 * levels, -1)
        seen = seen.astype(np.float32)
        sums = self.sums.reshape(len(self.sums), 2 * levels, -1)
        sums[_COUNT] += seen.sum(axis=1, keepdims=True) * wanted
        with np.errstate(all="ignore"):
            for rows, columns, distances in self.ruler.tiles(self.view.of(matrix)):
                terms = [term for term, _ in zip(terms_of(distances), sums[:_SQUARE], strict=False)]
                added = [seen[:, rows] @ term for term in (*terms, terms[SHIFT] ** 2)]
                sums[:_COUNT, :, columns] += np.array(added, np.float32) * wanted[columns]
                if self.bins.size:
                    cells = np.fmin(np.fmax(distances / _BIN_WIDTH + _BINS / 2, 0), _BINS - 1).astype(np.intp)
                    cells += _BINS * np.arange(cells.shape[1])
                    for own, weights in zip(self.bins[:, columns], seen[:, rows], strict=True):
                        counts = np.bincount(cells.ravel(), weights.repeat(cells.shape[1]), own.size)
                        own += counts.reshape(own.shape) * wanted[columns, None]


def _usual(x: np.ndarray, x_prime: np.ndarray) -> np.ndarray:
    """By column: the median, the mean distance from it, and how many numbers there are."""
    usual = np.empty((3, x.shape[1]))
    for columns in (slice(left, left + _WIDE) for left in range(0, x.shape[1], _WIDE)):
        ordered = np.sort(np.concatenate([x[:, columns], x_prime[:, columns]]), axis=0)
        present = np.isfinite(ordered)
        counts = present.sum(axis=0)
        centres = np.nan_to_num(ordered[(counts - 1) // 2, np.arange(len(counts))])
        whole = ~(ordered > np.floor(ordered)).any(axis=0)
        spreads = np.where(present, np.abs(ordered - centres), 0).sum(axis=0, dtype=float) / np.maximum(counts, 1)
        usual[:, columns] = centres, np.maximum(spreads, np.where(whole, 0.5, 1e-100)), counts
    return usual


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
