"""Calls a mechanism on a neighbouring pair."""

import copy
import functools
import logging
import traceback
from collections.abc import Callable
from types import AsyncGeneratorType, CoroutineType
from typing import Any, NamedTuple

import numpy as np

from dpwatch_probe.batch import Output
from dpwatch_probe.outputs import error_output, to_output, to_outputs

log = logging.getLogger("dpwatch_probe")

_NOT_YET_RUN = {CoroutineType, AsyncGeneratorType}
_IMMUTABLE = (int, float, bool, str, bytes, type(None))


class Pair(NamedTuple):
    """Two synthetic inputs that differ in one person's data."""

    name: str
    x: Any
    x_prime: Any


class Unavailable(Exception):
    """Raise this where the mechanism could not be reached. The batch is dropped; any other error is an output."""


class Sampler:
    """Draws outputs, x and x′ in turn, each call on a fresh copy of its input."""

    def __init__(self, mechanism: Callable[..., Any], pair: Pair, *, vectorised: bool = False) -> None:
        self.pair = pair
        self.calls = 0
        """Outputs asked of the mechanism so far, over both sides."""
        self.first_error: str | None = None
        """The class and message of the first exception, for whoever is debugging. It is never published."""
        self._mechanism = mechanism
        self._vectorised = vectorised
        self._in_bulk = vectorised
        self._fresh = (_copier(pair.x), _copier(pair.x_prime))

    @property
    def most_calls_per_pair(self) -> int:
        """What one output a side can cost: a vectorised call that raises is made again, an output at a time."""
        return 4 if self._in_bulk else 2

    def draw(self, n: int) -> tuple[list[Output], list[Output]]:
        """`n` outputs a side. Blocks as long as the mechanism does, and raises only `Unavailable`."""
        if self._in_bulk:
            try:
                return self._call_in_bulk(self._fresh[0], n), self._call_in_bulk(self._fresh[1], n)
            except (Unavailable, KeyboardInterrupt):
                raise
            except BaseException:
                # One exception is one observation, not n. From here on each output gets its own call.
                self._in_bulk = False
        call = self._call_for_one if self._vectorised else self._mechanism
        outputs: list[Output] = []
        for fresh in self._fresh * n:
            self.calls += 1
            try:
                result = call(fresh())
                if type(result) in _NOT_YET_RUN:
                    raise Unavailable("it is async; give a plain function that runs it and returns the result")
                outputs.append(to_output(result))
            except (Unavailable, KeyboardInterrupt):
                raise
            except BaseException as error:  # a Rust panic and SystemExit are not `Exception`s
                outputs.append(error_output(error))
                if self.first_error is None:
                    self.first_error = "".join(traceback.format_exception_only(error)).strip()
                    log.debug("the mechanism raised, which counts as an output", exc_info=True)
        return outputs[0::2], outputs[1::2]

    def _call_in_bulk(self, fresh: Callable[[], Any], n: int) -> list[Output]:
        self.calls += n
        return _exactly(n, to_outputs(self._mechanism(fresh(), n)))

    def _call_for_one(self, data: Any) -> Any:
        results = self._mechanism(data, 1)
        if hasattr(results, "columns"):
            results = results.to_dict("records")
        return _exactly(1, list(results))[0]


def _exactly(n: int, results: list[Any]) -> list[Any]:
    if len(results) != n:
        raise Unavailable(f"a vectorised mechanism was asked for {n} outputs and returned {len(results)}")
    return results


def _copier(data: Any) -> Callable[[], Any]:
    """The cheapest function that returns a copy of `data` sharing nothing mutable with it."""
    data = copy.deepcopy(data)
    if type(data) in _IMMUTABLE:
        return lambda: data
    if type(data) is np.ndarray and not data.dtype.hasobject:
        return data.copy
    if type(data) in (list, dict) and all(
        type(item) in _IMMUTABLE for item in (data.values() if isinstance(data, dict) else data)
    ):
        return data.copy  # type: ignore[no-any-return]
    return functools.partial(copy.deepcopy, data)
