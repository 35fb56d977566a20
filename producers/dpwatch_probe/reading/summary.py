"""Stands in for outputs that are too large to send, with the few numbers in which a leak would show.

A summary is a function of one output, the same on both sides and fixed before the window. So it keeps any claim
that the output keeps.
"""

import contextlib
import copy
import itertools
import zlib
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe.learning.columns import Columns
from dpwatch_probe.learning.learner import Learner, along
from dpwatch_probe.learning.projections import Projection
from dpwatch_probe.reading.difference import Difference
from dpwatch_probe.reading.layout import Layout, bounded
from dpwatch_probe.reading.numeric import float_output, within
from dpwatch_probe.reading.results import Tree, fingerprint, unread_output
from dpwatch_probe.sending.batch import BYTES_TAG, MAX_OUTPUT_BYTES, SUMMARY_KEY, Output

_HEAD = 16
_SMALL_BYTES = MAX_OUTPUT_BYTES // 16
_SMALL_KEYS = 64
_NAMED = 4  # places that are sent by name, if they stand out from the rest
_HELD_NUMBERS, _HELD_OUTPUTS = 1_000_000, (6, 256)  # a side: more would show fainter shared noise, for more memory
_WIDE = 80_000  # places, from which outputs are held in single precision
_REFIT_SHARES, _REFIT_OUTPUTS = (0.25, 0.75), 96  # a fit waits until a share of the outputs, or this many, are new


