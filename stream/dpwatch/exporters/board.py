"""What a process has committed, as its loop posts it and the web server's threads read it."""

import dataclasses
import logging
import time
from collections.abc import Iterable

from dpwatch.config.config_file import Config
from dpwatch.errors import Rejected
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.names import label
from dpwatch.verdicts.text import steps

log = logging.getLogger("dpwatch")

STALL_SECONDS = 120


@dataclasses.dataclass
class ProbeStatus:
    """A probe that this process runs. `busy_since` is when the window being sampled was begun, on the wall clock."""

    up: bool = False
    calls: int = 0
    dropped: int = 0
    restarts: int = 0
    busy_since: float | None = None
    last_duration: float = 0.0


class Board:
    """One thread writes. Readers copy a dict before they walk it."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.statuses: dict[str, Status] = {}
        self.probes: dict[str, ProbeStatus] = {}
        self.rejected = dict.fromkeys(Rejected.REASONS, 0)
        self.lag: dict[int, int] = {}
        self.expired = 0
        """Messages that the broker deleted before they were read."""
        self.waiting: list[str] = []
        """Monitors that are this consumer's to carry, and wait for a rollout to end or for a partition's leader."""
        self.flags: list[str] = []
        """What another command needs, to find this process's state."""
        self.reload_failed = False
        self.undelivered: int | None = None
        self.ready = False
        self._turned_at = time.monotonic()

    @property
    def alive(self) -> bool:
        """Whether the loop has turned lately."""
        return time.monotonic() - self._turned_at < STALL_SECONDS

    def turn(self) -> None:
        self._turned_at = time.monotonic()

    def reconfigure(self, config: Config) -> None:
        """Take a reloaded config. For a moment, a reader may hold a status that is not in it."""
        self.statuses = {name: status for name, status in self.statuses.items() if name in config.monitors}
        self.config, self.reload_failed = config, False
        log.info("reloaded %s, with %d monitor(s)", config.path, len(config.monitors))

    def refuse_config(self, error: Exception) -> None:
        self.reload_failed = True
        log.error("the config was not reloaded, and the old one stays in force: %s", error)

    def post(self, monitors: Iterable[Monitor]) -> None:
        """Show these monitors as they are now, and log what is news. Call it only once their state is committed."""
        for monitor in monitors:
            before, status = self.statuses.get(monitor.name), Status.of(monitor)
            self.statuses[monitor.name] = status
            _log_news(before, status, str(self.config.path), *self.flags)


def _log_news(before: Status | None, status: Status, *where: str) -> None:
    alarm, earlier = status.alarm, before.alarm if before else None
    if alarm and alarm != earlier:
        said = [alarm.headline(), *alarm.explanation(), *map(str, steps(alarm, status.name, *where))]
        log.error("%s: %s", label(status.name), " ".join(said))
    elif earlier and not alarm:
        log.info("%s: resolved; its evidence starts again", label(status.name))
    if before and status.windows > before.windows:
        for kind, warning in status.warnings.items():
            if kind not in before.warnings:
                log.warning("%s: %s", label(status.name), warning)
