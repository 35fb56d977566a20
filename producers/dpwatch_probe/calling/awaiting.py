"""Runs an async mechanism's calls to their end, one at a time."""

import asyncio
import concurrent.futures
import functools
import os
import threading
import time
from collections.abc import AsyncIterator, Awaitable
from typing import Any, NamedTuple

_POLL_SECONDS = 1.0


class Outcome(NamedTuple):
    """What a call returned or raised, and the CPU time that the loop's thread spent meanwhile."""

    result: Any
    error: BaseException | None
    cpu: float


def awaited(call: Awaitable[Any] | AsyncIterator[Any], host: asyncio.AbstractEventLoop | None) -> Outcome | None:
    """Await it on the `host`'s loop, to which its clients may be tied, or else on a loop of the probe's own.

    None if the loop stopped first.
    """
    loop = host if host and _is_free(host) else _own_loop(os.getpid())
    future = asyncio.run_coroutine_threadsafe(_outcome(call), loop)
    while not concurrent.futures.wait([future], _POLL_SECONDS).done and not future.cancelled():
        if loop is host and not loop.is_running():
            return None
    return None if future.cancelled() else future.result()


def _is_free(loop: asyncio.AbstractEventLoop) -> bool:
    """Whether a loop is running, and not in the thread that is about to wait for it."""
    try:
        return loop is not asyncio.get_running_loop() and loop.is_running()
    except RuntimeError:
        return loop.is_running()


@functools.cache
def _own_loop(pid: int) -> asyncio.AbstractEventLoop:
    """One for the life of a process, since a mechanism may keep connections between calls."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="dpwatch-async", daemon=True).start()
    return loop


async def _outcome(call: Awaitable[Any] | AsyncIterator[Any]) -> Outcome:
    began = time.thread_time()
    try:
        result = await call if isinstance(call, Awaitable) else [item async for item in call]
        return Outcome(result, None, time.thread_time() - began)
    except (asyncio.CancelledError, GeneratorExit):
        raise
    except BaseException as error:  # SystemExit would stop the loop
        return Outcome(None, error, time.thread_time() - began)
