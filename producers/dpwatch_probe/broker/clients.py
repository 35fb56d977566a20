"""kafka-python's clients, made to fail clearly and to leave no thread behind."""

import contextlib
import logging
import selectors
from collections.abc import Callable
from typing import Any

from kafka import KafkaProducer, errors
from kafka.net.compat import KafkaNetClient

from dpwatch_probe.broker.settings import Misconfigured, client_settings

REQUEST_MS = 10_000
_BOOTSTRAP_MS = 5_000
_WIRE_LOGGERS = ("kafka.net.connection", "kafka.protocol.parser")
_REFUSALS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError, errors.AuthorizationError)


class Producer(KafkaProducer):  # type: ignore[misc]
    """A producer that only its owner closes: the library's own clean-up would also run in forked children."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._unregister_cleanup()

    def __del__(self) -> None:
        """Nothing."""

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


def connect(kind: Callable[..., Any], bootstrap: str | None, **options: Any) -> Any:
    """A connected client. Raises `Misconfigured` where a setting is to blame, and else `ConnectionError`."""
    settings = client_settings(bootstrap)
    if "sasl_mechanism" in settings:
        for name in _WIRE_LOGGERS:
            logging.getLogger(name).addFilter(_above_debug)
    networks = []

    def network(**config: Any) -> Any:
        networks.append(KafkaNetClient(**config))
        return networks[-1]

    failure, logger = _LastFailure(), logging.getLogger("kafka.net.manager")
    logger.addHandler(failure)
    try:
        return kind(
            **settings,
            **options,
            kafka_client=network,
            bootstrap_timeout_ms=_BOOTSTRAP_MS,
            request_timeout_ms=REQUEST_MS,
            reconnect_backoff_max_ms=2_000,
            # An epoll descriptor would be shared with forked children, who could then unregister our sockets.
            selector=getattr(selectors, "PollSelector", selectors.SelectSelector),
        )
    except (errors.KafkaError, OSError) as error:
        for each in networks:
            with contextlib.suppress(Exception):
                each.close()
        raise _explained(error, failure.cause, settings) from None
    finally:
        logger.removeHandler(failure)


def _above_debug(record: logging.LogRecord) -> bool:
    """At debug level the library logs every request in full, the one with the password included."""
    return record.levelno > logging.DEBUG


def _explained(error: Exception, cause: object, settings: dict[str, Any]) -> Exception:
    where = f"Kafka at {','.join(settings['bootstrap_servers'])}"
    if isinstance(error, _REFUSALS) or isinstance(cause, _REFUSALS):
        user, mechanism = settings.get("sasl_plain_username"), settings.get("sasl_mechanism")
        return Misconfigured(
            f"{where}: authentication failed for user {user!r} with {mechanism}; check the name, password and mechanism"
        )
    if "CERTIFICATE_VERIFY_FAILED" in str(cause):
        return Misconfigured(f"{where}: its certificate is not trusted; check DPWATCH_KAFKA_SSL_CAFILE ({cause})")
    hung_up = "sasl_mechanism" in settings and "disconnected" in str(cause)
    hint = "; a broker also hangs up on a wrong name or password" if hung_up else ""
    return ConnectionError(f"{where} cannot be reached over {settings['security_protocol']} ({cause}){hint}")
