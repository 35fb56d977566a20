"""Notices noise that comes back in later calls, as it does when forked workers copy one random state.

Fresh noise may repeat too, if it is discrete. But then the claim makes a value that one input gave come back on the
other input as well. Reused noise brings it back on the same input alone. docs/statistics.md has the argument.
"""

import functools
import math
import zlib

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.answers import Answers
from dpwatch.outputs.features import Grid, place
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch_probe.reading.kinds import NUMBER, TEXT
from dpwatch_probe.reading.measures import MANY_DECIMALS, decimals
from dpwatch_probe.reading.paths import Row, steps_of
from dpwatch_probe.sending.batch import CALL_KEY

_PROOF = 20.0  # nats, so that a monitor may look at every window for years
_FADE = 0.9  # of the evidence is kept in a window with no repeat, so that an alert ends after the mend
_EXCUSED = 0.02  # of the outputs may come back: single precision repeats by chance, on a grid that moves with the input
_MARKS, _AUDIT_MARKS = 1024, 32_768  # remembered for each input. More notice sooner, and a monitor has to store them.
_APART, _KEYS_APART = 4, 24  # entries of a list, and of a dict, that are followed one by one
_PLACES = 32
_RETURNS = 3  # times that a long fraction is seen, to be blamed. Recent outputs may hold a window twice.
_NO_MARK = 2**32 - 1
_ODD, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_WHOLE = Grid(())
_REPEATING = (
    "noise repeats from call to call: {} keeps coming back with the very value that it had on the same input. That "
    "lets a caller cancel the noise. Give each process its own random state, made after any fork, and use no fixed "
    "seed or cache. If the noise is fresh, the two inputs give values on different grids, which leaks too"
)
_STOPPED = (
    "the mechanism has stopped answering: after other outputs, every call now gives the same one, which tests "
    "nothing. Look for a spent budget, a rate limit, an error page or a cache"
)


class ReusedNoise(msgspec.Struct):
    """Follows one pair's outputs. A mark is a hash of a place and of its value."""

    marks: tuple[bytes, bytes] = (b"", b"")
    """On x and on x′: the very first, which a restart with the same seed would repeat, and then the latest."""
    evidence: dict[str, tuple[float, float]] = {}
    """In nats, by place and input."""
    answers: Answers = msgspec.field(default_factory=Answers)

    @property
    def cause(self) -> tuple[str, str] | None:
        """Why the calls are not independent, once that is beyond doubt: a monitor's blind cause, and a clause."""
        at = max(self.evidence, key=lambda at: max(self.evidence[at]), default=None)
        if at and max(self.evidence[at]) >= _PROOF:
            return "repeating", _REPEATING.format(at)
        return ("stopped", _STOPPED) if self.answers.stopped else None

    @property
    def found(self) -> str | None:
        """The clause alone."""
        return self.cause[1] if self.cause else None

    def blamed(self, table: Table) -> str | None:
        """A clause, if repeats would explain a conviction on these outputs. That may come before they are proved."""
        if self.cause and self.cause[0] == "repeating":
            return self.found
        for grid in _followed(table, table.places.grids):
            for feature, column in zip(grid.features(), table.matrix([grid]).T[:_PLACES], strict=False):
                numbers, codes = np.unique(column, return_inverse=True)
                x, x_prime = (np.bincount(codes, seen) * ~np.isnan(numbers) for seen in table.weights)
                again = numbers[x + x_prime >= _RETURNS]
                if len(again) > 1 and not (x * x_prime).any() and (decimals(again) == MANY_DECIMALS).all():
                    return _REPEATING.format(place(feature.at))
        return None

    def add(self, table: Table, rules: Rules, grids: tuple[Grid, ...] = (), *, look: bool = True) -> None:
        """Take outputs that it has not seen, and `look` for repeats. Giving the `grids` saves finding them."""
        self.answers.add(table.outputs)
        if not look and not self.evidence:
            return
        followed = _followed(table, grids or table.places.grids)
        names, marks = [name for grid in followed for name in _names(grid)[0]], _marks(table, followed)
        room = _AUDIT_MARKS if rules.one_shot else _MARKS
        share = 2.0 ** -math.ceil(math.log2(max(1, 4 * table.n * len(names) / room)))
        if table.merged:
            marks = np.concatenate([marks.repeat(seen.astype(int), axis=0) for seen in table.weights])
        sides = marks.reshape(2, table.n, len(names))
        kept = sides < int(share * _NO_MARK)
        known = [np.frombuffer(each, "<u4") for each in self.marks]
        grown = [np.concatenate([known[side], sides[side][kept[side]]]) for side in (0, 1)]
        ordered = np.sort(np.concatenate(grown))
        if self.evidence or (ordered[1:] == ordered[:-1]).any():
            repeats = _repeats(sides, kept, known)
            repeats[0] *= ~np.concatenate([np.zeros(0, bool), *(_parted(table, grid) for grid in followed)])
            self._bet(names, repeats, _line(rules, share), table.n, rules.directions)
        half = room // 2
        x, x_prime = (each[:half].tobytes() + each[half:][-half:].tobytes() for each in grown)
        self.marks = x, x_prime

    def _bet(self, names: list[str], repeats: Floats, line: tuple[float, float], n: int, directions: int) -> None:
        (same, other, distinct), (k, delta) = repeats, line
        stake = 0.9 / k
        gains = same * math.log1p(stake) + other * math.log(0.1) - n * stake * delta
        # One value that comes back many times is more like a result with no noise, which the other bets will show.
        gains = np.minimum(gains, distinct)
        gains[directions:] = 0
        evidence = {at: (x * _FADE, x_prime * _FADE) for at, (x, x_prime) in self.evidence.items()}
        for at, gain, again in zip(names, gains.T, same.any(axis=0), strict=True):
            before = (self.evidence if again else evidence).get(at, 0)
            evidence[at] = tuple((gain + before).clip(0, 2 * _PROOF).tolist())
        self.evidence = {at: nats for at, nats in evidence.items() if max(nats) > 0.01}


