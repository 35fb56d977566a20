"""An array of floats, stored as its shape and its bytes."""

from typing import TypeAlias

import numpy as np

from dpwatch.arrays import Floats

Array: TypeAlias = tuple[tuple[int, ...], bytes]


def pack(array: Floats) -> Array:
    return array.shape, array.astype("<f8", copy=False).tobytes()


def unpack(stored: Array) -> Floats:
    return np.frombuffer(stored[1], "<f8").astype(float).reshape(stored[0])
