"""Keeps arrays of numbers as arrays, for as long as nobody needs them as lists."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.sending.batch import FLOAT_TAG, MAX_OUTPUT_BYTES, Output

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

_SIZE_SAMPLE = 64


def is_numeric(value: Any) -> bool:
    """Whether a value is a plain array of booleans, integers or floats, with at least one entry."""
    plain = type(value) is np.ndarray and value.dtype.kind in "biuf" and value.itemsize <= 8
    return plain and value.ndim > 0 and value.size > 0


def float_output(number: float) -> Output:
    """JSON has no NaN or infinity, so those are tags."""
    return number if math.isfinite(number) else {FLOAT_TAG: repr(number)}


def listed(array: np.ndarray) -> Output:
    """A numeric array as nested lists."""
    if array.dtype.kind != "f" or (finite := np.isfinite(array)).all():
        return array.tolist()
    cells = array.astype(object)
    cells[~finite] = [float_output(number) for number in array[~finite].tolist()]
    return cells.tolist()


def within(tree: Any, limit: int = MAX_OUTPUT_BYTES) -> Output:
    """A copy of the tree with lists for its arrays. Raises `OverflowError` if its JSON is longer than `limit`."""
    return msgspec.json.decode(encoded_within(tree, limit))


def encoded_within(tree: Any, limit: int = MAX_OUTPUT_BYTES) -> bytes:
    """The tree's JSON. Raises `OverflowError` if it is longer than `limit`."""
    room = 1.5 * limit  # a sample of an array's entries tells its size well enough to spare listing a huge one

    def as_list(array: np.ndarray) -> Output:
        nonlocal room
        sample = array.flat[:: array.size // _SIZE_SAMPLE + 1]
        room -= len(msgspec.json.encode(listed(sample))) * array.size / len(sample)
        if room < 0:
            raise OverflowError
        return listed(array)

    encoded = msgspec.json.encode(tree, enc_hook=as_list)
    if len(encoded) > limit:
        raise OverflowError
    return encoded


class Stacked(Sequence[Output]):
    """Outputs that are the rows of one numeric array. It reads like the list of them."""

    __slots__ = ("array",)

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def tolist(self) -> list[Output]:
        return listed(self.array)  # type: ignore[no-any-return]

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return Stacked(self.array[index]) if isinstance(index, slice) else listed(self.array[index][None])[0]

    def __iter__(self) -> Iterator[Output]:
        return iter(self.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __add__(self, other: Sequence[Output]) -> Sequence[Output]:
        return joined([self, other])

    def __radd__(self, other: Sequence[Output]) -> Sequence[Output]:
        return joined([other, self])


def joined(parts: Sequence[Sequence[Output]]) -> Sequence[Output]:
    """The outputs of all the parts in order, as one array if every part is an array of the same kind."""
    parts = [part for part in parts if len(part)]
    if len(parts) == 1:
        return parts[0]
    arrays = [part.array for part in parts if isinstance(part, Stacked)]
    if len(arrays) == len(parts) and len({(array.dtype, array.shape[1:]) for array in arrays}) == 1:
        return Stacked(np.concatenate(arrays))
    outputs: list[Output] = []
    for part in parts:
        outputs.extend(part)
    return outputs


def gathered(results: list[Any]) -> Sequence[Output]:
    """Outputs, of which some may still be numeric arrays, as one array if they are all alike."""
    kinds = set(map(type, results))
    if np.ndarray not in kinds:
        return results
    if len(kinds) == 1 and len({(array.dtype, array.shape) for array in results}) == 1:
        return Stacked(np.array(results))
    return [listed(result) if type(result) is np.ndarray else result for result in results]
