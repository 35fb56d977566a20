"""Draws canaries with a PyTorch loader's own sampler, and leaves its real batches as they were."""

import hashlib
from collections import deque
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

_MOST_WAITING = 10_000  # batches; a pass over the loader that takes no steps, to evaluate, leaves its own waiting


class CanaryBatches:
    """The canaries of each batch, from when the sampler draws it until a step uses it.

    The canaries stand in further copies of the data's indices, each with its own pass of the sampler.
    So each is drawn as a real example is, and the data set keeps its length.
    """

    def __init__(self, size: int, worker: int) -> None:
        self._size, self._worker = size, worker
        self._waiting: deque[tuple[int, NDArray[np.int64]]] = deque(maxlen=_MOST_WAITING)  # real rows, and canaries
        self._rows: list[int] = []

    def follow(self, sampler: Any, examples: int) -> None:
        """Draw canaries whenever this sampler draws a batch, also through a `BatchMemoryManager`."""
        kind = type(sampler)
        members = {"__iter__": lambda own: self._draw(own, kind.__iter__, examples)}
        sampler.__class__ = type(kind.__name__, (kind,), members)

    def saw(self, rows: int) -> None:
        """The optimiser was given this many real examples, perhaps as a part of a step."""
        self._rows.append(rows)

    def take(self, batches: int) -> NDArray[np.int64] | None:
        """The canaries of a step that accumulated `batches`, or None if as many were not drawn.

        A step in several parts is one batch that was split, unless its rows add up to several whole ones.
        """
        parts, self._rows = self._rows, []
        totals = list(accumulate(rows for _, (rows, _) in zip(parts, self._waiting, strict=False)))
        if sum(parts) in totals:
            batches = max(batches, totals.index(sum(parts)) + 1)
        if len(self._waiting) < batches:
            return None
        return np.concatenate([self._waiting.popleft()[1] for _ in range(batches)])

    def _draw(self, sampler: Any, one_pass: Any, examples: int) -> Iterator[Any]:
        generator = getattr(getattr(sampler, "sampler", sampler), "generator", None) or torch.default_generator
        copies = -(-self._size // examples)
        passes = [one_pass(sampler) for _ in range(copies)]
        # The canary at each index of each copy. Spread out, since an unshuffled sampler keeps neighbours together.
        numbers = np.random.default_rng(0).permutation(copies * examples).reshape(copies, examples)
        for batch in one_pass(sampler):
            # Seeded from the generator's state, which is then put back: canaries repeat only if real batches do.
            state = generator.get_state()
            digest = hashlib.sha256(state.numpy().tobytes() + str(self._worker).encode()).digest()
            generator.manual_seed(int.from_bytes(digest[:7], "big"))
            drawn = [row[np.asarray(next(each, []), int)] for row, each in zip(numbers, passes, strict=True)]
            generator.set_state(state)
            canaries = np.concatenate(drawn)
            self._waiting.append((len(batch), canaries[canaries < self._size]))
            yield batch
