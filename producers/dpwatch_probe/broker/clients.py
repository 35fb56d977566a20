"""The clients of kafka-python 2.2 or 3, made to fail clearly, create no topic and leave no thread behind."""

import contextlib
import functools
import logging
import selectors
from collections.abc import Iterator
from typing import Any

from kafka import KafkaProducer, errors
from kafka.partitioner.default import murmur2

from dpwatch_probe.broker.settings import Misconfigured, client_settings

REQUEST_MS = 10_000
_BOOTSTRAP_MS = 5_000
_WIRE_LOGGERS = ("kafka.net.connection", "kafka.conn", "kafka.protocol.parser")
_FAILURE_LOGGERS = ("kafka.net.manager", "kafka.conn")
_REFUSALS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError, errors.AuthorizationError)


@functools.lru_cache(maxsize=16_384)
def partition_of(key: bytes, partitions: int) -> int:
    """The partition that Java's and kafka-python's default partitioners give a key."""
    return int(murmur2(key) & 0x7FFFFFFF) % partitions


class Producer(KafkaProducer):  # type: ignore[misc]
    """A producer that only its owner closes: the library's own clean-up would also run in forked children."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._unregister_cleanup()

    def __del__(self) -> None:
        """Nothing."""

    def await_topic(self, topic: str) -> int:
        """How many partitions it has. Raises `Misconfigured` or `ConnectionError` unless it exists and may be seen."""
        with _last_failure() as failure:
            try:
                return len(self.partitions_for(topic))
            except errors.TopicAuthorizationFailedError:
                raise Misconfigured(f"Kafka denied access to topic {topic}; it takes a Write ACL") from None
            except errors.KafkaTimeoutError as error:
                if isinstance(failure.cause, Exception):  # version 2 logs in only now
                    raise _explained(error, failure.cause, self.config) from None
                raise ConnectionError(f"topic {topic} was not found; `dpwatch consume` creates it") from None

    def discard(self) -> None:
        """End the I/O thread and fail what is pending. `close` would raise, and leave the thread, if anything is."""
        self._sender.force_close()


class _LastFailure(logging.Handler):
    """The library logs why a connection failed, and raises only that it timed out."""

    cause: object = "no answer"

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(self.cause, _REFUSALS):
            return  # a later attempt may show only a hang-up
        for argument in record.args or ():
            # The last attempt is cut short by the deadline, which says less than an earlier one.
            if isinstance(argument, Exception) and not isinstance(argument, errors.KafkaTimeoutError):
                self.cause = argument


@contextlib.contextmanager
def _last_failure() -> Iterator[_LastFailure]:
    failure = _LastFailure()
    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, _FAILURE_LOGGERS):
            logger.addHandler(failure)
            stack.callback(logger.removeHandler, failure)
        yield failure


def connect(kind: Any, bootstrap: str | None, **options: Any) -> Any:
    """A connected client. Raises `Misconfigured` where a setting is to blame, and else `ConnectionError`."""
    settings = client_settings(bootstrap)
    if "sasl_mechanism" in settings:
        for name in _WIRE_LOGGERS:
            logging.getLogger(name).addFilter(_above_debug)
    networks = []

    def network(**config: Any) -> Any:
        networks.append(kind.DEFAULT_CONFIG["kafka_client"](**config))
        # Version 3 takes `allow_auto_create_topics`, and does not pass it on to here.
        networks[-1].cluster.config["allow_auto_create_topics"] = False
        return networks[-1]

    by_version = {
        "allow_auto_create_topics": False,
        "bootstrap_timeout_ms": _BOOTSTRAP_MS,
        "api_version_auto_timeout_ms": _BOOTSTRAP_MS,
    }
    with _last_failure() as failure:
        try:
            return kind(
                **settings,
                **options,
                **{name: value for name, value in by_version.items() if name in kind.DEFAULT_CONFIG},
                kafka_client=network,
                request_timeout_ms=REQUEST_MS,
                reconnect_backoff_max_ms=2_000,
                # An epoll descriptor would be shared with forked children, who could then unregister our sockets.
                selector=getattr(selectors, "PollSelector", selectors.SelectSelector),
            )
        except (errors.KafkaError, OSError) as error:
            for each in networks:
                with contextlib.suppress(Exception):
                    each.close()
            cause = error if isinstance(error, OSError) else failure.cause  # version 2 raises what TLS does
            raise _explained(error, cause, settings) from None


def _above_debug(record: logging.LogRecord) -> bool:
    """At debug level the library logs every request in full, the one with the password included."""
    return record.levelno > logging.DEBUG


def _explained(error: Exception, cause: object, settings: dict[str, Any]) -> Exception:
    where = f"Kafka at {','.join(settings['bootstrap_servers'])}"
    if isinstance(error, _REFUSALS) or isinstance(cause, _REFUSALS):
        user, mechanism = settings.get("sasl_plain_username"), settings.get("sasl_mechanism")
        who, what = (f" for user {user!r}", "name, password") if user else ("", "credentials")
        return Misconfigured(f"{where}: authentication failed{who} with {mechanism}; check the {what} and mechanism")
    if "CERTIFICATE_VERIFY_FAILED" in str(cause):
        return Misconfigured(f"{where}: its certificate is not trusted; check DPWATCH_KAFKA_SSL_CAFILE ({cause})")
    hung_up = settings.get("sasl_mechanism") and "disconnected" in str(cause)
    hint = "; a broker also hangs up on a wrong name or password" if hung_up else ""
    return ConnectionError(f"{where} cannot be reached over {settings['security_protocol']} ({cause}){hint}")
