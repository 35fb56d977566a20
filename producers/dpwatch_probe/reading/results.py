"""Turns whatever a mechanism returns into JSON values."""

import datetime
import decimal
import enum
import hashlib
import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from dpwatch_probe import frames
from dpwatch_probe.reading import objects
from dpwatch_probe.reading.numeric import float_output, is_numeric, listed
from dpwatch_probe.sending.batch import (
    BYTES_TAG,
    ERROR_TAG,
    MAX_DEPTH,
    MAX_ENTRIES,
    MAX_OUTPUT_BYTES,
    UNREAD_TAG,
    Output,
)

Tree: TypeAlias = Any
"""An output of any size, in which long lists of numbers may still be arrays."""

Ask: TypeAlias = Callable[[Any], dict[str, Any]]
"""Gives a fitted model's predictions, by name."""

_MAX_INT_BITS = 10_000  # Python refuses to print an integer of more than 4,300 digits
_MAX_TEXT = 32 * MAX_ENTRIES
_LONG = 256  # from this many numbers up, an array is quicker than a list
_KEPT_ARRAY = 32  # and from this many, one that is an array already
_MANY_ROWS, _SHALLOW = 6, MAX_DEPTH // 2
_PLAIN_CELLS = frozenset({int, float, bool, str, np.float64, np.int64, np.str_})
_PROPERTY_HOPS = 2  # properties may make new objects without end, as a transpose does
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


def to_output(result: Any) -> Output:
    """The JSON value that stands for a result, whatever its size. Never raises, and shares nothing with the result."""
    return msgspec.json.decode(msgspec.json.encode(to_tree(result), enc_hook=listed))


def to_tree(result: Any, ask: Ask | None = None, most: int = MAX_ENTRIES) -> Tree:
    """As `to_output`, but long arrays are not copied."""
    try:
        return _Reader(ask, most).read(result, 0, _Reached())
    except _TooLarge:
        return unread_output(f"it has more than {most:,} entries")
    except Exception as error:  # a lazy result failed while it was read
        return error_output(error)


def error_output(error: BaseException) -> Output:
    """The output of a call that raised: its class alone, since a message may quote the input."""
    return {ERROR_TAG: type(error).__name__}


def unread_output(cause: str) -> Output:
    """Stands where something could not be read, so that silence about it is no verdict."""
    return {UNREAD_TAG: cause}


def fingerprint(data: bytes | memoryview) -> str:
    """A short text that is equal for equal data."""
    return "sha256:" + hashlib.sha256(data).hexdigest()[:32]


class _TooLarge(Exception):
    pass


class _Reached(NamedTuple):
    """How a value was reached: as part of an object, by a private name, and through how many properties."""

    in_object: bool = False
    private: bool = False
    hops: int = 0


