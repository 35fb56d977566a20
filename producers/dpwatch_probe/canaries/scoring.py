"""Gives each canary a score that is higher if it seems present. No coin is read here, so no score can depend on one.

A poor score loses power and never validity. docs/statistics.md says how the scores are chosen.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import ALONE, CAUSES, LIMITS, LOWER, MISSING, OUTLIER, ROWS, Design, Kind
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.visible import NUMBER, ORDER, SHOWN, columns_of
from dpwatch_probe.canaries.weighing import ROUNDING, twins

_Floats = NDArray[np.float64]
_FEWEST_VALUES = 20  # from which a column's spread is taken
_DOUBT, _SURE = 3.0, 5.0  # standard errors: to overrule a larger crowd, and to show that the job read the canaries
_HEAVY_TAIL = 4.0  # a kurtosis between the Gaussian's 3 and the Laplace's 6, whose estimate varies more
_RIGHT, _FEWEST_RIGHT = 20, 8  # times for each mistake, and in all, that a sign is right if it outranks the numbers
_MARGIN = 0.25  # of a crowd's range: past it, noise alone seldom reaches
_QUIET = 0.2  # a direction with less than this share of a column's variance is one where noise may cancel
_COMMON = 0.1  # of the groups, that a leak gives away if it is to be named
_DRIFT = 1.5  # times what a column drifts within a crowd, that it must move from one crowd to the next
_LEAST_NOISE = 0.01  # of a column's spread, so that an exact column has a weight
_FILLED = 0.4  # of the groups with no ballast, half of which are empty
_TIE_BREAK = 1e-3


class Score(NamedTuple):
    """`name` says what was read, and `cause` what is likely wrong if these scores tell the coins."""

    kind: Kind
    name: str
    scores: _Floats
    cause: str


class _Effect(NamedTuple):
    """How far one person at the limits moves a column, and whether some crowd moved it beyond doubt.

    `spread` is within a crowd, and 0 only if the two smallest crowds have one value throughout.
    """

    shift: float
    spread: float
    sure: bool


class Scoring:
    """How to weigh a group is learned from the crowds, so one canary's noise does not move another's score."""

    def __init__(self, traces: Traces) -> None:
        self._design = design = traces.design
        self._appeared, self._named = traces.appeared, traces.named
        nobody, one = (crowd.blocks for crowd in design.crowds[:2])
        self._empty, self._usual = design.groups_of(nobody), design.groups_of(range(nobody.start, one.stop))
        self._one, self._columns = design.groups_of(one), dict(columns_of(traces))
        effects = {
            column: _effect(np.where(self._appeared, values, np.nan), self._usual, design)
            for column, values in sorted(self._columns.items())
        }
        self._effects = {column: effect for column, effect in effects.items() if effect}
        self._numbers = {column: effect for column, effect in self._effects.items() if column.aspect == NUMBER}

    @property
    def ignored(self) -> bool:
        """Whether groups are there, as from a public list, and yet even the largest crowd changed nothing."""
        largest = self._design.groups_of(self._design.crowds[-1].blocks)
        let_in = self._appeared[largest].all() and not self._appeared[self._usual].all()
        return bool(self._appeared.any()) and not (let_in or any(effect.sure for effect in self._effects.values()))

    @property
    def seen(self) -> int:
        """Canaries of which a group appeared."""
        return sum(int(self._by_canary(kind, self._appeared).any((1, 2)).sum()) for kind in self._design.kinds)

    @property
    def copies(self) -> int:
        """How often the job seems to have counted each planted row, if no `unit` makes the copies one person."""
        design, (people, blocks) = self._design, self._design.crowds[-1]
        if any(kind.name == ROWS for kind in design.kinds):
            return 1
        steps, fits = np.outer(range(1, 5), [step for _, step in design.totals]), np.zeros(4)
        for column, effect in self._numbers.items():
            values = self._columns[column]
            if effect.sure and len(crowd := _known(values[design.groups_of(blocks)])):
                step = (crowd.mean() - np.nanmean(values[self._usual])) / (people - 0.5)
                fits += np.isclose(step, steps, rtol=0.1, atol=0).any(1)
        return int(fits.argmax()) + 1

    def noisy_column(self) -> tuple[_Floats, float] | None:
        """The first by name that shows a person well, so that each day picks the same; and what a person adds to it."""
        noisy = {column: effect for column, effect in self._numbers.items() if effect.sure and effect.spread}
        best = max(map(_clarity, noisy.values()), default=0)
        column = next((column for column, effect in noisy.items() if _clarity(effect) >= best / 2), None)
        return (self._columns[column], self._step(noisy[column])) if column else None

    def scores(self) -> Iterator[Score]:
        weights = self._weights()
        decisive = 4 * self._design.groups * weights.max()  # outweighs all of a canary's other groups
        for kind in self._design.kinds:
            groups = self._design.groups_of(self._design.blocks_of(kind))
            if kind.name == ALONE:
                yield Score(kind, "which of their groups appear", *self._traces_left(kind))
                continue
            signs, cause = self._signs(kind, groups)
            scores = _difference(
                (weights[groups] + decisive * signs).reshape(kind.count, self._design.sides, -1).sum(2)
            )
            if not self._design.replace and not signs.any():
                scores[~self._by_canary(kind, self._appeared).any((1, 2))] = np.nan
            yield Score(kind, "the numbers in their groups", scores, cause)

    def _weights(self) -> _Floats:
        """For each group, about the log odds that a person is in it, counted from those of a group that is hidden."""
        total = np.zeros(len(self._appeared))
        for column, effect in self._effects.items():
            if effect.spread:
                odds = _log_odds(np.where(self._appeared, self._columns[column], np.nan), self._usual, effect)
                total += np.nan_to_num(odds, copy=False, nan=np.nanmin(odds[self._usual]))
        usual = total[self._usual][self._appeared[self._usual]]
        lowest, gap = (usual.min(), usual.std() / 10) if len(usual) else (0.0, 0.0)
        return np.where(self._appeared, np.maximum(total - lowest, 0) + (gap or 1), 0.0)

    def _traces_left(self, kind: Kind) -> tuple[_Floats, str]:
        """For canaries with no ballast, whose groups no crowd is like: in how many ways each shows, and the cause."""
        ways: dict[str, NDArray[Any]] = {CAUSES[ALONE]: self._appeared}
        for column, values in self._columns.items():
            if column.aspect == NUMBER:  # an empty group may be given one value
                distinct, times = np.unique(self._by_canary(kind, values), return_counts=True)
                for filled in sorted(_known(distinct[times > _FILLED * times.sum()]), key=abs)[:1]:
                    ways[self._exact_cause(column.name, filled, 0)] = np.abs(values - filled) > 0
            else:
                ways[column.cause] = np.nan_to_num(values) * (1 if column.aspect == SHOWN else _TIE_BREAK)
        counts = {cause: _difference(self._by_canary(kind, shown).sum(2)) for cause, shown in ways.items()}
        return np.sum(list(counts.values()), axis=0), max(counts, key=lambda cause: counts[cause].std())

    def _signs(self, kind: Kind, groups: slice) -> tuple[_Floats, str]:
        """1 or −1 for each group that plainly has its canary or lacks it, or else 0; and the likely cause."""
        if kind.name == LIMITS and self._named[groups].any():
            return 1.0 * self._named[groups], "The release shows people's ids."
        told = {"": np.zeros(groups.stop - groups.start)}
        for cause, values in self._views(far=kind.name in (OUTLIER, MISSING)):
            without, within = (_outside(values[groups], values[crowd]) for crowd in (self._empty, self._one))
            told[cause] = told.get(cause, 0) + without - within * (kind.name == LIMITS)
        for column, effect in self._numbers.items() if kind.name == LIMITS else ():
            values = np.concatenate([self._columns[column][groups], self._columns[column][self._usual]])
            signs, crowds = np.split(twins(values, self._step(effect), 0), [len(told[""])])
            if _borne_out(crowds):
                return signs, self._exact_cause(column.name, values[: len(signs)][signs != 0], np.abs(signs).mean())
        cause = max(told, key=lambda cause: np.abs(told[cause]).sum())
        if np.abs(told[cause]).mean() < _COMMON or kind.name not in (LIMITS, LOWER):
            cause = CAUSES.get(kind.name) or self._usual_cause()
        return np.sign(np.sum(list(told.values()), axis=0)), cause

    def _views(self, far: bool) -> Iterator[tuple[str, _Floats]]:
        """All in which empty groups hardly vary, with the cause of a leak there: columns, and sums whose noise cancels.

        A canary that goes `far` stands out in a noisy column too.
        """
        for column, values in self._columns.items():
            empty = np.unique(_known(values[self._empty]))
            if column.aspect == SHOWN:
                yield column.cause, np.where(self._appeared, values, np.nan)
            elif column.aspect == NUMBER and (far or len(empty) == 1):
                yield self._exact_cause(column.name, empty, 1), values
        yield from [("", 1.0 * self._appeared)] if far else self._quiet_sums()

    def _quiet_sums(self) -> Iterator[tuple[str, _Floats]]:
        empty = {column: _known(self._columns[column][self._empty]) for column in self._numbers}
        least = _COMMON * (self._empty.stop - self._empty.start)
        noisy = [column for column, known in empty.items() if len(known) > least and np.ptp(known)]
        numbers = np.array([self._columns[column] for column in noisy]).reshape(len(noisy), len(self._appeared))
        rows = numbers[:, self._empty][:, np.isfinite(numbers[:, self._empty]).all(0)]
        if 1 < len(rows) < rows.shape[1] / 2 and np.ptp(rows, axis=1).all():
            variances, directions = np.linalg.eigh(np.corrcoef(rows))
            for direction in directions.T[variances < _QUIET]:
                first, second = (noisy[at].name for at in sorted(np.argsort(-np.abs(direction))[:2]))
                yield f"Columns {first!r} and {second!r} share their noise.", direction / rows.std(1) @ numbers

    def _exact_cause(self, name: str, values: _Floats, share: float) -> str:
        totals = [0.0, *(level + present * step for level, step in self._design.totals for present in (0, 1))]
        if not np.isin(values, totals).any():
            return f"Groups share their noise in column {name!r}, or it has none."
        return f"Column {name!r} has no noise{' in some groups' * bool(share < 0.5)}."

    def _step(self, effect: _Effect) -> float:
        """What a person adds to the plain count or sum that is most like this column."""
        return min((step for _, step in self._design.totals), key=lambda step: abs(step - effect.shift))

    def _usual_cause(self) -> str:
        if not self._effects or not self._appeared[self._empty].any():
            return "The threshold has too little noise, or none." if self._design.ballast else CAUSES[ALONE]
        clearest = max(self._effects, key=lambda column: _clarity(self._effects[column]))
        if clearest.aspect == ORDER or not self._numbers:
            return clearest.cause
        return max(self._numbers, key=lambda column: _clarity(self._numbers[column])).cause

    def _by_canary(self, kind: Kind, by_group: NDArray[Any]) -> NDArray[Any]:
        """As `[canary, side, group]`."""
        design = self._design
        return by_group[design.groups_of(design.blocks_of(kind))].reshape(kind.count, design.sides, -1)


def _borne_out(signs: _Floats) -> bool:
    """By the two smallest crowds, whose signs these are. A flag on a noisy count gets many of them wrong."""
    right = signs.reshape(2, -1) * [[-1], [1]]
    return bool(max(_FEWEST_RIGHT, _RIGHT * (right < 0).sum()) <= (right > 0).sum())


def _outside(values: _Floats, crowd: _Floats) -> _Floats:
    """1 for the values that are unlike all those of a crowd's groups."""
    if not len(crowd := _known(crowd)):
        return np.zeros(len(values))
    margin = _MARGIN * np.ptp(crowd) + ROUNDING * max(np.abs(crowd).max(), 1)
    return np.asarray((values < crowd.min() - margin) | (values > crowd.max() + margin), float)


