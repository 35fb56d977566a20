"""Turns whatever a mechanism returns into format-1 outputs."""

import dataclasses
import datetime
import decimal
import enum
import hashlib
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe.batch import BYTES_TAG, ERROR_TAG, FLOAT_TAG, MAX_DEPTH, MAX_OUTPUT_BYTES, Output

_MAX_ITEMS = 1_000_000  # ends the walk of an endless generator or a structure that holds itself
_MAX_INT_BITS = 10_000  # Python refuses to print an integer of more than 4,300 digits
_DIGEST_HEAD = 16
_NUMPY_NUMBERS: dict[type, type] = {np.float64: float, np.float32: float, np.int64: int, np.int32: int, np.bool_: bool}
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def to_output(result: Any) -> Output:
    """The output that stands for a result. Never raises, and shares nothing with the result."""
    kind = type(result)
    if (kind is float and result - result == 0) or (kind is int and result.bit_length() < 64):
        return result
    if kind in _NUMPY_NUMBERS and math.isfinite(result):
        return _NUMPY_NUMBERS[kind](result)
    try:
        output = _convert(result, 0, iter(range(_MAX_ITEMS)))
        if type(output) not in (list, dict, str):
            return output
        encoded = msgspec.json.encode(output)
    except Exception as error:  # a lazy result failed while it was read
        return error_output(error)
    return output if len(encoded) <= MAX_OUTPUT_BYTES else _digest(output, encoded)


def to_outputs(results: Any) -> list[Output]:
    """The outputs for the results of a vectorised call: the rows of an array or a table, or any iterable's items."""
    if _from_pandas(results) and hasattr(results, "columns"):
        results = results.to_dict("records")
    elif type(results) is np.ndarray and results.dtype.kind in "biuf" and results.itemsize <= 8:
        short = results.size <= len(results) * (MAX_OUTPUT_BYTES // 32)
        if short and results.ndim <= 2 and np.isfinite(results).all():
            return list(results.tolist())
    return [to_output(result) for result in results]


def error_output(error: BaseException) -> Output:
    """The output of a call that raised: its class alone, since a message may quote the input."""
    return {ERROR_TAG: type(error).__name__}


def _convert(value: Any, depth: int, budget: Iterator[int]) -> Output:
    if value is None or type(value) is bool:
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {FLOAT_TAG: repr(float(value))}
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, int):
        return int(value) if value.bit_length() <= _MAX_INT_BITS else _fingerprint(hex(value).encode())
    if isinstance(value, str):
        return str(value).encode(errors="backslashreplace").decode()
    if isinstance(value, bytes | bytearray | memoryview):
        return {BYTES_TAG: bytes(value).hex()}
    if isinstance(value, BaseException):
        return error_output(value)
    if depth >= MAX_DEPTH - 2:  # a digest and a tag may each add a level
        return "too deep"
    if not isinstance(value, list | tuple | dict):
        plain = _plain(value)
        if not isinstance(plain, Iterable) or isinstance(plain, str | bytes):
            return _convert(plain, depth + 1, budget)
        value = plain
    if isinstance(value, Mapping):
        return {
            _key(key, depth, budget): _convert(item, depth + 1, budget)
            for _, (key, item) in zip(budget, value.items(), strict=False)
        }
    items = [_convert(item, depth + 1, budget) for _, item in zip(budget, value, strict=False)]
    return sorted(items, key=_set_order) if isinstance(value, Set) else items


def _plain(value: Any) -> Any:
    """One step from a library's own type towards numbers, text, mappings and iterables."""
    if isinstance(value, np.floating | decimal.Decimal):
        return float(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if _from_pandas(value):
        return _plain_pandas(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for method in ("toarray", "tolist", "to_dicts"):  # sparse matrices, tensors, polars
        if hasattr(value, method):
            return getattr(value, method)()
    if isinstance(value, Iterable):
        return value
    public = {name: item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    return public or _ADDRESS.sub("", repr(value))


def _from_pandas(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "pandas"


def _plain_pandas(value: Any) -> Any:
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if hasattr(value, "columns"):
        return dict(value.items())
    if hasattr(value, "index") and hasattr(value, "tolist"):
        labels = value.index.tolist()
        if labels == list(range(len(labels))):
            return value.tolist()
        return value.to_dict() if value.index.is_unique else list(value.items())
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _key(key: Any, depth: int, budget: Iterator[int]) -> str:
    converted = _convert(key, depth + 1, budget)
    if not isinstance(converted, str):
        return msgspec.json.encode(converted).decode()
    return "$" + converted if converted.startswith("$") else converted  # never mistaken for a tag


def _set_order(item: Output) -> tuple[int, Any]:
    return (0, item) if isinstance(item, int | float) else (1, msgspec.json.encode(item, order="sorted"))


def _fingerprint(encoded: bytes) -> str:
    return "sha256:" + hashlib.sha256(encoded).hexdigest()[:32]


def _digest(output: Any, encoded: bytes) -> Output:
    """A stand-in for an oversized output that keeps its identity, its length and how it starts."""
    if isinstance(output, dict) and BYTES_TAG in output:
        output = list(bytes.fromhex(output[BYTES_TAG]))
    first = itertools.islice(output.items() if isinstance(output, dict) else output, _DIGEST_HEAD)
    head = msgspec.json.encode(list(first))
    return {
        "digest": _fingerprint(encoded),
        "length": len(output),
        "head": msgspec.json.decode(head) if len(head) <= MAX_OUTPUT_BYTES // 16 else None,
    }
