"""Notices a mechanism that answered and then gives one constant for good, as when its budget is spent.

Independent calls could have come in any order, so their answers would hardly all come first.
docs/statistics.md has the argument.
"""

import itertools
import math
from collections.abc import Sequence

import msgspec
import numpy as np

from dpwatch.outputs.windows import Outputs
from dpwatch_probe.reading import texts
from dpwatch_probe.reading.numeric import Stacked
from dpwatch_probe.sending.batch import Output, apart

_CHANCE = 1e-3  # shared by all the runs of a lifetime. One answer and then 1,000 refusals is just enough.
_ENOUGH_CHANGES = 8  # after which the earlier part of a window is skipped, to save time
_ID_JUMP = 10_000  # whole numbers this far apart are taken for random ids,
_TOKEN = 8  # and so are texts with digits that keep a length of this or more


class _Side(msgspec.Struct):
    """Of the outputs on one input: how many were looked at, differed from the one before, and came since."""

    seen: int = 0
    changes: int = 0
    run: int = 0
    stopped: bool = False

    def add(self, outputs: Sequence[Output]) -> None:
        """`outputs` are the very first, the latest that it has seen, and then new ones."""
        new, changes = len(outputs) - 2, _changes(outputs[1:])
        self.seen += changes[-1] if len(changes) == _ENOUGH_CHANGES else new
        self.changes += len(changes)
        self.run = changes[0] if changes else self.run + new
        before = self.seen - self.run
        # At least so many earlier outputs were not the constant. A lone one makes two changes.
        answers = before if self.changes == 1 and before and _switched(outputs) else (self.changes + 1) // 2
        self.stopped = bool(answers and before) and (
            answers * math.log(self.seen / before) >= math.log(answers**2 / _CHANCE)
        )


class Answers(msgspec.Struct):
    """Follows one pair's outputs in the order of the calls."""

    ends: Outputs = msgspec.field(default_factory=Outputs)
    """The first output on each input, and the latest."""
    sides: tuple[_Side, _Side] = msgspec.field(default_factory=lambda: (_Side(), _Side()))

    @property
    def stopped(self) -> bool:
        return any(side.stopped for side in self.sides)

    def add(self, outputs: Outputs) -> None:
        outputs = (self.ends or outputs[:1] + outputs[:1]) + outputs
        self.sides[0].add(outputs.x)
        self.sides[1].add(outputs.x_prime)
        self.ends = outputs[:1] + outputs[len(outputs) - 1 :]


def _switched(outputs: Sequence[Output]) -> bool:
    return _differs(apart(outputs[0])[0], apart(outputs[len(outputs) - 1])[0])


def _changes(outputs: Sequence[Output]) -> list[int]:
    """The last few outputs that differ from the one before them, counted from 1 at the end."""
    if isinstance(outputs, Stacked):
        bits = outputs.array.reshape(len(outputs), -1).view(f"u{outputs.array.itemsize}")[::-1]
        return [int(back) + 1 for back in np.flatnonzero((bits[1:] != bits[:-1]).any(axis=1))[:_ENOUGH_CHANGES]]
    changes = (
        back
        for back, (later, earlier) in enumerate(itertools.pairwise(reversed(outputs)), 1)
        if earlier != later and _differs(apart(earlier)[0], apart(later)[0])
    )
    return list(itertools.islice(changes, _ENOUGH_CHANGES))


def _differs(earlier: Output, later: Output, *, part: bool = False) -> bool:
    """Whether they differ in more than ids and times: parts that count up or jump far, and tokens."""
    if earlier == later:
        return False
    if isinstance(earlier, str) and isinstance(later, str):
        opened = texts.opened(earlier), texts.opened(later)
        if not any(isinstance(each, str) for each in opened):
            return _differs(*opened, part=part)
        if texts.skeleton(earlier) != texts.skeleton(later):
            return not (len(earlier) == len(later) >= _TOKEN and any(map(str.isdigit, earlier + later)))
        # Only the first number that moved counts, since the seconds of a date go round.
        numbers = zip(texts.numbers_in(earlier), texts.numbers_in(later), strict=False)
        return next((_differs(*both, part=True) for both in numbers if both[0] != both[1]), False)
    if isinstance(earlier, dict) and isinstance(later, dict) and earlier.keys() == later.keys():
        return any(_differs(earlier[key], later[key], part=part or len(later) > 1) for key in later)
    if isinstance(earlier, list) and isinstance(later, list) and len(earlier) == len(later):
        return any(_differs(*both, part=part or len(later) > 1) for both in zip(earlier, later, strict=True))
    if part and {type(earlier), type(later)} <= {int, float}:
        return not (0 <= earlier < later or (type(earlier) is type(later) is int and abs(later - earlier) > _ID_JUMP))
    return True
