"""What a release holds in the canaries' groups. Real groups pass through here, and nothing of them is kept."""

import math
import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.lining_up import MOST_COLUMNS, ByGroup, Rows, first_places, line_up
from dpwatch_probe.canaries.naming import LOOKALIKE, OTHER_SET, Naming, are_canaries, as_floats

_ROW_NUMBERS = re.compile(r"|Unnamed: 0|__index_level_0__")
_ONE_NUMBER = re.compile(r"\D*?(-?\d[\d,]*\.?\d*)\D*", re.ASCII)
_BLANK = frozenset(["", "nan", "nat", "none", "null", "na", "n/a", "<na>"])
_WIDEST = 10_000  # columns, of which those that are empty in the canaries' rows cost little


class Traces:
    """Takes a release in any number of pieces."""

    def __init__(self, design: Design, naming: Naming, output: list[str]) -> None:
        self.design, self.naming, self._output = design, naming, output
        self.named = np.zeros(design.all_groups, bool)
        """The groups whose row holds a canary's id."""
        self.appeared = np.zeros(design.all_groups, bool)
        self._keys: dict[tuple[str, ...], int] = {tuple(map(_spelling, design.fixed.values())): 0}
        self._pieces: list[Rows] = []
        self._names: dict[str, None] = {}
        self._lined_up: ByGroup | None = None
        self._dictionaries: dict[str, list[NDArray[np.int64]]] = {}
        self._lookalikes = self._other_sets = 0

    @property
    def by_group(self) -> ByGroup:
        """What the rows so far hold."""
        self._lined_up = self._lined_up or line_up(self._pieces, list(self._names), self.design)
        return self._lined_up

    @property
    def dictionaries(self) -> dict[str, NDArray[np.float64]]:
        """For each, where a group stands among the canaries' entries, or NaN."""
        return {name: first_places(np.concatenate(found), self.design) for name, found in self._dictionaries.items()}

    def needed(self, names: Collection[str]) -> dict[str, str]:
        """The columns to read, each with its name in the release. Raises `CanaryError` if one is missing."""
        if len(names) > _WIDEST:
            raise CanaryError(f"the release has {len(names):,} columns, and at most {_WIDEST:,} can be read")
        spelled, wanted = {name.strip().casefold(): name for name in names}, {}
        for key, asked in (("group", self.design.group), ("output", self._output)):
            for name in asked:
                if name not in names and name.casefold() not in spelled:
                    raise CanaryError(  # the names that it has may be a real row
                        f"the release has no column {name!r}, which `{key}` names, among its {len(names):,}; "
                        "does the job rename it, or write no header?"
                    )
                wanted[name] = name if name in names else spelled[name.casefold()]
        others = [name for name in names if not self._output and not _ROW_NUMBERS.fullmatch(name)]
        return wanted | {name: name for name in others if name not in wanted.values()}

    def add(self, columns: Mapping[str, Any]) -> NDArray[np.bool_]:
        """Take some rows, and say which of them belong to canaries, of this set or of any other."""
        design, needed = self.design, self.needed(columns)
        found = self.naming.find(columns[needed[design.mark]])
        theirs, places = are_canaries(found), np.flatnonzero(found >= 0)
        self._lookalikes += int((found == LOOKALIKE).sum())
        self._other_sets += int((found == OTHER_SET).sum())
        groups, keys = found[places], np.zeros(len(places), np.int64)
        self.appeared[groups] = True
        if others := [map(_spelling, _taken(columns[needed[name]], places)) for name in design.fixed]:
            keys[:] = [self._keys.setdefault(key, len(self._keys)) for key in zip(*others, strict=True)]
        numbers = {}
        for name in list(needed)[len(design.group) :] if len(places) else []:
            if not np.isnan(values := self._read(_taken(columns[needed[name]], places), groups)).all():
                numbers[name], self._names[name] = values, None
            if len(self._names) > MOST_COLUMNS:
                raise CanaryError(f"the release has over {MOST_COLUMNS} columns; choose some in `output`")
        self._pieces.append(Rows(groups, keys, numbers))
        self._lined_up = None
        return theirs

    def add_dictionary(self, name: str, entries: Sequence[Any] | NDArray[Any]) -> None:
        """Take the entries of a categorical column in their order, whether or not a row uses them."""
        found = self.naming.find(entries)
        if (found >= 0).any():
            self._dictionaries.setdefault(name, []).append(found[found >= 0])

    def check(self) -> list[str]:
        """The warnings, once every row is in. Raises `CanaryError` if this is not the release of these canaries."""
        own = self.appeared.any()
        if self._other_sets and not own:
            raise CanaryError(
                "the canaries in this release were planted with another key; "
                "nothing was counted, and this key can still be used"
            )
        for name in self._output:
            if own and name not in self._names:
                raise CanaryError(f"column {name!r}, which `output` names, is empty in every canary's group")
        counts = {
            f"start with the `prefix` {self.design.prefix!r} but are not canaries; they are kept as real groups. "
            "Choose a mark that no real key has": self._lookalikes,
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


def _as_number(text: str) -> float:
    """The one number in it, as in "$5", or else a hash between 0 and 1."""
    if text.strip().lower() in _BLANK:
        return math.nan
    if len(text) < 100 and (found := _ONE_NUMBER.fullmatch(text)):
        return float(found[1].replace(",", ""))
    return zlib.crc32(text.encode(errors="replace")) / 2**32


def _taken(cells: Any, places: NDArray[np.intp]) -> Any:
    return cells[places] if isinstance(cells, np.ndarray) else [cells[place] for place in places.tolist()]


def _spelling(cell: Any) -> str:
    return str(cell).removesuffix(".0").lower()
