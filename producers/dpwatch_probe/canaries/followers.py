"""The numbers of a release that follow a canary, and what they say of its coin.

Each is read in people: less its base, and over its slope. It is then its canary's coin, and noise.
"""

from collections.abc import Callable, Iterator

import msgspec
import numpy as np

from dpwatch_probe.canaries.crowds import TEACHING_RUNS, owners

EXACT = 1e-3
"""A variance, in people squared, that is as good as none."""

FAR = 5.0
"""Standard deviations that chance does not reach."""

_LEVELS = np.geomspace(EXACT / 4, 4e4, 48)  # the variances among which a number's is sought
_FREE = TEACHING_RUNS - 2  # degrees of freedom that a base and a slope leave
_BEYOND_CHANCE, _WORTH_KEEPING = 12.0, 4.0  # nats: for the best column, and for any other
_PIECE = 2**17  # numbers that are fitted at a time
_FEWEST_SHARING = 10
_TRIED = 5_000  # numbers of a column, on which its view is chosen

VIEWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "": lambda numbers: numbers,
    "exponential": lambda numbers: np.exp(numbers.clip(max=30)),
    "square": np.square,
    "steps": lambda numbers: np.diff(numbers, prepend=0),
}
"""Of a column whose numbers do not add up over people as they are, such as log shares or a running total."""


