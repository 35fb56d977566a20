"""`dpwatch run`: probes, monitors and state on one machine."""

import contextlib
import logging
import threading
import time

from dpwatch.config.config_file import Config
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError, Rejected
from dpwatch.exporters.board import Board
from dpwatch.monitoring.monitor import Monitor
from dpwatch.names import label
from dpwatch.outputs.messages import parse
from dpwatch.probing.reloading import Probes
from dpwatch.stores.sqlite import SqliteStore

log = logging.getLogger("dpwatch")

_ANSWER_SECONDS = 30


class Embedded:
    """Restores the monitors and posts them. Nothing reaches the board that is not on disk."""

    def __init__(self, store: SqliteStore, board: Board) -> None:
        if not store.claim():
            raise DpwatchError(f"{store.path}: another `dpwatch run` is using this state")
        self._store, self._board = store, board
        self._monitors = self._restore(board.config)
        board.post(self._monitors.values())

    def _reconfigure(self, config: Config) -> None:
        """Raises `DpwatchError`, with nothing changed, if some of the state cannot be read."""
        self._monitors = self._restore(config)
        self._board.reconfigure(config)
        self._board.post(self._monitors.values())

    def run(self, probes: Probes, stop: threading.Event) -> None:
        self._board.ready = True
        while not stop.is_set():
            changed = set()
            for name, messages in probes.take(0.2, self._reconfigure):
                changed.add(name)
                for message in messages:
                    self._observe(name, message)
            handed_in = self._store.inbox(self._monitors)
            for _, name, message in handed_in:
                changed.add(name)
                self._observe(name, message)
            if monitors := [self._monitors[name] for name in changed]:
                self._store.save(monitors, [number for number, _, _ in handed_in])
                self._board.post(monitors)
            self._board.turn()

    def _restore(self, config: Config) -> dict[str, Monitor]:
        monitors = {name: self._store.load(monitor) for name, monitor in config.monitors.items()}
        self._store.save([monitor for monitor in monitors.values() if monitor.rules_changed])
        return monitors

    def _observe(self, name: str, message: bytes) -> None:
        try:
            self._monitors[name].observe(parse(message))
        except Rejected as error:
            self._board.rejected[error.reason] += 1
            log.warning("%s: a batch was rejected: %s", label(name), error)


def hand_in(store: SqliteStore, config: MonitorConfig, messages: list[bytes]) -> None:
    """Give releases or a resolve to the running process, or apply them here if none runs. Returns once it is stored."""
    deadline, name = time.monotonic() + _ANSWER_SECONDS, config.name
    store.hand_in(name, messages)
    while store.inbox([name]):
        if store.claim():
            monitor, handed_in = store.load(config), store.inbox([name])
            for _, _, message in handed_in:
                with contextlib.suppress(Rejected):  # the monitor no longer has canaries
                    monitor.observe(parse(message))
            store.save([monitor], [number for number, _, _ in handed_in])
            return
        if time.monotonic() > deadline:
            raise DpwatchError(f"{store.path}: `dpwatch run` has not answered; the request stays until it does")
