"""`dpwatch consume`: one session after another, until told to stop."""

import logging
import re

from kafka import errors

from dpwatch.errors import DpwatchError
from dpwatch.transports.kafka.rollout import Rollout
from dpwatch.transports.kafka.session import Consumer, Session, StartOver
from dpwatch_probe.broker.settings import Misconfigured

log = logging.getLogger("dpwatch")

# Trying again cannot help with these, and a process that ends is noticed.
_REFUSALS = {
    errors.AuthorizationError: "Kafka denied access: {}; docs/kafka.md lists the ACLs",
    errors.MessageSizeTooLargeError: "Kafka refused a write: {}; every topic must take messages of 1 MB",
    errors.RecordListTooLargeError: "Kafka refused a write: {}; every topic must take messages of 1 MB",
    errors.InvalidRecordError: "Kafka refused a write: {}; docs/kafka.md lists the topics' settings",
    errors.PolicyViolationError: "Kafka refused a request: {}",
    errors.InvalidTopicError: "Kafka refused a topic's name: {}; choose another --topic or --group",
    errors.InvalidGroupIdError: "Kafka refused the group's name: {}; choose another --group",
    errors.InconsistentGroupProtocolError: "Kafka refused the group: {}; another program uses it, so choose a --group",
    errors.InvalidSessionTimeoutError: "Kafka refused --session-timeout: {}; it must be from the broker's "
    "group.min.session.timeout.ms, usually 6 s, to its group.max.session.timeout.ms",
    errors.InvalidTransactionTimeoutError: "Kafka refused a transaction: {}; raise transaction.max.timeout.ms to 80 s",
    errors.UnsupportedVersionError: "Kafka refused a request: {}; the broker must support transactions",
    errors.IncompatibleBrokerVersion: "Kafka refused a request: {}; the broker must support transactions",
}


def consume(consumer: Consumer) -> None:
    """Outlasts any outage. Raises `DpwatchError` for bad state, a refusal, or settings that have never worked."""
    board, stop = consumer.board, consumer.stop
    rollout, worked, pause = Rollout(board.config, consumer.settle), False, 0.0
    while not stop.wait(pause):
        try:
            if config := consumer.next_config() or Session(consumer, rollout).run():
                board.reconfigure(config)
                rollout = Rollout(config, consumer.settle)
        except (errors.KafkaError, OSError, StartOver, Misconfigured) as error:
            if not (worked or board.ready or consumer.pace.stuck) and isinstance(error, Misconfigured):
                raise
            _raise_if_refused(error)
            if not stop.is_set():
                log.warning("%s; connecting again", error)
        worked, pause = worked or board.ready, 0.2 if board.ready else min(2 * pause + 0.2, 5.0)
        board.ready = False
        board.turn()


def _raise_if_refused(error: Exception) -> None:
    # A producer wraps the refusal of an earlier record, and only quotes a refusal that it does not expect.
    quoted = [errors.for_code(int(code))() for code in re.findall(r"Unexpected error.*\[Error (\d+)\]", str(error))]
    for cause in (error, *error.args, *quoted):
        for kind, message in _REFUSALS.items():
            if isinstance(cause, kind):
                raise DpwatchError(message.format(cause)) from None
