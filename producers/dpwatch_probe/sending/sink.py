"""Where batches go."""

from collections.abc import Sequence
from typing import Protocol


class Sink(Protocol):
    """Takes encoded batches from any number of probes and threads."""

    @property
    def dropped(self) -> int:
        """Batches that this sink took and could not deliver."""

    def send(self, monitor: str, messages: Sequence[bytes]) -> None:
        """Take one window's batches. If this raises, the probe counts the window as dropped."""

    def close(self, timeout: float) -> None:
        """Deliver what is held, giving up after `timeout` seconds. May be called more than once."""