class Followers(msgspec.Struct):
    """Arrays with an entry for each number, in the order of the release's columns."""

    position: np.ndarray
    owner: np.ndarray
    column: np.ndarray
    base: np.ndarray
    """With nobody there."""
    slope: np.ndarray
    grain: np.ndarray
    """The variance that rounding to whole numbers may hide."""
    taught: np.ndarray
    """The sum of squared errors in teaching."""
    judged: np.ndarray
    """The count, sum and sum of squares of the errors since."""
    shared: np.ndarray
    """By column: how many runs there were, and the sum of squares of the error that all its numbers had in each."""

    def columns(self) -> Iterator[slice]:
        """The numbers of each column that has any."""
        ends = np.bincount(self.column).cumsum()
        return (slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False) if start < stop)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By column, with its variance if the values are independent. That is infinite for too few of them."""
        weight = self._sum(weights).clip(1e-100)
        mean = self._sum(values * weights) / weight
        variance = self._sum(((values - mean[self.column]) * weights) ** 2) / weight**2
        return mean, np.where(weight**2 > _FEWEST_SHARING * self._sum(weights**2) + 1e-100, variance, np.inf)

    def common(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By column, the error that all its numbers have, where chance would not give it."""
        mean, chance = self.mean(errors, weights)
        return np.where(mean**2 > 3.5**2 * chance, mean, 0.0)

    def noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Each number's bias, and the variance of its next error.

        Where a job is not linear, crowds fit worse than coins do, and teaching counts for that much less.
        """
        bias, variances = np.zeros((2, len(self.column)))
        for rows in self.columns():
            (count, total, squares), taught, grain = self.judged[:, rows], self.taught[rows], self.grain[rows]
            since = ((squares - total**2 / count.clip(1)) / (count - 1).clip(1) + grain + EXACT)[count > 1]
            ratios = np.log(since / (taught / _FREE + grain + EXACT)[count > 1])
            trust = min(np.exp(ratios.mean() + 2), 1) if len(ratios) else 1
            weight, freedom = count + TEACHING_RUNS * trust, (count - 1 + (_FREE + 1) * trust).clip(1)
            spread = np.maximum(trust * taught + squares - total**2 / weight, _FREE * grain) / freedom
            bias[rows], variances[rows] = total / weight, _pooled(spread, freedom.mean()) * (1 + 1 / weight)
        return bias, variances

    def learn(self, errors: np.ndarray, weights: np.ndarray) -> None:
        """Take a run whose coins are open. A number that it lacks has the weight 0."""
        common, known = self.common(errors, weights), weights > 0
        errors = (errors - common[self.column]) * known
        for sums, more in zip(self.judged, (known, errors, errors**2), strict=True):
            sums += more
        self.shared += [self._sum(known) > 0, common**2]

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.column, values, self.shared.shape[1])


def follow(paths: np.ndarray, crowds: np.ndarray, columns: list[np.ndarray]) -> tuple[Followers, np.ndarray] | None:
    """Fit numbers, as `[run, position]`, to the crowds, and give their errors too. None if chance would fit as well."""
    fits = [_column(paths, crowds, positions) for positions in columns]
    if max((nats for nats, _ in fits), default=0) < _BEYOND_CHANCE:
        return None
    column = np.arange(len(fits), dtype=np.int32).repeat([len(arrays[0]) for _, arrays in fits])
    position, owner, base, slope, grain, errors = _joined([arrays for _, arrays in fits])
    del fits
    taught, shared = (errors**2).sum(axis=0), np.zeros((2, len(columns)))
    found = Followers(position, owner, column, base, slope, grain, taught, np.zeros((3, len(owner))), shared)
    common = np.zeros((TEACHING_RUNS, len(columns)))
    for _ in range(6):  # noise that a column shares goes partly into each slope, so it comes out by turns
        weights = 1 / (found.taught + np.median(found.taught) + EXACT)
        if not (more := np.array([found.common(run, weights) for run in errors])).any():
            break
        common += more
        found.base, found.slope, errors = _fit(paths[:, position] - common[:, column] * found.slope, crowds[:, owner])
        found.taught = (errors**2).sum(axis=0)
    found.shared += [np.full(len(columns), _FREE + 1), (common**2).sum(axis=0)]
    return found, errors * np.float32(np.sqrt(TEACHING_RUNS / _FREE))


def best_view(paths: np.ndarray, crowds: np.ndarray, positions: np.ndarray) -> str:
    """The one in which a column fits the crowds best."""
    tried = paths[:, positions[:_TRIED]]
    nats = {name: _column(view(tried), crowds, np.arange(tried.shape[1]))[0] for name, view in VIEWS.items()}
    nats[""] = 2 * nats[""] + _BEYOND_CHANCE  # steps show each number twice
    return max(nats, key=nats.__getitem__)


def _column(paths: np.ndarray, crowds: np.ndarray, positions: np.ndarray) -> tuple[float, list[np.ndarray]]:
    """The fits that are better than chance, and by how many nats there are more of them than it would give.

    Noise points anywhere, so the chance that it fits some canary within an angle is known.
    """
    canaries, pieces = crowds.shape[1], []
    for at in np.array_split(positions, len(positions) // _PIECE + 1):
        owner = owners(np.nan_to_num(paths[:, at]), canaries)  # a group that is hidden is a small one
        own = paths[:, at]
        base, slope, errors = _fit(own, crowds[:, owner])
        grain = ~(own % 1 > 0).any(axis=0) / (12 * slope**2).clip(1e-30)
        grain[(np.diff(np.sort(own, axis=0), axis=0) > 0).sum(axis=0) < 2] = 1e6  # a blip or a flag follows no crowd
        pieces.append([at, owner, base, slope, grain.astype(np.float32), errors.astype(np.float32)])
    _, owner, _, _, grain, errors = arrays = _joined(pieces)
    misfits = np.maximum((errors**2).sum(axis=0), _FREE * grain) / (TEACHING_RUNS * crowds.var(axis=0))[owner]
    chances = (canaries * 4 / (3 * np.pi) * misfits**1.5).clip(1e-30, 1)
    found, expected = np.arange(1, len(chances) + 1), len(chances) * np.sort(chances)
    nats = np.where(found > expected, found * np.log(found / expected) - found + expected, 0).max()
    # Fits are kept for as long as they are not much rarer than chance makes them.
    kept = len(chances) * chances <= expected[(found - expected / 2).argmax()]
    return nats, [each[..., kept & (chances < 1) & (nats > _WORTH_KEEPING)] for each in arrays]


def _fit(paths: np.ndarray, crowds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Base, slope and errors in people. The errors are huge for a number that too few runs had."""
    known = ~np.isnan(paths)
    count, paths = known.sum(axis=0), np.where(known, paths, 0)
    with np.errstate(all="ignore"):
        usual, middle = (crowds * known).sum(axis=0) / count, paths.sum(axis=0) / count
        swings, moves = (crowds - usual) * known, (paths - middle) * known
        slope = np.nan_to_num((swings * moves).sum(axis=0) / (swings**2).sum(axis=0))
        errors = (moves / slope - swings) * np.sqrt(_FREE / (count - 2))
        return middle - slope * usual, slope, np.where((count > 2) & (np.abs(errors) < 1e6), errors, 1e6)


def _pooled(variances: np.ndarray, freedom: float) -> np.ndarray:
    """Empirical Bayes: a few runs hardly measure one number's noise, but many numbers show which levels there are."""
    step = np.log(_LEVELS[1] / _LEVELS[0]) / 2
    cells = np.rint(np.log(variances.clip(_LEVELS[0], _LEVELS[-1]) / _LEVELS[0]) / step).astype(np.intp)
    counts = np.bincount(cells)
    ratios = _LEVELS[0] * np.exp(step * np.arange(len(counts)))[:, None] / _LEVELS
    likely = np.exp(min(freedom, 60) / 2 * (np.log(ratios) - ratios + 1)) + 1e-100
    prior = np.ones(len(_LEVELS))
    for _ in range(40):
        prior *= (counts / (likely @ prior + 1e-200)) @ likely
    posterior = likely * (prior + 1e-9)
    return np.asarray(np.exp(posterior @ np.log(_LEVELS) / posterior.sum(axis=1))[cells])


def _joined(pieces: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True)]
