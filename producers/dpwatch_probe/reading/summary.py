"""Stands in for outputs that are too large to send, with the few numbers in which a leak would show.

A summary is a function of one output, the same on both sides and fixed before the window. So it keeps any claim
that the output keeps.
"""

import contextlib
import itertools
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe.reading.difference import Difference
from dpwatch_probe.reading.layout import Layout, bounded
from dpwatch_probe.reading.numeric import float_output, within
from dpwatch_probe.reading.results import Tree, fingerprint, unread_output
from dpwatch_probe.reading.shifts import Gaps, standing_out
from dpwatch_probe.sending.batch import BYTES_TAG, MAX_OUTPUT_BYTES, SUMMARY_KEY, Output

_HEAD = 16
_SMALL_BYTES = MAX_OUTPUT_BYTES // 16
_SMALL_KEYS = 64
_NAMED = 4  # places that are sent by name, if they stand out from the rest
_MEMORY = 5000  # outputs a side, or twice the places: fewer would not learn a dense shift, more would miss a change


class Summariser:
    """Summarises one pair's outputs. `learn` is called between windows, and nothing else changes a summary."""

    def __init__(self, difference: Difference) -> None:
        self._difference = difference
        self._start()

    def _start(self) -> None:
        self._layout = Layout()
        self._origin = np.zeros(0)  # sums are taken from a place's first number, so that large numbers do not cancel
        self._counts = np.zeros((2, 1), np.float32)
        self._moments = np.zeros((3, 2, 0), np.float32)  # absences, sums and sums of squares, by side and place
        self._fresh = 0
        self._weights = np.zeros(0, np.float32)
        self._means = np.zeros(0, np.float32)
        self._named: dict[str, int] = {}

    @property
    def places(self) -> int:
        """How many places the outputs have had."""
        return self._layout.size

    def summarise(self, tree: Tree, side: int) -> Output:
        """The stand-in for an output on x (side 0) or x′ (1). The side only says which sums it is added to."""
        arrays, vector, unread = self._layout.flatten(tree)
        if more := len(vector) - len(self._origin):
            blanks = self._layout.blanks[-more:]
            self._origin = np.append(self._origin, blanks)
            self._moments = np.pad(self._moments, ((0, 0), (0, 0), (0, more)))
            self._moments[0, :, -more:] = self._counts * np.isnan(blanks)
        distances = (vector - self._origin).astype(np.float32)
        if (absent := np.flatnonzero(np.isnan(distances))).size:
            self._origin[absent] = np.where(np.isnan(self._origin[absent]), vector[absent], self._origin[absent])
            self._moments[0, side, absent] += np.isnan(vector[absent])
            distances[absent] = 0
        summary = self._totals(arrays)
        if self._weights.any():
            centred = distances[: len(self._means)] - self._means
            centred[absent[absent < len(centred)]] = 0
            summary["shift"] = float_output(float(self._weights @ centred))
        summary["entries"] = {name: float_output(float(vector[position])) for name, position in self._named.items()}
        if unread:
            summary["unread"] = unread_output(unread)
        self._counts[side] += 1
        self._moments[1, side] += distances
        self._moments[2, side] += np.square(distances, out=distances)
        self._fresh += 1
        return _small_parts(tree) | _digest(tree) | {SUMMARY_KEY: summary}

    def learn(self) -> None:
        """Fit the direction and pick the places that the next window's summaries show."""
        if not self._fresh:
            return
        if self._layout.full:
            self._start()
            return
        gaps = Gaps.of(np.maximum(self._counts - self._moments[0], 0), *self._moments[1:])
        self._weights = gaps.direction().astype(np.float32)
        self._means = gaps.mean
        chosen = standing_out(np.maximum(np.abs(gaps.shift), np.abs(gaps.widening)), _NAMED)
        self._named = {self._layout.name(position)[:200]: position for position in chosen}
        kept = np.exp(-self._fresh / 2 / max(_MEMORY, 2 * self.places))
        self._counts *= kept
        self._moments *= kept
        self._fresh = 0

    def _totals(self, arrays: list[np.ndarray]) -> dict[str, Any]:
        if not arrays:
            return {}
        raw = np.concatenate([array.ravel() for array in arrays], dtype=float)
        numbers = bounded(raw)
        totals = {
            "count": len(raw),
            "not finite": 0 if numbers is raw else int((~np.isfinite(raw)).sum()),
            "zeros": len(raw) - int(np.count_nonzero(raw)),
            "sum": float(numbers.sum()),
            "norm": float(np.sqrt(numbers @ numbers)),
            "max": float(numbers.max()),
            "min": float(numbers.min()),
        }
        if own := self._difference.own_numbers:
            totals["copies"] = sum(int(np.count_nonzero(raw == number)) for number in own)
        for part in (numbers, max(arrays, key=np.size)):
            if (direction := self._difference.directions.get(part.size)) is not None:
                return totals | {"along": float(direction @ bounded(part.ravel().astype(float, copy=False)))}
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
    encoded = msgspec.json.encode(tree, enc_hook=lambda array: fingerprint(np.ascontiguousarray(array).data))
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
