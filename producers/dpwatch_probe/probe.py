"""A probe: a mechanism, its pairs and a version, turned into batches for a sink."""

import hashlib
import importlib.metadata
import logging
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from dpwatch_probe.background import Background
from dpwatch_probe.batch import DEFAULT_PAIR, FORMAT, Batch, Output, to_messages
from dpwatch_probe.sampler import Pair, Sampler, Unavailable
from dpwatch_probe.sinks import Sink

log = logging.getLogger("dpwatch_probe")

_SLICE_SECONDS = 0.0005
_NOT_GIVEN: Any = object()


class Probe:
    """Samples `mechanism(x)` and `mechanism(x_prime)`, a window of `samples` outputs a side for each pair.

    With `vectorised`, the mechanism is called as `mechanism(x, n)` and returns n independent outputs.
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
        self._vectorised = vectorised
        self._samplers = [
            Sampler(mechanism, pair, vectorised=vectorised) for pair in named or [Pair(DEFAULT_PAIR, x, x_prime)]
        ]
        self._background = Background(self._steps, sink.close, interval=interval, cpu_share=cpu_share)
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

    def start(self) -> Self:
        """Send a window every `interval` seconds from a background thread, also in processes forked from this one.

        Returns at once. Does nothing if the environment variable DPWATCH_DISABLED is set to a true value.
        """
        if os.environ.get("DPWATCH_DISABLED", "").strip().lower() in ("", "0", "false", "no", "off"):
            self._background.start()
        return self

    def stop(self, timeout: float = 2.0) -> None:
        """Stop sampling and close the sink, within `timeout` seconds. Runs by itself at exit."""
        self._background.stop(timeout)

    def _steps(self) -> Iterator[None]:
        """One window for each pair, with a pause after every short slice of calls."""
        if self._pid != os.getpid():  # a forked child is a producer of its own
            self._pid, self._producer, self._seq = os.getpid(), f"{socket.gethostname()}/{secrets.token_hex(6)}", 0
        for sampler in self._samplers:
            try:
                x, x_prime = yield from self._draw(sampler)
                self._send(sampler.pair.name, x, x_prime)
                self._failing = False
            except Exception as error:
                self._drop(error)

    def _draw(self, sampler: Sampler) -> Generator[None, None, tuple[list[Output], list[Output]]]:
        x: list[Output] = []
        x_prime: list[Output] = []
        size = self._samples if self._vectorised else 1
        while len(x) < self._samples:
            began = time.perf_counter()
            more_x, more_x_prime = sampler.draw(min(size, self._samples - len(x)))
            x += more_x
            x_prime += more_x_prime
            size = size * 2 if time.perf_counter() - began < _SLICE_SECONDS else max(1, size // 2)
            yield
        return x, x_prime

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
    distribution = "dpwatch" if package == "dpwatch_probe" else package
    try:
        return f"{distribution}-{importlib.metadata.version(distribution)}"
    except importlib.metadata.PackageNotFoundError:
        source = getattr(sys.modules.get(function.__module__), "__file__", None) if package != "unknown" else None
    try:
        return f"{package}-{hashlib.sha256(Path(source or '').read_bytes()).hexdigest()[:8]}"
    except OSError:
        return package