class _Reader:
    """Reads one result."""

    def __init__(self, ask: Ask | None, most: int) -> None:
        self._ask = ask
        self._room = most
        self._seen: dict[int, Any] = {}
        self._members = 0
        self._in_model = False

    def read(self, value: Any, depth: int, reached: _Reached) -> Tree:
        if value is None or type(value) is bool:
            return value
        if isinstance(value, float):
            return float_output(float(value))
        if isinstance(value, enum.Enum):
            return value.name
        if isinstance(value, int):
            return int(value) if value.bit_length() <= _MAX_INT_BITS else fingerprint(hex(value).encode())
        if isinstance(value, str | bytes | bytearray | memoryview):
            return _text(value, reached.private)
        if isinstance(value, BaseException):
            return error_output(value)
        if depth >= MAX_DEPTH - 2:  # a summary and a tag may each add a level
            return unread_output(f"it is nested more than {MAX_DEPTH - 2} deep")
        if type(value) in (list, tuple) and len(value) >= _LONG:
            value = _as_array(value)
        if is_numeric(value) and depth + value.ndim < MAX_DEPTH - 2:
            self._spend(value.size)
            return value if value.size >= _KEPT_ARRAY else listed(value)
        if not isinstance(value, list | tuple | dict):
            plain = _plain(value, self._room)
            if plain is not value:
                return self.read(plain, depth + (not isinstance(plain, Iterable)), reached)
            if not isinstance(value, Mapping | Set | Sequence):
                return self._object(value, depth, reached)
        return self._entries(value, depth, reached)

    def _spend(self, entries: int) -> None:
        self._room -= entries
        if self._room < 0:
            raise _TooLarge

    def _entries(self, value: Any, depth: int, reached: _Reached) -> Tree:
        if (
            type(value) is list
            and len(value) >= _MANY_ROWS
            and depth < _SHALLOW
            and not reached.private
            and (copied := plain_rows(value))
        ):
            self._spend(len(copied) + sum(map(len, copied)))
            return copied
        entries = value if type(value) in (list, tuple, dict) else self._taken(value)
        self._spend(len(entries))
        if isinstance(value, Mapping):
            return {self._key(key, depth): self.read(value[key], depth + 1, reached) for key in list(entries)}
        items = [self.read(item, depth + 1, reached) for item in entries]
        return sorted(items, key=_set_order) if isinstance(value, Set) else items

    def _taken(self, items: Iterable[Any]) -> list[Any]:
        """All of them, or one more than there is room for."""
        return list(itertools.islice(items, self._room + 1))

    def _key(self, key: Any, depth: int) -> str:
        read = key if type(key) is str and key.isascii() else self.read(key, depth + 1, _Reached())
        if not isinstance(read, str):
            return msgspec.json.encode(read, enc_hook=listed).decode()
        return "$" + read if read.startswith("$") else read  # never mistaken for a tag

    def _object(self, value: Any, depth: int, reached: _Reached) -> Tree:
        name = type(value).__name__
        if objects.is_machinery(value):
            return getattr(value, "__name__", name)
        setting = objects.is_code(value) and (reached.private or not objects.holds_data(value))
        if reached.in_object and (setting or id(value) in self._seen):
            return name
        if objects.is_stream(value):
            return name if reached.private or reached.hops else self._entries(value, depth, reached)
        if objects.is_code(value) or hasattr(type(value), "add_done_callback"):
            return unread_output(f"it is a {name}; return its result")
        self._seen[id(value)] = value
        return (self._model if callable(getattr(value, "predict", None)) else self._parts)(value, depth, reached)

    def _model(self, value: Any, depth: int, reached: _Reached) -> Tree:
        """Its answers beside its parts. A forest's trees are asked too: their average would hide the one that leaks."""
        outermost, self._in_model = not self._in_model, True
        self._members = 0 if outermost else self._members + 1
        predictions = self._ask(value) if self._ask else {}
        parts = self._parts(value, depth, reached)
        self._in_model = not outermost
        answers = self._entries(predictions, depth, _Reached())
        if outermost and self._members and not answers:  # the splits of trees mean little one by one
            cause = f"a {type(value).__name__} cannot predict on the inputs; return some predictions"
            answers["predict()"] = unread_output(cause)
        return answers | parts if isinstance(parts, dict) and UNREAD_TAG not in parts else answers or parts

    def _parts(self, value: Any, depth: int, reached: _Reached) -> Tree:
        """An object's items, attributes, properties and pickled state, each part once."""
        plain, standard = objects.attributes(value), objects.is_standard(value)
        computed = {} if standard or reached.hops >= _PROPERTY_HOPS else objects.properties(value)
        state = {} if standard else objects.pickled(value)
        hidden = state or {}
        if isinstance(value, Iterable):
            items = self._taken(value)
            if not plain and not computed:
                return self._entries(items, depth, reached)
            copies = {name for name, part in (plain | hidden).items() if _same_items(part, items)}
            hidden = {name: part for name, part in hidden.items() if name not in copies}
            plain = dict(enumerate(items)) | {name: part for name, part in plain.items() if name not in copies}  # type: ignore[assignment]
        computed = {name: part for name, part in computed.items() if name not in plain}
        public = plain | computed
        shown = set(map(id, public.values()))
        hidden = {
            name: part
            for name, part in hidden.items()
            # Small integers and constants are shared by chance, so only other parts can be told to be copies.
            if name not in public and (id(part) not in shown or isinstance(part, int | str | None))
        }
        if not public and not hidden:
            if standard or repr(value) != object.__repr__(value):
                return _text(_ADDRESS.sub("", repr(value)), reached.private)
            kind = type(value).__name__
            return kind if reached.in_object and state is not None else unread_output(f"a {kind} shows no values")
        inside = reached._replace(in_object=True)
        return {
            **self._entries(plain, depth, inside),
            **self._entries(computed, depth, inside._replace(hops=reached.hops + 1)),
            **self._entries(hidden, depth, inside._replace(private=True)),
        }