def _repeats(sides: np.ndarray, kept: np.ndarray, known: list[np.ndarray]) -> Floats:
    """By input and place: how often its earlier marks came back on it, how often on the other, and how many did."""
    _, n, width = sides.shape
    # The calls take their turns in a shuffled order, so that a clock or a counter favours neither input.
    turns = np.random.default_rng(n).permuted(np.tile(np.arange(n), (2, 1)), axis=1)
    side, row, column = np.nonzero(kept)
    turn, marks = turns[side, row], sides[kept]
    repeats = np.zeros((3, 2, width))
    for own in (0, 1):
        mine = side == own
        values, codes = np.unique(np.concatenate([marks, known[own]]), return_inverse=True)
        codes, first = codes[: len(marks)], np.where(np.isin(np.arange(len(values)), codes[len(marks) :]), -1, n)
        np.minimum.at(first, codes[mine], turn[mine])
        again = first[codes] < turn
        once = column[again & mine][np.unique(codes[again & mine], return_index=True)[1]]
        for tally, columns in zip(repeats, (column[again & mine], column[again & ~mine], once), strict=True):
            tally[own] = np.bincount(columns, minlength=width)
    return repeats


def _line(rules: Rules, share: float) -> tuple[float, float]:
    """The claim's line P ≤ k·Q + δ that best exposes a fifth of the outputs coming back, with what is excused."""
    rate = share / 5
    line = rules.claim.tangent(np.full(12, rate), rate * np.geomspace(1e-5, 0.3, 12))
    k, delta = np.broadcast_arrays(line.k, np.maximum(line.delta, 0) + _EXCUSED * share)
    best = np.argmax((rate - delta) / k)
    return float(k[best]), float(delta[best])


def _followed(table: Table, grids: tuple[Grid, ...]) -> list[Grid]:
    followed: list[Grid] = []
    places = 0
    for grid in (_WHOLE, *grids) if table.cells().present & {NUMBER, TEXT} and _WHOLE not in grids else grids:
        if grid.of == "value" and grid.axes[:1] != ((CALL_KEY,),) and places < _PLACES:
            followed.append(grid)
            places += len(_names(grid)[0])
    return followed


def _marks(table: Table, grids: list[Grid]) -> np.ndarray:
    """By row, and by place as `_names` lists them."""
    columns = [np.zeros((table.size, 0), "<u4")]
    for grid in grids:
        numbers, salts = table.matrix([grid]), _names(grid)[1]
        bits, absent, apart = _mixed(numbers.view(np.uint64)), np.isnan(numbers), len(salts) - 1
        if grid.size > 1:
            together = _mixed(bits + np.arange(grid.size, dtype=np.uint64)).sum(axis=1)
            bits, absent = np.c_[bits[:, :apart], together], np.c_[absent[:, :apart], absent.all(axis=1)]
        columns.append(np.where(absent, _NO_MARK, _mixed(bits + salts) >> _HALF).astype("<u4"))
    return np.concatenate(columns, axis=1)


def _parted(table: Table, grid: Grid) -> np.ndarray:
    """Where the sides do not overlap. That is a clock in calls that were not shuffled, or else a plain leak."""
    x, x_prime = (table.matrix([grid])[seen > 0] for seen in table.weights)
    lows, highs = np.sort([x.min(0), x_prime.min(0)], axis=0), np.sort([x.max(0), x_prime.max(0)], axis=0)
    parted = (highs[0] <= lows[1]) & (lows[0] < lows[1]) & (highs[0] < highs[1])
    return np.append(parted[: len(_names(grid)[0]) - 1], parted.any())


def _mixed(bits: np.ndarray) -> np.ndarray:
    return (bits ^ bits >> _HALF) * _ODD  # type: ignore[no-any-return]


@functools.lru_cache(maxsize=_PLACES)
def _names(grid: Grid) -> tuple[list[str], np.ndarray]:
    """In words, the entries of a grid that are followed one by one, and last the whole of it; and a hash of each.

    An id spoils the whole, and small counts repeat too often by themselves to show anything, so both are followed.
    """
    steps = list(map(steps_of, grid.axes))
    keyed = steps and isinstance(steps[-1][0], str) and len(steps[-1]) == grid.size
    apart = grid.features() if 1 < grid.size <= (_KEYS_APART if keyed else _APART) else []
    whole = tuple(each[0] if len(each) == 1 else Row() for each in steps)
    names = [*(place(feature.at) for feature in apart), place(whole)]
    return names, np.array([zlib.crc32(name.encode()) for name in names], np.uint64)
