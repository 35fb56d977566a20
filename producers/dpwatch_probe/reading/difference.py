"""Where the two inputs differ, which is where to look first in a model or a large output.

Whatever is made of this is applied to the outputs of both sides alike, so it cannot make a sound mechanism look broken.
"""

import collections
import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np

from dpwatch_probe.reading.results import to_output

_QUESTIONS = 4  # rows of each input that a model is asked about
_METHODS = ("predict", "predict_proba", "decision_function")


class Difference:
    """Takes functions that give the inputs. Each part is worked out when needed, and is empty if they are no tables."""

    def __init__(self, x: Callable[[], Any], x_prime: Callable[[], Any]) -> None:
        self._sources = x, x_prime

    @property
    def _inputs(self) -> list[Any]:
        return [source() for source in self._sources]

    def ask(self, model: Any) -> dict[str, Any]:
        """A fitted model's answers on rows of both inputs, the rows in which they differ first."""
        answers = {}
        for method in _METHODS:
            for forms in zip(*(_forms(rows, model) for rows in self._questions), strict=False):
                with contextlib.suppress(Exception):
                    answers[f"{method}()"] = [getattr(model, method)(copy.deepcopy(form)) for form in forms]
                    break
        return answers

    @functools.cached_property
    def directions(self) -> dict[int, np.ndarray]:
        """Unit vectors along x′ − x, by their size: entry by entry, and summed over the rows."""
        changes = []
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            x, x_prime = (np.asarray(_features(data), float) for data in self._inputs)
            changes.append(x_prime.sum(axis=0) - x.sum(axis=0))
            if x.shape == x_prime.shape:
                changes.append(x_prime - x)
        with np.errstate(all="ignore"):
            lengths = [float(np.linalg.norm(change)) for change in changes]
        return {
            change.size: change.ravel() / length
            for change, length in zip(changes, lengths, strict=True)
            if 0 < length < np.inf
        }

    @functools.cached_property
    def own_numbers(self) -> list[float]:
        """A few numbers that x′ holds and x does not, or the other way round."""
        with contextlib.suppress(Exception):
            x, x_prime = (
                {cell for row in _rows(_features(data)) for cell in _cells(row) if type(cell) in (int, float)}
                for data in self._inputs
            )
            return [float(number) for number in sorted(x_prime - x or x - x_prime)[-_QUESTIONS:]]
        return []

    @functools.cached_property
    def _questions(self) -> list[Any]:
        with contextlib.suppress(Exception):
            texts = [list(map(msgspec.json.encode, _rows(data))) for data in self._inputs]
            counts = list(map(collections.Counter, texts))
            questions = []
            for data, rows, own, other in zip(self._inputs, texts, counts, counts[::-1], strict=True):
                chosen = sorted(range(len(rows)), key=[own[row] <= other[row] for row in rows].__getitem__)
                questions += [_take(_features(data), chosen[:_QUESTIONS])] * bool(rows)
            return questions
        return []


def _is_split(data: Any) -> bool:
    """Whether an input is features and labels: (X, y), or a dict of them."""
    parts = list(data.values()) if isinstance(data, dict) else data
    return isinstance(data, tuple | dict) and len(parts) == 2 and np.ndim(parts[0]) == 2


def _features(data: Any) -> Any:
    return next(iter(data.values() if isinstance(data, dict) else data)) if _is_split(data) else data


def _rows(data: Any) -> list[Any]:
    if _is_split(data):
        return list(zip(*map(_rows, data.values() if isinstance(data, dict) else data), strict=True))
    return list(to_output(data.to_numpy() if hasattr(data, "iloc") else data))


def _cells(row: Any) -> Any:
    return row.values() if type(row) is dict else row if type(row) is list else [row]


def _take(table: Any, rows: list[int]) -> Any:
    if isinstance(table, list | tuple):
        return [table[row] for row in rows]
    return getattr(table, "iloc", table)[rows]


def _forms(rows: Any, model: Any) -> Iterator[Any]:
    """The rows as the model may want them: by its own columns, as its first few columns, or as they are.

    scikit-learn warns on every call if a frame goes to a model that was fitted on an array, or the reverse.
    """
    if (names := getattr(model, "feature_names_in_", None)) is not None:
        with contextlib.suppress(Exception):
            yield rows[list(names)]
    width = getattr(model, "n_features_in_", None)
    if width is None:
        yield rows
    with contextlib.suppress(Exception):
        cells = [[cell for cell in _cells(row) if type(cell) in (int, float, bool)] for row in _rows(rows)]
        yield np.array([row[:width] for row in cells], float)
    yield rows