def _clarity(effect: _Effect) -> float:
    return abs(effect.shift) / (effect.spread or np.inf)


def _difference(by_side: NDArray[Any]) -> _Floats:
    """Under `replace`, the second side is the person who takes the canary's place."""
    return np.asarray(by_side[:, 0] - by_side[:, 1:].sum(1), float)


def _effect(values: _Floats, usual: slice, design: Design) -> _Effect | None:
    """A large crowd measures it best. A smaller one overrules it if the column is no total, as a mean is not.

    None for a column that follows a group's place, as a serial number does, and not its people.
    """
    crowds = [_known(crowd) for crowd in values[usual].reshape(2, -1)]
    if len(base := np.concatenate(crowds)) < _FEWEST_VALUES or _drifts(crowds):
        return None
    mean, spread = float(base.mean()), float(base.std()) * bool(np.ptp(base))
    noise = np.sqrt(sum(crowd.var() * len(crowd) for crowd in crowds if len(crowd)) / len(base)) * bool(spread)
    shift, sure = None, False
    for people, blocks in reversed(design.crowds[1:]):
        if len(crowd := _known(values[design.groups_of(blocks)])):
            moved, error = crowd.mean() - mean, spread * np.sqrt(1 / len(crowd) + 1 / len(base))
            more = people - 0.5  # the usual group has half a canary
            if shift is None or abs(moved - shift * more) > _DOUBT * error:
                shift = moved / more
            sure |= abs(moved) > _SURE * error + 1e-9 * abs(mean)
    return _Effect(shift or _TIE_BREAK * spread, max(float(noise), _LEAST_NOISE * spread), sure)


