"""What the groups and people of one set of canaries are called, and how they are told from real ones."""

import math
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CanaryError, Design

REAL, LOOKALIKE, OTHER_SET, RESERVED = -1, -2, -3, -4
"""What `Naming.find` gives in place of a group's number. A lookalike is a real group that starts with the prefix.

A whole number in the reserved range that is not this set's may be a real key or another set's: nothing says which.
"""

_TAG_CHARS = 8
_LONG_NUMBER = re.compile(r"\b[0-9]{6,16}\b")
_WRAPPED_NUMBER = re.compile(r"[^0-9]*([0-9]{6,16})[^0-9]*")


class Naming:
    """Names hold a part of the set's public id, so a release shows which key it belongs to."""

    def __init__(self, design: Design, coins_id: str) -> None:
        self._design, self._id = design, coins_id
        self._stem = f"{design.prefix}{coins_id[:_TAG_CHARS]}-"
        self._digits = len(str(design.all_groups))  # so that a job which sorts its groups keeps them in order
        self._prefix = design.prefix.lower()
        prefix, stem = re.escape(self._prefix), re.escape(self._stem.lower())
        self._own_group = re.compile(rf"{stem}([0-9]{{1,{self._digits}}})")
        self._own_person = re.compile(rf"{stem}p([0-9]{{1,12}})")
        # Another set's tag is unknown, so its names must stand alone: a short prefix is also found inside a UUID.
        any_tag = rf"{prefix}(?<![0-9a-z]{prefix})[0-9a-f]{{{_TAG_CHARS}}}-"
        self._any_group = re.compile(rf"{any_tag}[0-9]{{1,12}}(?![0-9a-z-])")
        self._any_name = re.compile(rf"{any_tag}p?[0-9]{{1,12}}(?![0-9a-z-])".encode())

    def groups(self, numbers: range) -> list[Any]:
        if self._design.whole:
            return self._reserved(numbers, self._design.all_groups)
        return [f"{self._stem}{number:0{self._digits}}" for number in numbers]

    def people(self, numbers: range, whole: bool) -> list[Any]:
        if whole:
            return self._reserved(numbers, self._design.everyone)
        return [f"{self._stem}p{number}" for number in numbers]

    def is_id(self, numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which are the ids of canaries, if ids are whole numbers. Ballast and crowds do not count."""
        try:
            offsets = numbers - self._first(self._design.everyone)
        except CanaryError:  # then they are not
            return np.zeros(len(numbers), bool)
        return np.asarray((offsets >= 0) & (offsets < self._design.count) & (offsets == np.floor(offsets)))

    def holds_id(self, text: str) -> bool:
        """The same for a text, in which an id of either kind may stand among others."""
        if any(int(number) < self._design.count for number in self._own_person.findall(text.lower())):
            return True
        whole = _LONG_NUMBER.findall(text)
        return bool(whole and self.is_id(np.array(whole, float)).any())

    def mentions(self, data: bytes | str) -> bool:
        """Whether a canary's group or id stands in a text, in any letter case.

        Of names that are whole numbers, only this set's groups count: any other may be a real number.
        """
        text = (data.encode(errors="replace") if isinstance(data, str) else data).lower()
        if self._stem.lower().encode() in text or self._any_name.search(text):
            return True
        if not self._design.whole:
            return False
        first = self._first(self._design.all_groups)
        own = range(first, first + self._design.all_groups)
        start = os.path.commonprefix([str(own[0]), str(own[-1])])  # noqa: RUF071 (a search is fast for fixed digits)
        pattern = rf"{start}(?<![0-9.]{start})[0-9]{{{int(not start.strip('-'))},17}}(?![0-9]|\.0*[1-9])"
        return any(int(found[0]) in own for found in re.finditer(pattern.encode(), text))

    def find(self, cells: Sequence[Any] | NDArray[Any]) -> NDArray[np.int64]:
        """For each cell of the marked column, the number of this set's group, or what else it is.

        A job may have put text around a name, or changed its letter case.
        """
        design, found = self._design, np.full(len(cells), REAL, np.int64)
        if design.whole:
            keys, first = np.array(as_floats(cells)), self._first(design.all_groups)
            for place in np.flatnonzero(np.isnan(keys)).tolist():
                if isinstance(cell := cells[place], str) and (number := _WRAPPED_NUMBER.fullmatch(cell)):
                    keys[place] = float(number[1])
            found[(design.reserved[0] <= keys) & (keys <= design.reserved[1])] = RESERVED
            own = (first <= keys) & (keys < first + design.all_groups) & (keys == np.floor(keys))
            found[own] = keys[own] - first
            return found
        prefix, most = self._prefix, design.all_groups
        marked = [place for place, cell in enumerate(cells) if isinstance(cell, str) and prefix in cell.lower()]
        found[marked] = [self._number(cells[place].lower()) for place in marked]
        found[found >= most] = LOOKALIKE
        return found

    def _number(self, text: str) -> int:
        if own := self._own_group.search(text):
            return int(own[1])
        if self._any_group.search(text):
            return OTHER_SET
        return LOOKALIKE if text.startswith(self._prefix) else REAL

    def _reserved(self, numbers: range, needed: int) -> list[int]:
        first = self._first(needed)
        return list(range(first + numbers.start, first + numbers.stop))

    def _first(self, needed: int) -> int:
        low, high = self._design.reserved
        if high - low + 1 < 2 * needed:  # with less room, two sets would look alike
            raise CanaryError(f"`reserved` must span {2 * needed:,} whole numbers for these canaries; widen it")
        return low + int(self._id, 16) % (high - low + 2 - needed)


def are_canaries(found: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Of this set or of any other. Raises `CanaryError` if real keys may lie among them."""
    if (found == RESERVED).any():
        raise CanaryError(
            "real groups lie in the `reserved` range and may collide with canaries, or these were planted with another "
            "key; nothing was counted, and this key can still be used. Choose a range that no real key has"
        )
    return np.asarray((found > REAL) | (found == OTHER_SET))


def as_floats(cells: Any) -> NDArray[np.float64]:
    """With NaN for whatever is not a number, or text that spells one."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
        return np.full(len(cells), np.nan)
    try:
        if (numbers := np.asarray(cells, np.float64)).ndim == 1:
            return numbers
    except (TypeError, ValueError, OverflowError):
        pass
    return np.fromiter(map(_as_float, cells), np.float64, len(cells))


def _as_float(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan
