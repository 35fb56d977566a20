"""A probe: a mechanism, its pairs and a version, turned into batches for a sink."""

import contextlib
import functools
import hashlib
import importlib.metadata
import logging
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch_probe.calling.background import Background
from dpwatch_probe.calling.sampler import Pair, Sampler, Unavailable
from dpwatch_probe.sending.batch import DEFAULT_PAIR, FORMAT, Batch, Output, to_messages
from dpwatch_probe.sending.sink import Sink

log = logging.getLogger("dpwatch_probe")

_NOT_GIVEN: Any = object()


class Probe:
    """Samples `mechanism(x)` and `mechanism(x_prime)`, a window of `samples` outputs a side for each pair.

    With `vectorised`, the mechanism is called as `mechanism(x, n)` and returns n independent outputs.
    `ignore` lists parts of the output that are not sent. With `timing`, each call's duration is judged too.
    `parts` names the monitor's parts, so that an output too large to send is summarised part by part.
    `seed` fixes the order of calls, for a test.
    Only the constructor raises, and only for arguments that could never work.
    """

    def __init__(
        self,
        monitor: str,
        mechanism: Callable[..., Any],
        *,
        sink: Sink,
        x: Any = _NOT_GIVEN,
        x_prime: Any = _NOT_GIVEN,
        pairs: Iterable[tuple[str, Any, Any]] = (),
        version: str | None = None,
        samples: int = 750,
        interval: float = 60.0,
        cpu_share: float = 0.02,
        vectorised: bool = False,
        ignore: Iterable[Any] = (),
        parts: Iterable[str] = (),
        timing: bool = False,
        seed: int | None = None,
    ) -> None:
        named = [Pair(*pair) for pair in pairs]
        if (x is not _NOT_GIVEN, x_prime is not _NOT_GIVEN) != (not named, not named):
            raise ValueError("give either x and x_prime, or pairs")
        if not callable(mechanism):
            raise TypeError(f"mechanism must be callable, not {type(mechanism).__name__}")
        if samples < 1 or interval < 0 or not 0 < cpu_share <= 1:
            raise ValueError("samples must be at least 1, interval at least 0, and cpu_share above 0 and at most 1")
        self.monitor = monitor
        self.version = version_of(mechanism) if version is None else str(version)
        self._sink = sink
        self._samples = samples
        self._seed = seed
        ignore = [ignore] if isinstance(ignore, str) else list(ignore)
        parts = [parts] if isinstance(parts, str) else list(parts)
        self._sampler = functools.partial(
            Sampler, mechanism, vectorised=vectorised, ignore=ignore, parts=parts, timing=timing
        )
        self._samplers = list(map(self._sampler, named or [Pair(DEFAULT_PAIR, x, x_prime)]))
        self._rng = np.random.default_rng(seed)
        self._background = Background(
            monitor, self._steps, sink.close, interval=interval, cpu_share=cpu_share, clock=self._cpu
        )
        self._loops: dict[int, Any] = {}  # by process: a forked child has no use for its parent's
        self._pid = 0
        self._producer = ""
        self._seq = 0
        self._failures = 0
        self._failing = False

    @property
    def calls(self) -> int:
        """Outputs asked of the mechanism so far."""
        return sum(sampler.calls for sampler in self._samplers)

    @property
    def dropped(self) -> int:
        """Batches lost so far: the mechanism was unavailable, or the sink could not deliver them."""
        return self._failures + self._sink.dropped

    def sample(self) -> None:
        """Send one window for each pair, now and in this thread."""
        for _ in self._steps():
            pass

    def start(self) -> "Probe":
        """Send a window every `interval` seconds from a background thread, also in processes forked from this one.

        Returns at once. Does nothing if the environment variable DPWATCH_DISABLED is set to a true value.
        """
        if os.environ.get("DPWATCH_DISABLED", "").strip().lower() in ("", "0", "false", "no", "off"):
            # A service that has not imported asyncio, or is still importing it, has no loop.
            with contextlib.suppress(KeyError, AttributeError, RuntimeError):
                self._loops[os.getpid()] = sys.modules["asyncio"].get_running_loop()
            self._background.start()
        return self

    def stop(self, timeout: float = 2.0) -> None:
        """Stop sampling and close the sink, within `timeout` seconds. Runs by itself at exit."""
        self._background.stop(timeout)

    def watch(self, pair: Pair) -> None:
        """Give the pair of this name other inputs, between two calls of `sample`. Not part of the public surface."""
        index = [sampler.pair.name for sampler in self._samplers].index(pair.name)
        calls, self._samplers[index] = self._samplers[index].calls, self._sampler(pair)
        self._samplers[index].calls = calls

    def _cpu(self) -> float:
        return time.thread_time() + sum(sampler.awaited_cpu for sampler in self._samplers)

    def _steps(self) -> Iterator[None]:
        """One window for each pair, with a pause after every short slice of calls."""
        if self._pid != os.getpid():  # a forked child is a producer of its own
            self._pid, self._producer, self._seq = os.getpid(), f"{socket.gethostname()}/{secrets.token_hex(6)}", 0
            self._rng = np.random.default_rng(self._seed)
        for sampler in self._samplers:
            sampler.rng, sampler.loop = self._rng, self._loops.get(self._pid)
            try:
                x, x_prime = yield from sampler.draw_in_slices(self._samples)
                self._send(sampler.pair.name, list(x), list(x_prime))
                self._failing = False
            except Exception as error:
                self._drop(error)

    def _send(self, pair: str, x: list[Output], x_prime: list[Output]) -> None:
        batch = Batch(
            format=FORMAT,
            monitor=self.monitor,
            version=self.version,
            producer=self._producer,
            seq=self._seq,
            time=time.time(),
            pair=pair,
            x=x,
            x_prime=x_prime,
        )
        messages = to_messages(batch)
        self._seq += len(messages) - 1
        self._sink.send(self.monitor, messages)
        self._seq += 1

    def _drop(self, error: Exception) -> None:
        self._failures += 1
        self._seq += 1  # the gap tells the monitor that a batch is missing
        if not self._failing:
            cause = str(error) if isinstance(error, Unavailable) else repr(error)
            log.warning("probe %r is dropping batches: %s", self.monitor[:120], cause)
        self._failing = True


def version_of(mechanism: Callable[..., Any]) -> str:
    """The name and version of the package that defines a mechanism, such as `shop-2.4.1`.

    Code that has no version gets a hash of its source file, so an edit still shows as a deploy.
    """
    function = getattr(mechanism, "func", mechanism)  # see through functools.partial
    package = str(getattr(function, "__module__", None) or "unknown").partition(".")[0]
    declared = getattr(sys.modules.get(package), "__version__", None)
    if declared is not None:
        return f"{package}-{declared}"
    names = ("dpwatch", "dpwatch-probe") if package == "dpwatch_probe" else (package,)
    for name in names:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            return f"{names[0]}-{importlib.metadata.version(name)}"
    source = getattr(sys.modules.get(function.__module__), "__file__", None) if package != "unknown" else None
    try:
        return f"{package}-{hashlib.sha256(Path(source or '').read_bytes()).hexdigest()[:8]}"
    except OSError:
        return package
