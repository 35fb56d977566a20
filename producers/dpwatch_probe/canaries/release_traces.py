"""What a release holds in the canaries' groups. Real groups pass through here, and nothing of them is kept."""

import math
import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.lining_up import ByGroup, Rows, line_up
from dpwatch_probe.canaries.naming import LOOKALIKE, OTHER_SET, Naming, are_canaries, as_floats

_ROW_NUMBERS = re.compile(r"|Unnamed: 0|__index_level_0__")
_ONE_NUMBER = re.compile(r"\D*?(-?\d[\d,]*\.?\d*)\D*", re.ASCII)
_BLANK = frozenset(["", "nan", "nat", "none", "null", "na", "n/a", "<na>"])
_MOST_COLUMNS = 64  # each takes 8 bytes for every canary group


class Traces:
    """Takes a release in any number of pieces."""

    def __init__(self, design: Design, naming: Naming, output: list[str]) -> None:
        self.design, self.naming, self._output = design, naming, output
        self.named = np.zeros(design.all_groups, bool)
        """The groups whose row holds a canary's id."""
        self._fit = np.zeros(design.all_groups, np.int8)  # 1, and 1 for each other group column that is as planted
        self._pieces: list[Rows] = []
        self._names: dict[str, None] = {}
        self._lined_up: ByGroup | None = None
        self._dictionaries: dict[str, list[NDArray[np.int64]]] = {}
        self._lookalikes = self._other_sets = 0

    @property
    def by_group(self) -> ByGroup:
        """What the rows so far hold."""
        self._lined_up = self._lined_up or line_up(self._pieces, list(self._names), self._fit, _MOST_COLUMNS)
        return self._lined_up

    @property
    def appeared(self) -> NDArray[np.bool_]:
        return self._fit >= max(self._fit.max(), 1)

    def needed(self, names: Collection[str]) -> dict[str, str]:
        """The columns to read, each with its name in the release. Raises `CanaryError` if one is missing."""
        spelled, wanted = {name.strip().casefold(): name for name in names}, {}
        for key, asked in (("group", self.design.group), ("output", self._output)):
            for name in asked:
                if name not in names and name.casefold() not in spelled:
                    there = ", ".join(repr(each[:40]) for each in list(names)[:20])
                    raise CanaryError(f"the release has no column {name!r}, which `{key}` names; it has {there}")
                wanted[name] = name if name in names else spelled[name.casefold()]
        others = [name for name in names if not self._output and not _ROW_NUMBERS.fullmatch(name)]
        return wanted | {name: name for name in others if name not in wanted.values()}

    def add(self, columns: Mapping[str, Any]) -> NDArray[np.bool_]:
        """Take some rows, and say which of them belong to canaries, of this set or of any other."""
        design, needed = self.design, self.needed(columns)
        found = self.naming.find(columns[needed[design.mark]])
        self._lookalikes += int((found == LOOKALIKE).sum())
        self._other_sets += int((found == OTHER_SET).sum())
        own = np.flatnonzero(found >= 0)
        fit = np.ones(len(own), np.int8)
        for name, text in design.fixed.items():
            fit += np.array([_spells(cell, text) for cell in _taken(columns[needed[name]], own)], bool)
        # A job that crosses lists of keys has a row for each value of the other group columns. The best fit wins.
        np.maximum.at(self._fit, found[own], fit)
        best = fit == self._fit.max()
        places, groups = own[best], found[own[best]]
        read = {
            name: self._read(_taken(columns[needed[name]], places), groups)
            for name in list(needed)[len(design.group) :]
        }
        self._keep(
            Rows(groups, fit[best], {name: values for name, values in read.items() if not np.isnan(values).all()})
        )
        return are_canaries(found)

    def add_dictionary(self, name: str, entries: Sequence[Any] | NDArray[Any]) -> None:
        """Take the entries of a categorical column in their order, whether or not a row uses them."""
        found = self.naming.find(entries)
        if (found >= 0).any():
            self._dictionaries.setdefault(name, []).append(found[found >= 0])
            self._lined_up = None

    def check(self) -> list[str]:
        """The warnings, once every row is in. Raises `CanaryError` if this is not the release of these canaries."""
        own, design = int(self._fit.astype(bool).sum()), self.design
        if (self._other_sets and not own) or (design.whole and self._lookalikes > own):
            raise CanaryError(
                "the canaries in this release were planted with another key"
                + ", or real groups lie in the `reserved` range" * design.whole
                + "; nothing was counted, and this key can still be used"
            )
        for name in self._output:
            if own and name not in self._names:
                raise CanaryError(f"column {name!r}, which `output` names, is empty in every canary's group")
        mark = "lie in the `reserved` range" if design.whole else f"start with the `prefix` {design.prefix!r}"
        counts = {
            f"{mark} but are not canaries; they are kept as real groups. Choose a mark that no real key has": (
                self._lookalikes
            ),
            "belong to canaries of another key; they are cleaned out, and not judged": self._other_sets,
            "repeat a canary's group, and no column with a few labels tells them apart. Does `group` name every "
            "column that the job groups by?": self.by_group.unlabelled,
        }
        return [f"{count:,} row(s) of the release {what}" for what, count in counts.items() if count]

    def _read(self, cells: Any, groups: NDArray[np.int64]) -> NDArray[np.float64]:
        """Cells as numbers. Any other cell is read by its text, since a label or a list can leak too."""
        values = np.array(as_floats(cells))
        others = np.flatnonzero(np.isnan(values))
        values[others] = np.nan  # a damaged file may hold the kind of NaN on which arithmetic warns
        self.named[groups[self.naming.is_id(values)]] = True
        texts = list(map(str, _taken(cells, others)))
        read = {text: (_as_number(text), self.naming.holds_id(text)) for text in set(texts)}
        values[others] = [read[text][0] for text in texts]
        self.named[groups[others][np.array([read[text][1] for text in texts], bool)]] = True
        return values

    def _keep(self, rows: Rows) -> None:
        self._names |= dict.fromkeys(rows.numbers)
        if len(self._names) > _MOST_COLUMNS:
            raise CanaryError(f"the release has over {_MOST_COLUMNS} columns; choose some in `output`")
        self._pieces.append(rows)
        self._lined_up = None


def _as_number(text: str) -> float:
    """The one number in it, as in "$5", or else a hash between 0 and 1."""
    if text.strip().lower() in _BLANK:
        return math.nan
    if len(text) < 100 and (found := _ONE_NUMBER.fullmatch(text)):
        return float(found[1].replace(",", ""))
    return zlib.crc32(text.encode(errors="replace")) / 2**32


def _taken(cells: Any, places: NDArray[np.intp]) -> Any:
    return cells[places] if isinstance(cells, np.ndarray) else [cells[place] for place in places.tolist()]


def _spells(cell: Any, text: str) -> bool:
    return str(cell).removesuffix(".0").lower() == text.removesuffix(".0").lower()
