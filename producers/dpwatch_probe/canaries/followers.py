"""The numbers of a release that follow a canary, and what they say of its coin.

Each is read in people: less its base, and over its slope. It is then its canary's coin, and noise.
"""

import msgspec
import numpy as np

from dpwatch_probe.canaries.crowds import TEACHING_RUNS, owners

EXACT = 1e-3
"""A variance, in people squared, that is as good as none."""

_LEVELS = np.geomspace(EXACT / 4, 4e4, 48)  # the variances among which a number's is sought
_TOO_NOISY = 2_500.0
_BEYOND_CHANCE = 12.0  # nats
_FAR = 5.0  # standard deviations
_PIECE = 2**18  # numbers that are fitted at a time
_FEWEST_SHARING = 10


class Followers(msgspec.Struct):
    """Arrays with an entry for each number. Those of one `column` come from one column of the release."""

    position: np.ndarray
    owner: np.ndarray
    column: np.ndarray
    base: np.ndarray
    """With nobody there."""
    slope: np.ndarray
    taught: np.ndarray
    """The sum of squared errors in teaching."""
    judged: np.ndarray
    """The count, sum and sum of squares of the errors since."""
    shared: np.ndarray
    """By column: how many runs there were, and the sum of the squares of the error that all its numbers had in each."""

    def people(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray((vector[self.position] - self.base) / self.slope)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By column."""
        total, weight = (np.bincount(self.column, each, self.shared.shape[1]) for each in (values * weights, weights))
        return np.asarray(total / weight.clip(1e-300))

    def common(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By column, the error that all its numbers have, unless they are too few or it is about what chance gives."""
        mean, columns = self.mean(errors, weights), self.shared.shape[1]
        count = np.bincount(self.column, weights > 0, columns)
        chance = self.mean((errors - mean[self.column]) ** 2, weights) / count.clip(1)
        return np.where((count >= _FEWEST_SHARING) & (mean**2 > _FAR**2 * chance), mean, 0.0)

    def noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Each number's bias, and the variance of its next error.

        Where a job is not linear, crowds fit worse than coins do, and teaching counts for that much less.
        """
        count, total, squares = self.judged
        since = (squares - total**2 / count.clip(1)) / (count - 1).clip(1)
        ratio = np.log((since + EXACT) / (self.taught / 3 + EXACT))
        trust = np.exp(self.mean(ratio, 1.0 * (count > 1)) + 2).clip(max=1)[self.column]
        weight = count + TEACHING_RUNS * trust
        freedom = (count - 1 + 4 * trust).clip(1)
        variances = (trust * self.taught + squares - total**2 / weight) / freedom
        order = np.argsort(self.column, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.column[order])) + 1):
            variances[rows] = _pooled(variances[rows], float(freedom[rows].mean()))
        return total / weight, variances * (1 + 1 / weight)

    def learn(self, errors: np.ndarray, weights: np.ndarray) -> None:
        """Take a run whose coins are open. A number that it lacks has the weight 0."""
        common, known = self.common(errors, weights), weights > 0
        errors = (errors - common[self.column]) * known
        self.judged += [known, errors, errors**2]
        self.shared += [np.ones(len(common)), common**2]


def follow(paths: np.ndarray, crowds: np.ndarray, columns: np.ndarray) -> tuple[Followers, np.ndarray] | None:
    """Fit numbers, as `[run, number]`, to the crowds. Also gives their errors. None if chance would fit as well."""
    canaries = crowds.shape[1]
    pieces, moving = [], 0
    for start in range(0, paths.shape[1], _PIECE):
        piece = np.nan_to_num(paths[:, start : start + _PIECE])  # a group that is hidden is a small one
        moves = np.ptp(piece, axis=0) > 0
        at = np.flatnonzero(moves & ((owner := owners(piece, canaries)) >= 0))
        base, slope, errors = _fit(paths[:, start + at], crowds[:, owner[at]])
        kept = (errors**2).sum(axis=0) < 3 * _TOO_NOISY
        pieces.append([each[..., kept] for each in (start + at, owner[at], base, slope, errors.astype(np.float32))])
        moving += int(moves.sum())
    if not moving:
        return None
    position, owner, base, slope, errors = (np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True))
    taught = (errors**2).sum(axis=0, dtype=float)
    if not _beyond_chance(taught / (TEACHING_RUNS * crowds.var(axis=0)[owner]), moving, canaries):
        return None
    shared = np.zeros((2, columns.max() + 1))
    found = Followers(position, owner, columns[position], base, slope, taught, np.zeros((3, len(owner))), shared)
    common = np.zeros((TEACHING_RUNS, shared.shape[1]))
    for _ in range(6):  # noise that a column shares goes partly into each slope, so it comes out by turns
        weights = 1 / (found.taught + np.median(found.taught) + EXACT)
        if not (more := np.array([found.common(run, weights) for run in errors])).any():
            break
        common += more
        cleared = paths[:, position] - common[:, found.column] * found.slope
        found.base, found.slope, errors = _fit(cleared, crowds[:, owner])
        found.taught = (errors**2).sum(axis=0)
    found.shared += [np.full(shared.shape[1], 4), (common**2).sum(axis=0)]
    return found, errors


def _fit(paths: np.ndarray, crowds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Base, slope and errors in people. The errors are infinite for a number that too few runs had."""
    known = ~np.isnan(paths)
    count, paths = known.sum(axis=0), np.nan_to_num(paths)
    with np.errstate(all="ignore"):
        usual, middle = (crowds * known).sum(axis=0) / count, paths.sum(axis=0) / count
        swings, moves = (crowds - usual) * known, (paths - middle) * known
        slope = (swings * moves).sum(axis=0) / (swings**2).sum(axis=0)
        errors = (moves / slope - swings) * np.sqrt(3 / (count - 2))
        return middle - slope * usual, slope, np.where((count > 2) & (np.abs(errors) < 1e9), errors, np.inf)


def _beyond_chance(misfits: np.ndarray, numbers: int, canaries: int) -> bool:
    """Whether more numbers lie near some canary's line than noise would put there. A misfit is an angle, squared."""
    expected = (numbers * canaries * 4 / (3 * np.pi) * np.sort(misfits) ** 1.5).clip(1e-300)
    found = np.arange(1, len(misfits) + 1)
    return bool(((found > expected) & (found * np.log(found / expected) - found + expected > _BEYOND_CHANCE)).any())


def _pooled(variances: np.ndarray, freedom: float) -> np.ndarray:
    """Empirical Bayes: a few runs hardly measure one number's noise, but many numbers show which levels there are."""
    step = np.log(_LEVELS[1] / _LEVELS[0]) / 2
    cells = np.rint(np.log(variances.clip(_LEVELS[0], _LEVELS[-1]) / _LEVELS[0]) / step).astype(np.intp)
    counts = np.bincount(cells)
    ratios = _LEVELS[0] * np.exp(step * np.arange(len(counts)))[:, None] / _LEVELS
    likely = np.exp(min(freedom, 60) / 2 * (np.log(ratios) - ratios + 1)) + 1e-300
    prior = np.ones(len(_LEVELS))
    for _ in range(40):
        prior *= (counts / (likely @ prior)) @ likely
    posterior = likely * (prior + 1e-9)
    return np.asarray(np.exp(posterior @ np.log(_LEVELS) / posterior.sum(axis=1))[cells])
