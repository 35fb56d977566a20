"""From the results of calls on one pair to outputs that a batch can hold."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe import frames
from dpwatch_probe.reading.difference import Difference
from dpwatch_probe.reading.ignoring import without
from dpwatch_probe.reading.numeric import Stacked, encoded_within, gathered, is_numeric, listed, within
from dpwatch_probe.reading.parts import cut
from dpwatch_probe.reading.paths import path_of
from dpwatch_probe.reading.results import Tree, plain_rows, to_tree, unread_output
from dpwatch_probe.reading.summary import Summariser
from dpwatch_probe.reading.types_seen import UsualTypes, not_ignored
from dpwatch_probe.sending.batch import MAX_OUTPUT_BYTES, PARTS_KEY, SUMMARY_KEY, Call, Output, tag_of, with_call

_NUMPY_NUMBERS: dict[type, type] = {np.float64: float, np.float32: float, np.int64: int, np.int32: int, np.bool_: bool}
_NUMBERS: dict[type, type] = {int: int, float: float, **_NUMPY_NUMBERS}
_SURELY_SMALL = MAX_OUTPUT_BYTES // 26  # numbers, at their longest in JSON
_PARTS_BYTES = MAX_OUTPUT_BYTES * 9 // 16  # what the summary of the whole leaves
_FEW_AXES = 3
_PLAIN_SIZE = 1e300  # NaN, the infinities and huge integers are not under this


class Reader:
    """Converts results, takes out what is to be ignored, and summarises those that are still too large.

    Without `types` it reads values alone, as it must for results from a file, where 1 and 1.0 may be one number.
    """

    def __init__(
        self,
        ignore: Iterable[Any] = (),
        difference: Difference | None = None,
        types: bool = False,
        parts: Iterable[str] = (),
    ) -> None:
        self._ignore = list(map(path_of, ignore))
        self._difference = difference or Difference(list, list)
        self._summariser = Summariser(self._difference)
        self._parts = {name: Summariser(self._difference) for name in parts}
        self._sends_parts = False  # once set it stays, or one part's size would show in how another is read
        self._types = UsualTypes() if types else None
        self._plain: Any = None  # a class of numbers that is known to need no note in this window

    @property
    def summarises(self) -> bool:
        return self._summariser.places > 0

    def next_window(self) -> None:
        """Call before each window, and never within one."""
        for summariser in (self._summariser, *self._parts.values()):
            summariser.learn()
        self._sends_parts |= bool(self._parts) and self.summarises
        self._plain = None
        if self._types:
            self._types.learn()

    def teach(self, result: Any) -> None:
        """Take a result on a crowd. From the next window on, summaries say how far an output lies towards it."""
        self._summariser.teach(tree := without(to_tree(result, self._difference.ask), self._ignore))
        for summariser, part in zip(self._parts.values(), cut(tree, self._parts), strict=True):
            summariser.teach(part)

    def one(self, result: Any, side: int, seconds: float | None = None) -> Any:
        """The output for a result, or a numeric array for `gathered` to finish. It shares nothing with the result."""
        if type(result) is self._plain and abs(number := _NUMBERS[self._plain](result)) < _PLAIN_SIZE:
            return number
        output, call = self._value(result, side), self._call(result)
        if seconds is not None:
            call["seconds"] = seconds
        if call:
            return with_call(listed(output) if type(output) is np.ndarray else output, call)
        if type(result) in _NUMBERS:
            self._plain = type(result)
        return output

    def many(self, results: Any, side: int) -> Sequence[Output]:
        """The outputs of a vectorised call."""
        if is_numeric(results) and self._stays_an_array(results, len(results)):
            outputs, call = Stacked(results.copy()), self._call(results[0])
            return [with_call(output, call) for output in outputs] if call else outputs
        results = list(each_of(results))
        if flat := self._flat(results):
            return list(map(with_call, flat, map(self._call, results)))
        return gathered([self.one(result, side) for result in results])

    def _call(self, result: Any) -> Call:
        try:
            types = self._types.unusual(result) if self._types else {}
        except Exception:  # the result is an object of the mechanism's own, and may raise anything
            return {}
        types = not_ignored(types, self._ignore) if types and self._ignore else types
        return {"types": types} if types else {}

    def _value(self, result: Any, side: int) -> Any:
        kind = type(result)
        if kind in (int, float) and abs(result) < _PLAIN_SIZE:
            return result
        if kind in _NUMPY_NUMBERS and math.isfinite(result):
            return _NUMPY_NUMBERS[kind](result)
        if self._stays_an_array(result, 1):
            return result.copy()
        if kind in (list, dict) and (flat := self._flat([result])):
            return flat[0]
        tree = without(to_tree(result, self._difference.ask), self._ignore)
        if not self._sends_parts or tag_of(tree):
            with contextlib.suppress(OverflowError):
                encoded = encoded_within(tree)
                return tree.copy() if type(tree) is np.ndarray else msgspec.json.decode(encoded)
        with np.errstate(all="ignore"):
            summary = self._summariser.summarise(tree, side)
            if self._parts:
                parts = zip(self._parts, cut(tree, self._parts), strict=True)
                summary[PARTS_KEY] = {name: self._part(name, part, side) for name, part in parts}
        return summary

    def _part(self, name: str, tree: Tree, side: int) -> Output:
        room = _PARTS_BYTES // len(self._parts) - len(name.encode())
        with contextlib.suppress(OverflowError):
            return within(tree, room)
        summary = self._parts[name].summarise(tree, side)[SUMMARY_KEY]
        for kept in (summary, {key: each for key, each in summary.items() if type(each) is not dict}):
            if len(msgspec.json.encode(kept)) <= room:
                return {SUMMARY_KEY: kept}
        return unread_output("so many large parts leave no room for its summary")

    def _flat(self, results: list[Any]) -> list[Output] | None:
        """The outputs at once, if the results are short lists or dicts of plain values."""
        outputs = None if self._ignore or self._sends_parts else plain_rows(results)
        fit = outputs and max(map(len, map(msgspec.json.encode, outputs))) <= MAX_OUTPUT_BYTES
        return outputs if fit else None

    def _stays_an_array(self, result: Any, outputs: int) -> bool:
        small = is_numeric(result) and result.size <= outputs * _SURELY_SMALL and result.ndim <= _FEW_AXES
        return small and not self._ignore and not self._sends_parts


def each_of(results: Any) -> Iterable[Any]:
    """The results in what a vectorised call returned: the rows of an array or a frame, or any iterable's items."""
    return frames.records(results) if frames.is_frame(results) else results
