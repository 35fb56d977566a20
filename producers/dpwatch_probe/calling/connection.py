"""HTTP over connections that are kept open. It tells a request that was never sent from one that may have arrived."""

import contextlib
import errno
import http.client
import os
import selectors
import socket
import ssl
import time
import urllib.parse
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

from dpwatch_probe.calling import wire
from dpwatch_probe.calling.sampler import Unavailable

_IDLE_SECONDS = 1.0  # less than servers allow, so that none closes a connection just as a request sets out
_LIFE_SECONDS = 10.0  # a longer life saves handshakes; a shorter one meets more of the servers behind a balancer
_RESET_SECONDS = 0.1  # for a reset to come back from a server that had already closed
_ERROR_BYTES = 65_536


class NotSent(OSError):
    """The server never had the whole request, so the mechanism cannot have run."""


class Reply(NamedTuple):
    status: int
    retry_after: str | None
    body: bytes


class _Kept(NamedTuple):
    connection: http.client.HTTPConnection
    opened_at: float
    used_at: float


class Connections:
    """To one address, with no proxy and no redirect. Threads, forked children and pickled copies never share one."""

    def __init__(self, url: str, timeout: float) -> None:
        self._url, self._timeout = url, timeout
        self._parts = parts = urllib.parse.urlsplit(url)
        self._target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        self._tls: ssl.SSLContext | None = None
        self._idle: dict[int, list[_Kept]] = {}  # by process
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return Connections, (self._url, self._timeout)

    def post(self, body: bytes, headers: Mapping[str, str]) -> Reply:
        """Raises `NotSent`, or what `http.client` does if the request may have arrived."""
        idle, began = self._idle.setdefault(os.getpid(), []), time.monotonic()
        kept = _usable(idle)
        connection = kept.connection if kept else self._open()
        with contextlib.ExitStack() as unless_kept:
            unless_kept.callback(connection.close)
            if not _sent(connection, self._target, body, headers, reused=kept is not None):
                raise NotSent("the connection was closed")
            with connection.getresponse() as response:
                _skip_interim(response, began + self._timeout)
                answer, whole = _read(response, began + self._timeout)
            if whole and connection.sock and not response.will_close:
                idle.append(_Kept(connection, kept.opened_at if kept else began, time.monotonic()))
                unless_kept.pop_all()
        return Reply(response.status, response.getheader("Retry-After"), answer)

    def _open(self) -> http.client.HTTPConnection:
        connection = http.client.HTTPConnection(self._parts.netloc, timeout=self._timeout)
        if self._parts.scheme == "https":
            self._tls = self._tls or ssl._create_default_https_context()  # as urllib does, under PEP 476
            connection = http.client.HTTPSConnection(self._parts.netloc, timeout=self._timeout, context=self._tls)
        try:
            connection.connect()
        except ssl.SSLCertVerificationError:
            self._tls = None  # the authorities on disk may have changed
            raise
        except OSError as error:
            raise NotSent(str(error)) from None
        return connection


def _usable(idle: list[_Kept]) -> _Kept | None:
    with contextlib.suppress(IndexError):
        kept, now = idle.pop(), time.monotonic()
        with getattr(selectors, "PollSelector", selectors.SelectSelector)() as selector:
            selector.register(kept.connection.sock, selectors.EVENT_READ)
            if not selector.select(0) and now - kept.used_at < _IDLE_SECONDS and now - kept.opened_at < _LIFE_SECONDS:
                return kept
        kept.connection.close()
    return None


def _sent(
    connection: http.client.HTTPConnection, target: str, body: bytes, headers: Mapping[str, str], *, reused: bool
) -> bool:
    """False only if the server surely closed the connection before it had read the request."""
    try:
        connection.request("POST", target, body, dict(headers))
    except (ConnectionError, ssl.SSLEOFError):
        return False
    sock = connection.sock
    if hasattr(socket, "TCP_QUICKACK"):  # or a server that writes its headers first waits 40 ms to write the rest
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
    if not reused or socket.socket.recv(sock, 1, socket.MSG_PEEK):
        return True
    # A server that read the request and then died only closes. One that closed first also resets what comes after.
    time.sleep(_RESET_SECONDS)
    return bool(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) != errno.EPIPE)


def _skip_interim(response: http.client.HTTPResponse, deadline: float) -> None:
    """`http.client` takes a 102 or a 103 for the answer, which would leave the real one for the next call."""
    while response.status < 200:
        if time.monotonic() > deadline:
            raise TimeoutError("timed out")
        response.headers = None  # type: ignore[assignment]
        response.begin()


def _read(response: http.client.HTTPResponse, deadline: float) -> tuple[bytes, bool]:
    """The body, and whether that is all of it. The status of an error stands, whatever becomes of its body."""
    body, failed = bytearray(), response.status >= 300
    with contextlib.suppress(*(OSError, http.client.HTTPException, Unavailable) if failed else ()):
        while chunk := response.read1(65536):
            body += chunk
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            if len(body) > (_ERROR_BYTES if failed else wire.MAX_ANSWER_BYTES):
                raise Unavailable(f"the endpoint's answer is over {wire.MAX_ANSWER_BYTES:,} bytes")
        if response.length:
            raise http.client.IncompleteRead(b"", response.length)
        return bytes(body), True
    return bytes(body), False


def _close_all(idle: dict[int, list[_Kept]]) -> None:
    for kept in [kept for each in list(idle.values()) for kept in each]:
        kept.connection.close()