def _drifts(crowds: list[_Floats]) -> bool:
    """Whether values change within the two crowds about as much as between them."""
    if min(map(len, crowds)) < 2:
        return False
    halves = [np.array_split(crowd, 2) for crowd in crowds]
    drift = abs(sum(late.mean() - early.mean() for early, late in halves))
    error = np.sqrt(sum(half.var() / len(half) for pair in halves for half in pair))
    return bool(drift > _SURE * error and abs(crowds[1].mean() - crowds[0].mean()) < _DRIFT * drift)


def _log_odds(values: _Floats, usual: slice, effect: _Effect) -> _Floats:
    """For Gaussian noise, or for Laplace noise if the upper tail is heavy. A threshold may have cut the lower one."""
    distinct, counts = np.unique(_known(values[usual]), return_counts=True)
    offsets = values - np.interp(counts.sum() / 2, counts.cumsum() - counts / 2, distinct)
    gaussian: _Floats = offsets * (effect.shift / effect.spread**2)
    noise = _known(offsets[usual].reshape(2, -1) - [[-effect.shift / 2], [effect.shift / 2]])
    upper = np.maximum(noise / effect.spread, 0) ** 2
    if not np.mean(upper**2) > 2 * _HEAVY_TAIL * upper.mean() ** 2:
        return gaussian
    half = abs(effect.shift) / 2
    laplace = offsets.clip(-half, half) * (np.sign(effect.shift) * 2 * np.sqrt(2) / effect.spread)
    return np.asarray(laplace + _TIE_BREAK * gaussian)


def _known(values: _Floats) -> _Floats:
    return values[~np.isnan(values)]
