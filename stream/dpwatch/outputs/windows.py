"""Cuts a pair's outputs into windows, however they were cut into batches."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, TypeAlias

import msgspec

from dpwatch_probe.reading.ignoring import without
from dpwatch_probe.reading.numeric import Stacked, joined
from dpwatch_probe.reading.parts import cut
from dpwatch_probe.reading.paths import path_of
from dpwatch_probe.sending.batch import Output

_SIZE_SAMPLE = 4


class Outputs:
    """Equally many outputs on x and on x′. A side is a list, or `Stacked` if it came as an array."""

    __slots__ = ("x", "x_prime")

    def __init__(self, x: Sequence[Output] = (), x_prime: Sequence[Output] = ()) -> None:
        self.x, self.x_prime = x, x_prime

    def __len__(self) -> int:
        return len(self.x)

    def __add__(self, other: "Outputs") -> "Outputs":
        return Outputs(joined([self.x, other.x]), joined([self.x_prime, other.x_prime]))

    def __getitem__(self, part: slice) -> "Outputs":
        return Outputs(self.x[part], self.x_prime[part])

    def ignoring(self, paths: Sequence[Any]) -> "Outputs":
        """The outputs without these parts, each written like an event's `at`."""
        if not paths:
            return self
        paths = list(map(path_of, paths))
        return Outputs(*([without(output, paths) for output in side] for side in (self.x, self.x_prime)))

    def cut(self, names: Collection[str]) -> dict[str, "Outputs"]:
        """The outputs of each named part."""
        x, x_prime = ([cut(output, names) for output in side] if names else [] for side in (self.x, self.x_prime))
        return {name: Outputs([row[at] for row in x], [row[at] for row in x_prime]) for at, name in enumerate(names)}

    def to_json(self) -> bytes:
        """JSON holds integers of any size."""
        return msgspec.json.encode({"x": self.x, "x_prime": self.x_prime}, enc_hook=Stacked.tolist)

    @property
    def nbytes(self) -> int:
        """About how long their JSON is, going by the last few."""
        last = self[-_SIZE_SAMPLE:]
        return len(last.to_json()) * len(self) // max(len(last), 1)


Window: TypeAlias = dict[str, Outputs]
"""A window's outputs by version, the version heard from last at the end."""


class Buffer(msgspec.Struct):
    """The outputs of the window that is still filling."""

    by_version: dict[str, Outputs] = {}
    size: int = 0

    def add(self, version: str, outputs: Outputs, samples: int) -> Iterator[Window]:
        """Take outputs, and yield each window of `samples` a side that they complete."""
        start = 0
        while start < len(outputs):
            part = outputs[start : start + samples - self.size]
            start += len(part)
            self.by_version[version] = self.by_version.pop(version, Outputs()) + part
            self.size += len(part)
            if self.size == samples:
                window, self.by_version, self.size = self.by_version, {}, 0
                yield window


def pooled(window: Window) -> Outputs:
    """A window's outputs, whatever their version."""
    if len(window) == 1:
        return next(iter(window.values()))
    parts = window.values()
    return Outputs(joined([part.x for part in parts]), joined([part.x_prime for part in parts]))
