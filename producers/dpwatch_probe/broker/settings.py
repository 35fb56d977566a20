"""Kafka's address, TLS and SASL settings, from DPWATCH_KAFKA_* variables. docs/kafka.md lists them."""

import os
import re
import ssl
from collections.abc import Collection
from pathlib import Path
from typing import Any

PREFIX = "DPWATCH_KAFKA_"
DEFAULT_TOPIC = "dpwatch.samples"

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_ADDRESS = re.compile(r"(\[[0-9a-fA-F:]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?", re.ASCII)


class Misconfigured(Exception):
    """The settings are wrong, or the broker refused them. Trying again will not help."""


class _Secret(str):
    """kafka-python logs its whole config at debug level."""

    def __repr__(self) -> str:
        return "'[hidden]'"


class _LastWordsFirst(ssl.SSLSocket):
    """kafka-python drops what it reads together with a hang-up, which is how a wrong password is refused."""

    _had_data = False

    def recv(self, buflen: int = 1024, flags: int = 0) -> bytes:
        had_data, self._had_data = self._had_data, False
        data = super().recv(buflen, flags)
        if had_data and not data:
            raise ssl.SSLWantReadError
        self._had_data = bool(data)
        return data


def topic_name(given: str | None) -> str:
    """The samples topic: as given, else from the environment, else the default."""
    name = given or _variable("TOPIC") or DEFAULT_TOPIC
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", name):
        raise Misconfigured(f"a topic's name has up to 200 letters, digits, dots, dashes and underscores: {name!r}")
    return name


def client_settings(bootstrap: str | None) -> dict[str, Any]:
    """Arguments for any kafka-python client. Files are read on each call, so rotated secrets are picked up."""
    username, password = _variable("SASL_USERNAME"), _secret("SASL_PASSWORD")
    tls = _variable("SSL_CAFILE") or _variable("SSL_CERTFILE")
    implied = "SASL_SSL" if username or password else "SSL" if tls else "PLAINTEXT"
    protocol = _choice("SECURITY_PROTOCOL", _PROTOCOLS, implied)
    settings: dict[str, Any] = {"bootstrap_servers": _addresses(bootstrap), "security_protocol": protocol}
    if protocol.endswith("SSL"):
        settings["ssl_context"] = _tls_context()
    if protocol.startswith("SASL"):
        if not username or not password:
            raise Misconfigured(f"{protocol} needs {PREFIX}SASL_USERNAME, and {PREFIX}SASL_PASSWORD or its _FILE")
        settings["sasl_mechanism"] = _choice("SASL_MECHANISM", _MECHANISMS, "PLAIN")
        settings["sasl_plain_username"], settings["sasl_plain_password"] = username, password
    return settings


def _addresses(given: str | None) -> list[str]:
    addresses = [part.strip() for part in (given or _variable("BOOTSTRAP")).split(",") if part.strip()]
    if not addresses:
        raise Misconfigured(f"no broker is named: give its HOST:PORT, or set {PREFIX}BOOTSTRAP")
    for address in addresses:
        match = _ADDRESS.fullmatch(address)
        if not match or int(match["port"] or 0) > 65535:
            raise Misconfigured(f"a broker's address is HOST:PORT, not {address.rpartition('@')[2][:100]!r}")
    return addresses


def _tls_context() -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=_variable("SSL_CAFILE") or None)
    except OSError as error:
        raise Misconfigured(f"{PREFIX}SSL_CAFILE cannot be loaded: {error}") from None
    context.sslsocket_class = _LastWordsFirst
    if certificate := _variable("SSL_CERTFILE"):
        try:
            context.load_cert_chain(certificate, _variable("SSL_KEYFILE") or None, lambda: _secret("SSL_PASSWORD"))
        except OSError as error:
            raise Misconfigured(f"{PREFIX}SSL_CERTFILE or its key cannot be loaded: {error}") from None
    return context


def _variable(name: str) -> str:
    return os.environ.get(PREFIX + name, "").strip()


def _choice(name: str, choices: Collection[str], default: str) -> str:
    value = _variable(name).upper() or default
    if value not in choices:
        raise Misconfigured(f"{PREFIX}{name} must be one of {', '.join(choices)}")
    return value


def _secret(name: str) -> _Secret:
    if not (path := _variable(f"{name}_FILE")):
        return _Secret(os.environ.get(PREFIX + name, ""))
    try:
        return _Secret(Path(path).read_text("utf-8-sig").rstrip("\r\n"))
    except (OSError, UnicodeError) as error:
        raise Misconfigured(f"{PREFIX}{name}_FILE cannot be read ({type(error).__name__})") from None
