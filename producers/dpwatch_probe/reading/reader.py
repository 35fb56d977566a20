"""From the results of calls on one pair to outputs that a batch can hold."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe.reading.difference import Difference
from dpwatch_probe.reading.ignoring import without
from dpwatch_probe.reading.numeric import Stacked, encoded_within, gathered, is_numeric
from dpwatch_probe.reading.paths import path_of
from dpwatch_probe.reading.results import plain_rows, to_tree
from dpwatch_probe.reading.summary import Summariser
from dpwatch_probe.sending.batch import MAX_OUTPUT_BYTES, Output

_NUMPY_NUMBERS: dict[type, type] = {np.float64: float, np.float32: float, np.int64: int, np.int32: int, np.bool_: bool}
_SURELY_SMALL = MAX_OUTPUT_BYTES // 26  # numbers, at their longest in JSON
_FEW_AXES = 3


class Reader:
    """Converts results, takes out what is to be ignored, and summarises those that are still too large."""

    def __init__(self, ignore: Iterable[Any] = (), difference: Difference | None = None) -> None:
        self._ignore = list(map(path_of, ignore))
        self._difference = difference or Difference(list, list)
        self._summariser = Summariser(self._difference)

    @property
    def widest(self) -> int:
        """At most about this many numbers were in a result."""
        return max(self._summariser.places, 100)

    @property
    def pair_specific(self) -> bool:
        return self._difference.asked or self._summariser.places > 0

    def next_window(self) -> None:
        """Call before each window, and never within one."""
        self._summariser.learn()

    def one(self, result: Any, side: int) -> Any:
        """The output for a result, or a numeric array for `gathered` to finish. It shares nothing with the result."""
        kind = type(result)
        if (kind is float and result - result == 0) or (kind is int and result.bit_length() < 64):
            return result
        if kind in _NUMPY_NUMBERS and math.isfinite(result):
            return _NUMPY_NUMBERS[kind](result)
        if self._stays_an_array(result, 1):
            return result.copy()
        if kind in (list, dict) and (flat := self._flat([result])):
            return flat[0]
        tree = without(to_tree(result, self._difference.ask), self._ignore)
        try:
            encoded = encoded_within(tree)
        except OverflowError:
            with np.errstate(all="ignore"):
                return self._summariser.summarise(tree, side)
        return tree.copy() if type(tree) is np.ndarray else msgspec.json.decode(encoded)

    def many(self, results: Any, side: int) -> Sequence[Output]:
        """The outputs of a vectorised call."""
        if is_numeric(results) and self._stays_an_array(results, len(results)):
            return Stacked(results.copy())
        results = list(each_of(results))
        return self._flat(results) or gathered([self.one(result, side) for result in results])

    def _flat(self, results: list[Any]) -> list[Output] | None:
        """The outputs at once, if the results are short lists or dicts of plain values."""
        outputs = None if self._ignore else plain_rows(results)
        fit = outputs and max(map(len, map(msgspec.json.encode, outputs))) <= MAX_OUTPUT_BYTES
        return outputs if fit else None

    def _stays_an_array(self, result: Any, outputs: int) -> bool:
        small = is_numeric(result) and result.size <= outputs * _SURELY_SMALL and result.ndim <= _FEW_AXES
        return small and not self._ignore


def each_of(results: Any) -> Iterable[Any]:
    """The results in what a vectorised call returned: the rows of an array or a frame, or any iterable's items."""
    if hasattr(results, "to_dicts"):
        return results.to_dicts()  # type: ignore[no-any-return]
    return results.to_dict("records") if hasattr(results, "columns") else results  # type: ignore[no-any-return]
