"""Which config a consumer may judge under, while consumers with different configs are alive together.

A config that a partition has never met takes over at once. One that it has left behind is a straggler's or a
rollback, and only time tells which: it takes over once every consumer has had it for a while.
"""

import hashlib
import time
from collections.abc import Iterable

import msgspec

from dpwatch.config.config_file import Config
from dpwatch.transports.kafka.snapshots import Handover

_CLIENT_PREFIX = "dpwatch-"
_REMEMBERED_CONFIGS = 50


class Rollout:
    """One config's standing in its group. Consumers show theirs in their client id."""

    def __init__(self, config: Config, settle_seconds: float) -> None:
        rules = {name: monitor.rules.fingerprint for name, monitor in config.monitors.items()}
        self.digest = hashlib.sha256(msgspec.json.encode(rules, order="sorted")).hexdigest()[:12]
        self.client_id = _CLIENT_PREFIX + self.digest
        self.settle_seconds = settle_seconds
        self.others: set[str] = set()
        """The other configs that consumers have now."""
        self.settled = False
        """Whether every consumer has had this config for `settle_seconds`."""
        self.under_way = False
        """Whether there has been a sign of another config since this one last settled."""
        self._alone_since: float | None = None

    def see(self, client_ids: Iterable[str], *, unbroken: bool) -> None:
        """Take note of the group's members. Unless `unbroken`, this consumer may have missed some."""
        digests, now = {each.removeprefix(_CLIENT_PREFIX) for each in client_ids}, time.monotonic()
        self.others = digests - {self.digest}
        if digests != {self.digest}:
            self._alone_since = None
        elif self._alone_since is None or not unbroken:
            self._alone_since = now
        self.settled = self._alone_since is not None and now - self._alone_since >= self.settle_seconds
        self.under_way = bool(self.others) or (self.under_way and not self.settled)

    def take_over(self, handover: Handover) -> list[str] | None:
        """A partition's configs, oldest first, once this one is in force. None if it may not be yet."""
        configs = handover.configs
        self.under_way |= handover.under_way and not self.settled
        if configs[-1:] == [self.digest]:
            return configs
        if self.digest in configs and not self.settled:
            self.under_way = True
            return None
        earlier = [each for each in dict.fromkeys([*configs, *sorted(self.others)]) if each != self.digest]
        return [*earlier[-_REMEMBERED_CONFIGS:], self.digest]
