"""`dpwatch consume`: one session after another, until told to stop."""

import logging
import threading

from kafka import errors

from dpwatch.errors import DpwatchError
from dpwatch.exporters.board import Board
from dpwatch.transports.kafka.session import Session, StartOver
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe.broker.settings import Misconfigured

log = logging.getLogger("dpwatch")


def consume(topics: Topics, board: Board, stop: threading.Event, *, partitions: int, session_timeout: float) -> None:
    """Outlasts any outage. Raises `DpwatchError` for bad state, or for settings that have never worked."""
    poison: set[tuple[int, int]] = set()
    worked, pause = False, 0.0
    while not stop.wait(pause):
        try:
            Session(topics, board, poison, stop).run(partitions, session_timeout)
        except (errors.KafkaError, OSError, StartOver, Misconfigured) as error:
            worked = worked or board.ready
            if not worked and isinstance(error, Misconfigured):
                raise
            if not worked and isinstance(error, errors.AuthorizationError):
                raise DpwatchError(f"Kafka denied access: {error}; docs/kafka.md lists the ACLs") from None
            if not stop.is_set():
                log.warning("%s; connecting again", error)
            pause = 0.2 if board.ready else min(2 * pause + 0.2, 5.0)
        board.ready = False
        board.turn()