def _text(value: Any, private: bool) -> Output:
    """A private text may be a secret, so only its identity is kept."""
    if len(value) > _MAX_TEXT:
        raise _TooLarge
    if not isinstance(value, str):
        return fingerprint(bytes(value)) if private else {BYTES_TAG: bytes(value).hex()}
    encoded = str(value).encode(errors="backslashreplace")
    return fingerprint(encoded) if private and not _NUMBER.fullmatch(value) else encoded.decode()


def _as_array(items: Any) -> Any:
    kinds = set(map(type, items))
    if kinds == {float} or (kinds == {int} and min(items) >= -(2**63) and max(items) < 2**63):
        return np.array(items)
    return items


def plain_rows(rows: list[Any]) -> list[Output] | None:
    """A copy of short rows of finite numbers and texts, made many times sooner than cell by cell; else None."""
    kinds = set(map(type, rows))
    if (
        not (kinds == {dict} or (kinds and kinds <= {list, tuple}))
        or not max(map(len, rows)) < _LONG
        or len(rows) > MAX_ENTRIES
    ):
        return None
    if kinds == {dict}:
        names = set(itertools.chain.from_iterable(rows))
        if not all(type(name) is str and not name.startswith("$") for name in names):
            return None
    cells = itertools.chain.from_iterable(map(dict.values, rows) if kinds == {dict} else rows)
    if not set(map(type, cells)) <= _PLAIN_CELLS:
        return None
    try:
        encoded = msgspec.json.encode(rows, enc_hook=lambda number: number.item())
    except ValueError:  # half a character, or an integer too long to print
        return None
    return None if b"null" in encoded else msgspec.json.decode(encoded)  # NaN is written as null


def _same_items(part: Any, items: list[Any]) -> bool:
    return isinstance(part, list | tuple) and list(map(id, part)) == list(map(id, items))


def _plain(value: Any, most: int) -> Any:
    """One step from a library's own type towards numbers, text and collections; the value itself if there is none."""
    if isinstance(value, type):
        return value
    if isinstance(value, np.floating | decimal.Decimal):
        return float(value)
    shape = getattr(value, "shape", None) if hasattr(type(value), "shape") else None
    size = math.prod(shape) if isinstance(shape, tuple) and all(type(side) is int for side in shape) else 0
    if size > most:
        raise _TooLarge
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if frames.library_of(value):
        return frames.plain(value, large=size > MAX_OUTPUT_BYTES // 4)
    if type(value).__module__.partition(".")[0] == "pandas":  # one cell, or a bare array
        missing = type(value).__name__ in ("NAType", "NaTType")
        return None if missing else value.tolist() if hasattr(value, "tolist") else str(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    for method in ("toarray", "tolist", "to_list"):  # sparse matrices and tensors
        if hasattr(value, method):
            return getattr(value, method)()
    return np.asarray(value) if hasattr(type(value), "__array__") else value


def _set_order(item: Tree) -> tuple[int, Any]:
    if isinstance(item, int | float):
        return 0, item
    return 1, msgspec.json.encode(item, order="sorted", enc_hook=listed)
