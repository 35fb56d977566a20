"""A mechanism behind an HTTP endpoint."""

import contextlib
import email.utils
import http.client
import os
import re
import time
import urllib.parse
from collections.abc import Mapping
from typing import Any

from dpwatch_probe.calling import wire
from dpwatch_probe.calling.connection import Connections, NotSent, Reply
from dpwatch_probe.calling.sampler import Unavailable

# These come from proxies and rate limiters, and say nothing about the mechanism.
_TRANSPORT_STATUSES = frozenset({401, 403, 404, 405, 407, 408, 429, 502, 503, 504})
_FIRST_PAUSE_SECONDS = 0.02  # before a retry; it doubles each time
_MOST_UNSENT = 5  # tries to reach the server: they outlast a dropped connection, and soon report one that is down
_LONGEST_RETRY_AFTER = 3600.0  # so that one wrong header cannot stop a probe for good
_HEADER_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")
_CREDENTIAL_NAME = re.compile("auth|key|token|secret|cookie|password", re.I)
_CREDENTIAL = re.compile(r"(?=\S*[A-Za-z])[-\w.~+/=]{8,}")  # shorter or numeric ones could be part of a real answer


class HttpMechanism:
    """POSTs the input as JSON, alone or where the template `body` has "{input}", and returns the JSON answer.

    A refusal by the mechanism, such as status 422 or 500, is the output `{"$error": "HTTP422"}`.
    Whatever keeps the call from reaching it, or its answer from arriving in `timeout` seconds, raises `Unavailable`.
    A call is tried again, within `timeout`, only if it was turned away before the mechanism could run: trying again
    after anything else could favour some outputs over others.
    A value in `headers` may name an environment variable as `${NAME}`. No error quotes one, and a credential that
    the endpoint echoes is masked.
    """

    def __init__(
        self, url: str, *, timeout: float = 10.0, headers: Mapping[str, str] | None = None, body: Any = None
    ) -> None:
        parts = urllib.parse.urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("the address must start with http:// or https:// and name a host")
        if "@" in parts.netloc:
            raise ValueError("a password in the address is not sent; put it in `headers`")
        given = headers or {}
        filled = {name: _filled(name, value) for name, value in given.items()}
        self._body = wire.Body(body)
        self._connections = Connections(url, timeout)
        self._timeout = timeout
        self._not_before = 0.0  # on the wall clock, which a copy on another machine shares
        self._headers = {"Content-Type": "application/json", "User-Agent": "dpwatch-probe"}
        self._headers |= {name.title(): value for name, value in filled.items()}
        self._credentials = [
            word
            for name, value in filled.items()
            if value != given[name] or _CREDENTIAL_NAME.search(name)
            for word in _CREDENTIAL.findall(value)
        ]
        self._in_address = _CREDENTIAL.findall(" ".join(each.partition("=")[2] for each in parts.query.split("&")))

    def __call__(self, data: Any) -> Any:
        try:
            status, _, body = self._post(self._body.holding(data))
        except OSError as error:
            raise Unavailable(f"the endpoint could not be reached: {error}") from None
        except (http.client.HTTPException, ValueError) as error:  # their text may quote the address or the request
            raise Unavailable(f"the endpoint could not be reached: {type(error).__name__}") from None
        body = _masked(body, self._credentials)
        if status < 300:
            return wire.answer(body)
        body = _masked(body, self._in_address)
        if status < 400 or status in _TRANSPORT_STATUSES:
            hint = "; check `headers`" if status in (401, 403) else ""
            raise wire.BadReply(f"the endpoint answered with status {status}{hint}", body)
        raise wire.refusal(f"HTTP{status}", body)

    def _post(self, request: bytes) -> Reply:
        deadline, pause, unsent = time.monotonic() + self._timeout, _FIRST_PAUSE_SECONDS, 0
        while True:
            if (wait := self._not_before - time.time()) > 0:
                if time.monotonic() + wait > deadline:
                    raise Unavailable(f"the endpoint asks for a pause of {wait:.0f} s, which `timeout` does not allow")
                time.sleep(wait)
            out_of_time = time.monotonic() + pause > deadline
            try:
                reply = self._connections.post(request, self._headers)
                if _turned_away(reply):
                    self._not_before = time.time() + _seconds(reply.retry_after or "0")
                if out_of_time or not _turned_away(reply):
                    return reply
            except NotSent:
                unsent += 1
                if unsent == _MOST_UNSENT or time.monotonic() + pause > deadline:
                    raise
            time.sleep(pause)
            pause *= 2


def _turned_away(reply: Reply) -> bool:
    """A bare 503, like a 502 or a 504, may stand for a mechanism that crashed or was slow on this very draw."""
    return reply.status in (408, 429) or (reply.status == 503 and reply.retry_after is not None)


def _seconds(retry_after: str) -> float:
    """The header has a number of seconds, or a date."""
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", retry_after.strip()):
        return min(float(retry_after), _LONGEST_RETRY_AFTER)
    with contextlib.suppress(ValueError, OverflowError):
        if date := email.utils.parsedate_tz(retry_after):
            return min(email.utils.mktime_tz(date) - time.time(), _LONGEST_RETRY_AFTER)
    return 0.0


def _masked(body: bytes, secrets: list[str]) -> bytes:
    for secret in secrets:
        body = body.replace(secret.encode(), b"***")
    return body


def _filled(name: str, value: str) -> str:
    """A header's value with its variables filled in."""
    if not _HEADER_NAME.fullmatch(name):
        raise ValueError("a name in `headers` has a space, a colon or another character that HTTP forbids")
    for variable in _VARIABLE.findall(value):
        if not os.environ.get(variable, "").strip():
            raise ValueError(f"the header {name} needs the environment variable {variable}, which is not set")
    if "${" in _VARIABLE.sub("", value):
        raise ValueError(f"the header {name} has a `${{` that is not of the form ${{NAME}}")
    value = _VARIABLE.sub(lambda found: os.environ[found[1]].strip(), value)  # a secret's file often ends in a newline
    if not (value.isascii() and value.isprintable()):
        raise ValueError(f"the header {name} has a line break, or a character outside ASCII")
    return value
