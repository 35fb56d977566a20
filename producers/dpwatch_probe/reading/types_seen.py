"""The types of a result's numbers and columns, which its caller can see and its JSON does not show.

They are read from the result itself, never from how a batch spells a number: other languages write 1.0 as 1.
"""

import collections
import decimal
import functools
import json
import re
import zlib
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from dpwatch_probe import frames
from dpwatch_probe.reading import objects
from dpwatch_probe.reading.measures import MANY_DECIMALS
from dpwatch_probe.reading.paths import Path, Row

Types: TypeAlias = dict[str, str]
"""Types in words, by place. A place is its path, written as JSON."""

_APART = 32  # entries of a list or dict that each count as a place; more are taken together
_MAX_PLACES = 256  # that are visited in a result, or remembered: each costs time in every call
_MAX_DEPTH = 6
_TEXT_READ = 2000  # characters at a place
_FRACTION = re.compile(r"(?<=\d\.)\d+")
_SIZED = re.compile(r"[^(]*(int|float|double)|[<>|][US]\d", re.IGNORECASE)
# Clipping a number often turns NumPy's float into Python's, which no caller would notice.
_NAMES: dict[type, str] = {int: "int", float: "float", np.int64: "int", np.float64: "float", bool: "", np.bool_: ""}


class UsualTypes:
    """Remembers the first type at each place. What it remembers changes only between windows."""

    def __init__(self) -> None:
        self._usual: Types = {}
        self._new: Types = {}
        self._known: dict[Any, Types] = {}

    def learn(self) -> None:
        if self._new and len(self._usual) < _MAX_PLACES:
            self._usual, self._new, self._known = self._new | self._usual, {}, {}

    def unusual(self, result: Any) -> Types:
        """The places at which a result has another type than it usually has."""
        outline = _outline(result)
        if (known := self._known.get(outline)) is not None:
            return known
        types = _types_in(result)
        if len(self._new) < _MAX_PLACES and (new := types.keys() - self._usual.keys()):
            self._new = {place: types[place] for place in sorted(new)} | self._new
        unusual = {place: name for place, name in types.items() if self._usual.get(place, name) != name}
        if outline is not None and len(self._known) < _MAX_PLACES:
            self._known[outline] = unusual
        return unusual


def not_ignored(types: Types, ignore: Iterable[Path]) -> Types:
    """Without the places that may hold an ignored part, or lie in one."""
    ignored = [path[: next((at for at, step in enumerate(path) if type(step) is not str), None)] for path in ignore]

    def overlaps(place: str) -> bool:
        keys = [step for step in path_in(place) if type(step) is str]
        return any(all(ours == theirs for ours, theirs in zip(keys, path, strict=False)) for path in ignored)

    return {place: name for place, name in types.items() if not overlaps(place)}


@functools.lru_cache(maxsize=_MAX_PLACES)
def path_in(place: str) -> Path:
    """The path that a place of `Types` spells; the whole output if it spells none."""
    try:
        return tuple(step if isinstance(step, int | str) else Row() for step in json.loads(place))
    except (ValueError, TypeError, RecursionError):
        return ()


def _outline(result: Any) -> Any:
    """For the commonest results, something quick to find that settles all their types; else None."""
    kind = type(result)
    if kind in _NAMES or kind is np.ndarray:
        return result.dtype if kind is np.ndarray else kind.__name__
    if kind in (list, tuple, dict) and len(result) <= _APART:
        kinds = tuple(map(type, result.values() if kind is dict else result))
        if _NAMES.keys() >= set(kinds):
            return kind, kinds, kind is dict and tuple(result)
    return None


