"""Takes the canaries out of a release in memory, and refuses unless the result is the real rows and nothing else."""

import contextlib
import itertools
import pickle
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe import frames
from dpwatch_probe.canaries.design import CanaryError, Design
from dpwatch_probe.canaries.frames import column_arrays, columns_of, dictionaries_of, frame_columns
from dpwatch_probe.canaries.naming import Naming, are_canaries
from dpwatch_probe.canaries.release_traces import Traces

_Mask = NDArray[np.bool_]


def cleaned(release: Any, design: Design, naming: Naming) -> Any:
    """A copy in the release's own type and order. Raises `CanaryError`."""
    if not (columns := columns_of(release, design.group)):
        return release
    mark = Traces(design, naming, []).needed(columns)[design.mark]
    kept = ~are_canaries(naming.find(columns[mark]))
    try:
        public = _filtered(release, kept, design, naming)
    except Exception as error:  # each library has its own, and its message may quote a real row
        raise CanaryError(f"the canaries' rows cannot be taken out of this release ({type(error).__name__})") from None
    left = columns_of(public, design.group)
    for name, column in left.items():
        if _mentions(column, design, naming):
            raise CanaryError(f"a real row holds a canary's name in the column {name[:40]!r}; leave that column out")
    if _holds_name(public, design, naming):
        raise CanaryError("a canary's name is left in the release's column names, categories or metadata")
    dtypes = _dtypes(release, design) == _dtypes(public, design)
    if not dtypes or not all(_same(_taken(old, kept), left.get(name)) for name, old in columns.items()):
        raise CanaryError("taking the canaries out of this release would change a real value or a type")
    return public


def _filtered(release: Any, kept: _Mask, design: Design, naming: Naming) -> Any:
    if frames.library_of(release):
        return frames.filtered(release, kept, lambda entries: np.array([naming.mentions(str(e)) for e in entries]))
    if not isinstance(release, Mapping):
        return _taken(release, kept)
    if column_arrays(release, design.group):
        return {name: _taken(column, kept) for name, column in release.items()}
    return dict(itertools.compress(release.items(), kept))


def _taken(cells: Any, kept: _Mask) -> Any:
    return cells[kept] if isinstance(cells, np.ndarray) else type(cells)(itertools.compress(cells, kept))


def _mentions(column: Any, design: Design, naming: Naming) -> bool:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biufMm":
        return design.whole and bool((naming.find(column.ravel()) >= 0).any())
    return naming.mentions(_text(column))


def _holds_name(public: Any, design: Design, naming: Naming) -> bool:
    """Outside its cells. A pickle has all that can be reached from an object, and not every object has one."""
    with contextlib.suppress(pickle.PicklingError, TypeError, AttributeError):
        if naming.mentions(pickle.dumps(public)):
            return True
    labels = list(frame_columns(public, design.group)), dictionaries_of(public, design.group)
    return naming.mentions(_text([labels, getattr(public, "attrs", None)]))


def _dtypes(release: Any, design: Design) -> list[Any]:
    """A categorical dtype loses the canaries' entries, so only its kind counts."""
    dtypes = (
        (frames.dtype_of(each), frames.dictionary(each)) for each in frame_columns(release, design.group).values()
    )
    return [dtype if entries is None else type(dtype) for dtype, entries in dtypes]


def _same(old: Any, new: Any) -> bool:
    """A list of rows has no column for a field that only canaries had."""
    if new is None:
        return all(cell is None for cell in old)
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray) and "O" not in (old.dtype.kind, new.dtype.kind):
        # NumPy holds whole numbers as floats if one is missing, as a canary's may have been.
        return old.tobytes() == new.astype(old.dtype).tobytes()
    return _text(old) == _text(new)


def _text(cells: Any) -> str:
    with np.printoptions(threshold=sys.maxsize):
        return repr(cells.tolist() if isinstance(cells, np.ndarray) else list(cells))
