"""Calls a mechanism on a neighbouring pair."""

import copy
import functools
import logging
import time
import traceback
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import default_rng

from dpwatch_probe.calling.sharing import Sharing
from dpwatch_probe.reading.difference import Difference
from dpwatch_probe.reading.numeric import gathered, joined
from dpwatch_probe.reading.reader import Reader, each_of
from dpwatch_probe.reading.results import error_output, unread_output
from dpwatch_probe.sending.batch import Output

log = logging.getLogger("dpwatch_probe")

Sides: TypeAlias = tuple[Any, Any]

_IMMUTABLE = (int, float, bool, str, bytes, type(None))
_PLAIN = frozenset({*_IMMUTABLE, list, dict, np.ndarray, np.float64, np.int64})
_SLICE_SECONDS = 0.0005


class Pair(NamedTuple):
    """Two synthetic inputs that differ in one person's data."""

    name: str
    x: Any
    x_prime: Any


class Unreadable(NamedTuple):
    """In place of a pair's inputs: its windows call nothing, and say why the outputs cannot be read."""

    cause: str


class Unavailable(Exception):
    """Raise this where the mechanism could not be reached. The batch is dropped; any other error is an output."""


class _NotIndependent(Exception):
    pass


class Sampler:
    """Draws outputs, each call on a fresh copy of its input. The calls of a window come in a random order.

    `rng` decides that order and nothing else. Without one, the order differs from run to run.
    `fresh` builds x and x′ anew, where that is cheaper than copying them. Any more of them build crowds, each called
    once to teach the summaries. With `timing`, each call's duration is a part of its output. `trusted` says that
    a vectorised call's outputs need no check that they are independent.
    """

    def __init__(
        self,
        mechanism: Callable[..., Any],
        pair: Pair,
        *,
        vectorised: bool = False,
        rng: np.random.Generator | None = None,
        ignore: Iterable[Any] = (),
        parts: Iterable[str] = (),
        fresh: tuple[Callable[[], Any], ...] | None = None,
        timing: bool = False,
        trusted: bool = False,
    ) -> None:
        self.pair = pair
        self.rng = rng or default_rng()
        self.calls = 0
        """Outputs asked of the mechanism so far, over both sides."""
        self.first_error: str | None = None
        """The class and message of the first exception, for whoever is debugging. It is never published."""
        self.loop: Any = None
        """The host's event loop, if async calls are to run on it."""
        self.awaited_cpu = 0.0
        """CPU seconds that async calls have taken, which no clock of this thread shows."""
        self._mechanism = mechanism
        self._vectorised = vectorised
        self._timing = timing
        self._bulk = vectorised and not timing
        self._sharing = None if trusted else Sharing()
        self._fresh = fresh or (_copier(pair.x), _copier(pair.x_prime))
        self._crowds = list(self._fresh[2:])
        self._reader = Reader(ignore, Difference(*self._fresh[:2]), types=True, parts=parts)

    @property
    def most_calls_per_pair(self) -> int:
        """What one output a side can cost: a vectorised window that fails is drawn again, an output at a time."""
        return (4 if self._bulk else 2) + len(self._crowds)

    def draw(self, n: int) -> Sides:
        """A window of `n` outputs a side. Blocks as long as the mechanism does, and raises only `Unavailable`."""
        return _to_the_end(self._window(n, (0, 1), first=2 * n))

    def draw_prime(self, n: int) -> Sequence[Output]:
        """Outputs on x′ alone. They are in no random order, so nothing may be bet on them."""
        return _to_the_end(self._window(n, (1,), first=n))[1]  # type: ignore[no-any-return]

    def draw_in_slices(self, n: int, sides: tuple[int, ...] = (0, 1)) -> Generator[None, None, Sides]:
        """As `draw`, with a pause after every short slice of calls. The order is drawn for the whole window."""
        return self._window(n, sides, first=1)

    def _window(self, n: int, wanted: tuple[int, ...], first: int) -> Generator[None, None, Sides]:
        if type(self.pair.x) is Unreadable:
            return [unread_output(self.pair.x.cause)] * n, [unread_output(self.pair.x.cause)] * n
        if self._crowds and self._reader.summarises:
            self._teach(self._crowds.pop())
        self._reader.next_window()
        if self._bulk:
            try:
                return (yield from self._draw_in_bulk(n, wanted))
            except (Unavailable, KeyboardInterrupt, GeneratorExit):
                raise
            except BaseException:
                # One exception is one observation, not n, and so is one shared state. Each output now gets a call.
                self._bulk = False
        order = self.rng.permutation(np.repeat(wanted, n)).tolist()
        sides: tuple[list[Any], list[Any]] = [], []
        start, size = 0, first
        while start < len(order):
            began = time.perf_counter()
            self._call_each(order[start : start + size], sides)
            start += size
            size = size * 2 if time.perf_counter() - began < _SLICE_SECONDS else max(1, size // 2)
            yield
        return gathered(sides[0]), gathered(sides[1])

    def _teach(self, crowd: Callable[[], Any]) -> None:
        self.calls += 1
        try:
            data = crowd()
            self._reader.teach(self._call_for_one(data) if self._vectorised else self._finished(self._mechanism(data)))
        except KeyboardInterrupt:
            raise
        except BaseException:
            log.debug("the mechanism raised on a crowd, which then teaches nothing", exc_info=True)

    def _call_each(self, order: list[int], sides: tuple[list[Any], list[Any]]) -> None:
        call, fresh, read = self._call_for_one if self._vectorised else self._mechanism, self._fresh, self._reader.one
        for side in order:
            self.calls += 1
            try:
                data = fresh[side]()
                began = time.perf_counter() if self._timing else None
                result = call(data)
                if type(result) not in _PLAIN:
                    result = self._finished(result)
                sides[side].append(read(result, side, began and round(time.perf_counter() - began, 7)))
            except (Unavailable, KeyboardInterrupt):
                raise
            except BaseException as error:  # a Rust panic and SystemExit are not `Exception`s
                sides[side].append(error_output(error))
                if self.first_error is None:
                    self.first_error = "".join(traceback.format_exception_only(error)).strip()
                    log.debug("the mechanism raised, which counts as an output", exc_info=True)

    def _draw_in_bulk(self, n: int, wanted: tuple[int, ...]) -> Generator[None, None, Sides]:
        parts: tuple[list[Sequence[Output]], ...] = [], []
        left, most = n, self._sharing.call_size(n) if self._sharing else n
        while left:
            # Until one output has been seen, many might not fit in memory. Large ones gain nothing from a shared call.
            size = min(left, most) if self.calls and not self._reader.summarises else 1
            for side in wanted if self.rng.random() < 0.5 else wanted[::-1]:
                self.calls += size
                results = self._finished(self._mechanism(self._fresh[side](), size))
                parts[side].append(_exactly(size, self._reader.many(results, side)))
            left -= size
            yield
        self._bulk = not self._reader.summarises
        if n and self._bulk and self._sharing and any(self._sharing.found(side, parts[side]) for side in wanted):
            log.info("the outputs of a vectorised call are not independent, so each now gets a call of its own")
            raise _NotIndependent
        return joined(parts[0]), joined(parts[1])

    def _call_for_one(self, data: Any) -> Any:
        return _exactly(1, list(each_of(self._finished(self._mechanism(data, 1)))))[0]

    def _finished(self, result: Any) -> Any:
        if not _is_async(result):
            return result
        from dpwatch_probe.calling.awaiting import awaited  # asyncio is slow to import

        outcome = awaited(result, self.loop)
        if outcome is None:
            raise Unavailable("an async call was cancelled, or its event loop stopped")
        self.awaited_cpu += outcome.cpu
        if outcome.error:
            raise outcome.error
        return outcome.result


def _is_async(result: Any) -> bool:
    return hasattr(type(result), "__await__") or hasattr(type(result), "__anext__")


def _to_the_end(slices: Generator[None, None, Sides]) -> Sides:
    while True:
        try:
            next(slices)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]


def _exactly(n: int, results: Sequence[Any]) -> Sequence[Any]:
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
