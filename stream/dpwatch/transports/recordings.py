"""Feeds recorded batches to monitors."""

import collections
import functools
from collections.abc import Callable, Collection, Iterable

from dpwatch.config.config_file import Config
from dpwatch.errors import DpwatchError, Rejected
from dpwatch.files.batches import lines
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.names import label
from dpwatch.outputs.messages import parse

_MOST_LISTED = 10
_MOST_REJECTED_IN_A_ROW = 100_000


class Replay:
    """`problems` names every file and line that could not be counted, up to a few of each reason."""

    def __init__(
        self,
        config: Config,
        *,
        ignore: Collection[str] = (),
        after_window: Callable[[Monitor, str], None] | None = None,
    ) -> None:
        self.monitors = {name: Monitor(name, monitor.rules) for name, monitor in config.monitors.items()}
        self._ignore = ignore
        self._after_window = after_window
        self._listed: list[str] = []
        self._rejected: collections.Counter[str] = collections.Counter()

    @property
    def problems(self) -> list[str]:
        unlisted = sum(max(0, count - _MOST_LISTED) for count in self._rejected.values())
        return self._listed + [f"{unlisted:,} more lines were rejected"] * bool(unlisted)

    def run(self, names: Iterable[str]) -> list[Status]:
        """Take all that can be taken from these files, and judge the last windows though they are not full."""
        for name in names:
            self._read(name)
        for monitor in self.monitors.values():
            monitor.finish()
        return [Status.of(monitor) for monitor in self.monitors.values()]

    def _read(self, name: str) -> None:
        number = in_a_row = 0
        try:
            for number, line in lines(name):
                try:
                    self._take(line)
                    in_a_row = 0
                except Rejected as error:
                    self._rejected[error.reason] += 1
                    if self._rejected[error.reason] <= _MOST_LISTED:
                        self._listed.append(f"{name}:{number}: {error}")
                    in_a_row += error.reason == "malformed"
                    if in_a_row > _MOST_REJECTED_IN_A_ROW:
                        raise DpwatchError(f"{name}:{number}: these are not batches; the rest was not read") from None
            if not number:
                raise DpwatchError(f"{name}: the file is empty")
        except DpwatchError as error:
            self._listed.append(str(error))

    def _take(self, line: bytes) -> None:
        message = parse(line)
        if monitor := self.monitors.get(message.monitor):
            monitor.observe(message, None, self._after_window and functools.partial(self._after_window, monitor))
        elif message.monitor not in self._ignore:
            raise Rejected("unknown_monitor", f"monitor '{label(message.monitor)}' is not in the config")