def _types_in(result: Any) -> Types:
    names: dict[Any, set[str]] = collections.defaultdict(set)
    queue: list[tuple[Path, list[Any], bool, int]] = [((), [result], True, 0)]
    for at, values, named, depth in queue:  # it grows as it is read
        lists: list[Any] = []
        dicts: list[Any] = []
        kinds = set(map(type, values))
        for kind in kinds:
            own = values if len(kinds) == 1 else [value for value in values if type(value) is kind]
            if issubclass(kind, list | tuple):
                lists += own
                names[at].add("list" if issubclass(kind, list) else "tuple")
            elif issubclass(kind, dict):
                dicts += own
            elif (name := _names(kind, own)) is not None:
                names[at] |= name | (_titles(own, at) if named and frames.library_of(own[0]) else set())
            else:
                dicts += map(_parts, own)
        if depth < _MAX_DEPTH and len(queue) < _MAX_PLACES and (lists or dicts):
            queue += [(*entry, depth + 1) for entry in _entries(at, lists, dicts, named)]
    return {_place(at): " and ".join(sorted(own - {""})) for at, own in names.items() if own - {""}}


def _entries(at: Path, lists: list[Any], dicts: list[Any], named: bool) -> Iterable[tuple[Path, list[Any], bool]]:
    """Each place below, its values, and whether its path goes on. Rows are taken together: they come in any order."""
    pooled = (*at, Row()) if named else at
    entries = [entry for each in lists for entry in each]
    if named and 0 < max(map(len, lists), default=0) <= _APART and not isinstance(entries[0], list | tuple | dict):
        for index in range(max(map(len, lists))):
            yield (*at, index), [each[index] for each in lists if index < len(each)], True
    elif entries:
        yield pooled, entries, named
    keys = dict.fromkeys(key for each in dicts for key in each)
    if named and len(keys) <= _APART and all(type(key) is str and key.isprintable() and key[:1] != "$" for key in keys):
        for key in keys:
            yield (*at, key), [each[key] for each in dicts if key in each], True
    elif keys:
        yield pooled, [entry for each in dicts for entry in each.values()], False


def _names(kind: type, values: list[Any]) -> set[str] | None:
    """The types of these values of one class; None if they have parts."""
    if kind in _NAMES:
        return {_NAMES[kind]}
    if issubclass(kind, str):
        return {_with("text", len(digits)) for digits in _FRACTION.findall(" ".join(values)[:_TEXT_READ])}
    if issubclass(kind, decimal.Decimal):
        return {_with("Decimal", -int(value.as_tuple().exponent)) for value in values if value.is_finite()}
    if frames.is_frame(values[0]):
        return None
    if frames.library_of(values[0]):
        labelled = [*values, *(level for value in values for level in frames.levels(value))]
        return _sized(set(map(frames.dtype_of, values))) | set(map(_categories, labelled))
    if hasattr(kind, "dtype"):
        return _sized({value.dtype for value in values}) | set(map(_categories, values))
    return {kind.__name__} if hasattr(kind, "as_integer_ratio") else None


def _sized(dtypes: set[Any]) -> set[str]:
    """Those of numbers, and of texts of a fixed width, which may be that of a text that was dropped."""
    return {name for name in map(str, dtypes) if _SIZED.match(name)}


def _titles(columns: list[Any], at: Path) -> set[str]:
    """A Series' own name, unless it is just the key that it is held under. Only its hash is published."""
    titles = {str(title) for column in columns if (title := getattr(column, "name", None)) is not None}
    return {f"a name with the hash {zlib.crc32(ascii(title).encode()):08x}" for title in titles - {"", *at[-1:]}}


def _categories(column: Any) -> str:
    """A categorical dtype keeps the labels of rows that were dropped. They are not published, and their hash is."""
    if (listed := frames.dictionary(column)) is None:
        return ""
    return f"a category of {len(listed):,} label(s), with the hash {zlib.crc32(ascii(listed).encode()):08x}"


def _parts(value: Any) -> dict[Any, Any]:
    """A frame's columns, or an object's public attributes."""
    if frames.is_frame(value):
        return {} if frames.is_lazy(value) else frames.columns(value)
    return {} if objects.is_machinery(value) or objects.is_code(value) else objects.attributes(value)


def _with(name: str, decimals: int) -> str:
    return f"{name} with {'many' if decimals >= MANY_DECIMALS else decimals} decimal{'s' * (decimals != 1)}"


@functools.lru_cache(maxsize=4 * _MAX_PLACES)
def _place(at: Any) -> str:
    return json.dumps(at, ensure_ascii=False, separators=(",", ":"))
