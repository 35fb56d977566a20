"""Gives each canary a score that is higher if it seems present. No coin is read here, so no score can depend on one.

A poor score loses power and never validity. docs/statistics.md says how the scores are chosen.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries import shared_noise
from dpwatch_probe.canaries.design import ALONE, GROUPS, LIMITS, LOWER, MISSING, OUTLIER, ROWS, Design, Kind
from dpwatch_probe.canaries.noise_marks import marks_of
from dpwatch_probe.canaries.release_traces import Traces

_Floats = NDArray[np.float64]
_FEWEST_VALUES = 20  # from which a column's spread is taken
_DOUBT, _SURE = 3.0, 5.0  # standard errors: to overrule a larger crowd, and to show that the job read the canaries
_HEAVY_TAIL = 4.0  # a kurtosis between the Gaussian's 3 and the Laplace's 6, whose estimate varies more
_RIGHT = 20  # times for each mistake, that a sign must be before it outranks the noisy numbers
_TIE_BREAK = 1e-3
_CAUSES = {
    ROWS: "The job does not bound a person's rows in a group.",
    GROUPS: "The job does not bound a person's groups.",
    LOWER: "The noise is too small for values at the end of the range that is nearer to zero.",
    OUTLIER: "The job does not clip values.",
    MISSING: "A missing value shows in the release.",
    ALONE: "The threshold is too low, or there is none: a group of one person appears.",
}


class Score(NamedTuple):
    """`name` says what was read, and `cause` what is likely wrong if these scores tell the coins."""

    kind: Kind
    name: str
    scores: _Floats
    cause: str


class _Effect(NamedTuple):
    """How far one person at the limits moves a column, and whether some crowd moved it beyond doubt."""

    shift: float
    spread: float
    sure: bool


class Scoring:
    """How to weigh a group is learned from the crowds, so one canary's noise does not move another's score."""

    def __init__(self, traces: Traces) -> None:
        self._design = design = traces.design
        self._appeared, self._named = traces.appeared, traces.named
        numbers, self._places, _ = traces.by_group
        nobody, one = (crowd.blocks for crowd in design.crowds[:2])
        self._empty, self._usual = design.groups_of(nobody), design.groups_of(range(nobody.start, one.stop))
        self._columns = {name: np.where(self._appeared, values, np.nan) for name, values in numbers.items()}
        for name, values in numbers.items():
            if (gaps := self._appeared & np.isnan(values)).any():
                self._columns[f"{name}, missing or not"] = np.where(self._appeared, ~gaps, np.nan)
        effects = {name: _effect(values, self._usual, design) for name, values in sorted(self._columns.items())}
        self._effects = {name: effect for name, effect in effects.items() if effect}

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
    def marks(self) -> list[int]:
        """Of the noise in the column that shows a person best."""
        if not (noisy := {name: each for name, each in self._effects.items() if each.sure and each.spread}):
            return []
        values, design = self._columns[_clearest(noisy)], self._design
        return marks_of(values[design.groups_of(design.blocks_of(design.kinds[0]))], values[self._empty])

    @property
    def places(self) -> _Floats:
        """For each canary at the limits, where its first group stands in the release. No bet is placed on this."""
        return _difference(self._by_canary(self._design.kinds[0], self._places)[..., 0])

    def scores(self) -> Iterator[Score]:
        weights = self._weights()
        decisive = 4 * self._design.groups * weights.max()  # outweighs all of a canary's other groups
        for kind in self._design.kinds:
            groups = self._design.groups_of(self._design.blocks_of(kind))
            if kind.name == ALONE:
                shown = self._by_canary(kind, self._appeared).sum(2)
                yield Score(kind, "which of their groups appear", _difference(shown), _CAUSES[ALONE])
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
        for name, effect in self._effects.items():
            if effect.spread:
                odds = _log_odds(self._columns[name], self._usual, effect)
                total += np.nan_to_num(odds, copy=False, nan=np.nanmin(odds[self._usual]))
        usual = total[self._usual][self._appeared[self._usual]]
        lowest, gap = (usual.min(), usual.std() / 10) if len(usual) else (0.0, 0.0)
        return np.where(self._appeared, np.maximum(total - lowest, 0) + (gap or 1), 0.0)

    def _signs(self, kind: Kind, groups: slice) -> tuple[_Floats, str]:
        """1 or −1 for each group that plainly has its canary or lacks it, or else 0; and the likely cause."""
        if kind.name in (OUTLIER, MISSING):
            seen = [*self._columns.values(), self._appeared.astype(float)]
            strange = [shared_noise.outside(values[groups], values[self._empty]) for values in seen]
            return np.any(strange, axis=0).astype(float), _CAUSES[kind.name]
        if kind.name == LIMITS:
            if self._named[groups].any():
                return self._named[groups].astype(float), "The release shows people's ids."
            count = groups.stop - groups.start
            for name, effect in self._effects.items():
                level, step = min(self._design.totals, key=lambda total: abs(total[1] - effect.shift))
                values = np.concatenate([self._columns[name][groups], self._columns[name][self._usual]])
                if effect.spread and _believable(signs := shared_noise.lacking(values, level, step), count):
                    return signs[:count], f"Column {name!r} has no noise{' in some groups' * (not signs.all())}."
                if _believable(signs := shared_noise.between_groups(values, step), count):
                    return signs[:count], f"Groups share their noise in column {name!r}."
        if kind.name in (LIMITS, LOWER) and (found := shared_noise.between_columns(self._columns, groups, self._empty)):
            return found[0], f"Columns {found[1]!r} and {found[2]!r} share their noise."
        return np.zeros(groups.stop - groups.start), _CAUSES.get(kind.name) or self._usual_cause()

    def _usual_cause(self) -> str:
        if not self._effects or not self._appeared[self._empty].any():
            return "The threshold has too little noise, or none." if self._design.ballast else _CAUSES[ALONE]
        clearest = _clearest(self._effects)
        if len(np.unique(self._columns[clearest][self._empty])) == 1:
            return f"All groups share one draw of noise in column {clearest!r}, or it has none."
        return f"There is too little noise{', most of all' * (len(self._effects) > 1)} in column {clearest!r}."

    def _by_canary(self, kind: Kind, by_group: NDArray[Any]) -> NDArray[Any]:
        """As `[canary, side, group]`."""
        design = self._design
        return by_group[design.groups_of(design.blocks_of(kind))].reshape(kind.count, design.sides, -1)


def _believable(signs: _Floats, count: int) -> bool:
    """Whether some of the first `count` groups have a sign, and the two smallest crowds, which follow, bear it out.

    A coarse column, such as a flag on a noisy count, gets many of those wrong.
    """
    right = signs[count:].reshape(2, -1) * [[-1], [1]]
    return bool(signs[:count].any() and _RIGHT * (right < 0).sum() <= (right > 0).sum())


def _clearest(effects: dict[str, _Effect]) -> str:
    return max(effects, key=lambda name: abs(effects[name].shift) / (effects[name].spread or np.inf))


def _difference(by_side: NDArray[Any]) -> _Floats:
    """Under `replace`, the second side is the person who takes the canary's place."""
    return np.asarray(by_side[:, 0] - by_side[:, 1:].sum(1), float)


def _effect(values: _Floats, usual: slice, design: Design) -> _Effect | None:
    """A large crowd measures it best. A smaller one overrules it if the column is no total, as a mean is not.

    None for a column in which most canaries' groups are unlike the usual ones: it follows their place, as a serial
    number does, and not their people.
    """
    base, judged = _known(values[usual]), _known(values[design.groups_of(design.blocks_of(design.kinds[0]))])
    if len(base) < _FEWEST_VALUES or 2 * shared_noise.outside(judged, base).sum() > len(judged):
        return None
    mean, spread = float(base.mean()), float(base.std()) * bool(np.ptp(base))
    shift, sure = None, False
    for people, blocks in reversed(design.crowds[1:]):
        if len(crowd := _known(values[design.groups_of(blocks)])):
            moved, error = crowd.mean() - mean, spread * np.sqrt(1 / len(crowd) + 1 / len(base))
            more = people - 0.5  # the usual group has half a canary
            if shift is None or abs(moved - shift * more) > _DOUBT * error:
                shift = moved / more
            sure |= abs(moved) > _SURE * error + 1e-9 * abs(mean)
    return _Effect(shift or _TIE_BREAK * spread, spread, sure)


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
