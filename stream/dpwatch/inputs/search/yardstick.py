"""How far apart the outputs on two inputs look, measured against a claim. These are estimates, and prove nothing."""

import functools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpwatch.arrays import Floats
from dpwatch.claims import Claim
from dpwatch.inputs.search.readings import Readings, moves_between, pooled, stacked, with_spread

_Counts: TypeAlias = NDArray[np.int64]

_LIKELY, _SURELY = 1.0, 1.9  # standard errors taken off both rates: to rank pairs, and to call a leak plain
_BEYOND_DOUBT = 3.0  # the same, to tell a person so: a probe that runs for months looks very many times
_MOVED = 5.0  # standard errors between two means, and more where few outputs measure the noise
_PER_COLUMN = 0.22  # and this many more for each e-fold of columns, of which one will differ by chance
_MOST_COLUMNS = 48  # whose events are counted: those that moved most
_GROSS_SHIFT = 30  # deviations, past which a shift ranks no higher, and needs no second round
_NOISELESS = 1e12  # deviations: no noise was seen at all, which a few outputs of a sound coin may show
_ENOUGH_FOR_RATES = 16  # outputs a side; with fewer, only a large shift stands out from chance
_LOPSIDED, _BY_CHANCE = 2, 1.5  # outputs with a part of one side's own: for each that the other side has, and besides
_DISJOINT_OUTPUTS = 64  # so many a side with no overlap is plain under any claim


class Gap(NamedTuple):
    """`promise` ranks pairs that had equally many calls. `plain` is a leak that a proof should find at once."""

    promise: float
    suspicious: bool
    """It looks over the claim, whatever other pairs do."""
    gross: bool
    """The noisy outputs are so far apart that a handful is enough to go by."""
    plain: bool
    beyond_doubt: bool
    """Pairs that spend all of the claim often look plain by chance, and next to never look like this."""
    least_shift: float
    """In deviations of noise, less what chance may have added."""
    least_spent: float
    """The share of the claim's slack that some event takes up, likewise."""
    one_sided: float
    """By how many outputs a key, a shape or an error that only one side has shown is over the claim and chance."""


class Yardstick:
    """A claim's limits, tabled once."""

    def __init__(self, claim: Claim, parts: Sequence[tuple[str, Claim]] = ()) -> None:
        self._parts = [
            ({name for name, own in parts if own == each}, Yardstick(each))
            for each in dict.fromkeys(dict(parts).values())
        ]
        self._rates = np.concatenate([[0], np.geomspace(1e-6, 0.05, 24), np.linspace(0.07, 1, 32)])
        self._slack = np.array([claim.allowed(float(rate)) for rate in self._rates]) - self._rates
        self.shift = max(2 * statistics.NormalDist().inv_cdf(min((1 + self._slack.max()) / 2, 1 - 1e-12)), 0.01)
        """About how many deviations of noise the claim lets the outputs move between neighbours."""
        self.moved = False
        """Whether the outputs on any two inputs have surely differed."""

    def gap(self, x: Readings, x_prime: Readings) -> Gap:
        """The worst by the whole claim, and by each part's claim on that part's columns."""
        both = stacked([x, x_prime])
        gaps = [self._gap(both)]
        for names, yardstick in self._parts:
            own = [at for at, name in enumerate(both.names) if not names.isdisjoint(getattr(name, "at", ()))]
            gap = yardstick._gap(Readings(tuple(both.names[at] for at in own), both.matrix[:, own]))
            gaps.append(gap._replace(least_shift=gap.least_shift * self.shift / yardstick.shift))
        return Gap(*map(max, zip(*gaps, strict=True)))

    def _gap(self, both: Readings) -> Gap:
        n = len(both.matrix) // 2
        one_sided, matrix = self._one_sided(both), pooled([both]).matrix
        matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
        if not matrix.size:
            return Gap(-1.0, False, False, False, False, 0.0, 0.0, 0.0)
        matrix = with_spread(matrix, np.median(matrix, axis=0))
        shifts = np.abs(moves_between(matrix.reshape(2, n, -1))[0])
        shift, chance = float(shifts.max()), _PER_COLUMN * math.log(len(shifts))
        self.moved |= n >= _ENOUGH_FOR_RATES and shift * math.sqrt(n / 2) > _MOVED + chance + _ENOUGH_FOR_RATES * 2 / n
        matrix = matrix[:, shifts.argsort()[-_MOST_COLUMNS:]]
        likelier, rarer = _events(np.hstack([matrix, np.abs(matrix - np.sort(matrix, axis=0)[n])]), n)
        likely, surely, doubtless = (
            self._spent(likelier, rarer, n, errors + chance) for errors in (_LIKELY, _SURELY, _BEYOND_DOUBT)
        )
        disjoint = bool((likelier - rarer == n).any())
        gross = disjoint and _GROSS_SHIFT * max(self.shift, 1) < shift < _NOISELESS
        return Gap(
            promise=math.asinh(likely) + math.log1p(min(shift, _GROSS_SHIFT) / self.shift) + (one_sided > 0),
            suspicious=likely > 1 if n >= _ENOUGH_FOR_RATES else disjoint and shift > 2 + self.shift,
            gross=gross,
            plain=gross or surely > 1 or (disjoint and n >= _DISJOINT_OUTPUTS),
            beyond_doubt=doubtless > 1 or (disjoint and n >= _DISJOINT_OUTPUTS),
            least_shift=shift - (_SURELY + 2 * chance) * math.sqrt(2 / n),
            least_spent=surely,
            one_sided=one_sided,
        )

    def _one_sided(self, both: Readings) -> float:
        """A leak in δ moves no mean, and its rates are too small to compare. But what it shows has no counterpart."""
        absent, n = np.isnan(both.matrix) | (both.matrix == 0), len(both.matrix) // 2
        marks = [absent, ~absent, both.shapes[:, None] == np.unique(both.shapes)[:_MOST_COLUMNS]]
        sides = np.hstack(marks).reshape(2, n, -1)
        fewer, more = sorted(sides[:, :, ~sides.any(axis=1).all(axis=0)].any(axis=2).sum(axis=1))
        allowed = n * self._slack[0] + _LOPSIDED * fewer
        return float(more - allowed - 2 * math.sqrt(allowed) - _BY_CHANCE)

    def _spent(self, likelier: _Counts, rarer: _Counts, n: int, errors: float) -> float:
        low, high = _intervals(n, errors)
        p, q = low[likelier], high[rarer]
        return float(((p - q) / (np.interp(q, self._rates, self._slack) + 1e-3 / n)).clip(min=0).max())


@functools.lru_cache(maxsize=32)
def _intervals(n: int, errors: float) -> tuple[Floats, Floats]:
    """Wilson's, for each count from 0 to n."""
    hits, square = np.arange(n + 1), errors * errors
    half = errors * np.sqrt(hits * (n - hits) / n + square / 4)
    return (hits + square / 2 - half) / (n + square), (hits + square / 2 + half) / (n + square)


def _events(matrix: Floats, n: int) -> tuple[_Counts, _Counts]:
    """The larger and the smaller of the two sides' counts, for both tails of each column and for each value."""
    order = matrix.argsort(axis=0, kind="stable")
    ends = np.diff(np.take_along_axis(matrix, order, axis=0), axis=0, append=np.inf) != 0
    below = np.stack([order < n, order >= n]).cumsum(axis=1)
    equal = np.diff(np.maximum.accumulate(below * ends, axis=1), axis=1, prepend=0)
    counts = np.concatenate([below[:, ends], n - below[:, ends], equal[:, ends]], axis=1)
    return counts.max(axis=0), counts.min(axis=0)
