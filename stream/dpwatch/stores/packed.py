"""An array, stored as its shape, its bytes and its dtype."""

from typing import Any

import numpy as np


def pack(array: np.ndarray) -> tuple[tuple[int, ...], bytes, str]:
    return array.shape, array.tobytes(), array.dtype.str


def unpack(stored: Any) -> np.ndarray:
    """Formats 1 to 3 held only floats, and name no dtype."""
    return np.frombuffer(stored[1], stored[2] if len(stored) > 2 else "<f8").reshape(stored[0]).copy()