class Summariser:
    """Summarises one pair's outputs. `learn` is called between windows, and nothing else changes a summary."""

    def __init__(self, difference: Difference) -> None:
        self._difference = difference
        self._crowd: Tree = None
        self._start()

    def _start(self) -> None:
        self._layout = Layout()
        self._learner = Learner()
        self._held: tuple[list[np.ndarray], ...] = [], []  # the latest vectors of each side,
        self._uncounted = [0, 0]  # and how many of them the learner has yet to take
        self._seen = self._fitted_on = self._known = 0
        self._scores: dict[str, Projection] = {}
        self._named: dict[str, int] = {}
        self._cancelled: dict[str, Projection] = {}

    @property
    def places(self) -> int:
        """How many places the outputs have had."""
        return self._layout.size

    def summarise(self, tree: Tree, side: int) -> Output:
        """The stand-in for an output on x (side 0) or x′ (1). The side only says which sums it is added to."""
        arrays, vector, unread = self._layout.flatten(tree)
        summary = self._totals(arrays)
        summary |= {name: float(score.read(vector[None])[0]) for name, score in self._scores.items()}
        summary["entries"] = {name: float_output(float(vector[position])) for name, position in self._named.items()}
        for name, combination in self._cancelled.items():
            summary["cancelled"] = {name: float_output(float(combination.read(vector[None])[0]))}
        if unread:
            summary["unread"] = unread_output(unread)
        self._hold(vector, side)
        return _small_parts(tree) | _digest(tree) | {SUMMARY_KEY: summary}

    def teach(self, tree: Tree) -> None:
        """Take an output on a crowd, which `learn` then compares with the usual ones."""
        self._crowd, self._fitted_on = copy.deepcopy(tree), 0

    def learn(self) -> None:
        """Fit what the next window's summaries show."""
        if self._layout.full:
            self._start()
        if not (self.places and all(self._held)):
            return
        share = np.clip(self.places / _WIDE / 2, *_REFIT_SHARES)  # the wider, the slower a fit
        if self._seen - self._fitted_on < min(share * self._seen, _REFIT_OUTPUTS):
            return
        crowd = None if self._crowd is None else self._layout.flatten(self._crowd).vector
        self._scores = {}  # they are as large as the outputs
        self._fitted_on, sample = self._seen, self._sample()
        score, viewed, formula = self._learner.fit(sample)
        taught = None if crowd is None else along((crowd - sample.x.mean(axis=0)) * sample.own, sample)
        self._scores = {name: each for name, each in (("shift", score), ("viewed", viewed), ("along", taught)) if each}
        self._named = {self._name(place): place for place in self._learner.standing_out(_NAMED, sample)}
        self._cancelled = {formula.words(lambda place: f"output{self._name(place)}"): formula} if formula else {}

    @property
    def _precision(self) -> type:
        return np.float32 if self.places > _WIDE else np.float64

    def _name(self, place: int) -> str:
        return self._layout.name(place)[:200]

    def _hold(self, vector: np.ndarray, side: int) -> None:
        most = int(np.clip(_HELD_NUMBERS // max(self.places, 1), *_HELD_OUTPUTS))
        if self._uncounted[side] >= most:
            if not self._learner.plain and all(self._held):  # it keeps no sums until it has been fitted once
                self._learner.fit(self._sample())
            self._count(side)
        self._held[side][:] = [*self._held[side], vector.astype(self._precision, copy=False)][-most:]
        self._uncounted[side] += 1
        self._seen += 1

    def _sample(self) -> Columns:
        return Columns(self._count(0), self._count(1), list(self._layout.totals()))

    def _count(self, side: int) -> np.ndarray:
        """The latest vectors of a side, once the learner has been given those that it has not seen."""
        blanks, held = self._layout.blanks, self._held[side]
        if self._known < self.places:
            self._learner.move(np.arange(self._known), self.places)
            self._known = self.places
        matrix: np.ndarray = np.empty((len(held), len(blanks)), self._precision)
        for at in range(len(held)):
            held[at] = np.concatenate([held[at], blanks[len(held[at]) :]], out=matrix[at])
        fresh, self._uncounted[side] = matrix[len(held) - self._uncounted[side] :], 0
        self._learner.add(fresh, np.outer(np.arange(2) == side, np.ones(len(fresh))))
        return matrix

    def _totals(self, arrays: list[np.ndarray]) -> dict[str, Any]:
        if not arrays:
            return {}
        raw = np.concatenate(arrays, None, dtype=float) if arrays[1:] else arrays[0].astype(float, copy=False).ravel()
        numbers = bounded(raw)
        totals = {
            "count": len(raw),
            "not finite": 0 if numbers is raw else int((~np.isfinite(raw)).sum()),
            "zeros": int(np.count_nonzero(raw == 0)),
            "sum": float(numbers.sum()),
            "norm": float(np.sqrt(np.einsum("i,i", numbers, numbers))),
            "max": float(numbers.max()),
            "min": float(numbers.min()),
        }
        if own := self._difference.own_numbers:
            totals["copies"] = sum(int(np.count_nonzero(raw == number)) for number in own)
        for part in (numbers, max(arrays, key=np.size)):
            if (direction := self._difference.directions.get(part.size)) is not None:
                return totals | {
                    "along": float(np.einsum("i,i", direction, bounded(part.ravel().astype(float, copy=False))))
                }
        return totals


def _small_parts(tree: Tree) -> dict[str, Output]:
    """The small parts of a table stay where they were, so that events on them still work."""
    parts = {}
    if type(tree) is dict and len(tree) <= _SMALL_KEYS:
        for key, part in tree.items():
            with contextlib.suppress(OverflowError):
                parts[key] = within(part, 4 * _SMALL_BYTES // len(tree))
    return parts


def _digest(tree: Tree) -> dict[str, Output]:
    """The output's identity, its length and how it starts."""
    encoded = msgspec.json.encode(tree, enc_hook=lambda array: zlib.crc32(np.ascontiguousarray(array).data))
    if type(tree) is dict and BYTES_TAG in tree:
        tree = bytes.fromhex(tree[BYTES_TAG])
    digest = {"digest": fingerprint(encoded), "length": len(tree), "head": None}
    with contextlib.suppress(OverflowError):
        if type(tree) is np.ndarray:
            digest["head"] = within(tree[:_HEAD], _SMALL_BYTES)
        else:
            head = [list(each) if type(each) is tuple else each for each in itertools.islice(_entries(tree), _HEAD)]
            digest["head"] = within(head, _SMALL_BYTES)
    return digest


def _entries(tree: Tree) -> Any:
    return tree.items() if type(tree) is dict else tree
