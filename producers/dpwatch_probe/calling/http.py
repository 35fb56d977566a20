"""A mechanism behind an HTTP endpoint."""

import http.client
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Mapping
from typing import Any

from dpwatch_probe.calling import wire
from dpwatch_probe.calling.sampler import Unavailable

# These come from proxies and rate limiters, and say nothing about the mechanism.
_TRANSPORT_STATUSES = frozenset({401, 403, 404, 405, 407, 408, 429, 502, 503, 504})
_HEADER_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")
_CREDENTIAL_NAME = re.compile("auth|key|token|secret|cookie|password", re.I)
_CREDENTIAL = re.compile(r"(?=\S*[A-Za-z])[-\w.~+/=]{8,}")  # shorter or numeric ones could be part of a real answer


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        """Probe inputs go to the configured address and nowhere else."""


class HttpMechanism:
    """POSTs the input as JSON and returns the JSON answer.

    A refusal by the mechanism, such as status 422 or 500, is the output `{"$error": "HTTP422"}`.
    Whatever keeps the call from reaching it, or its answer from arriving in `timeout` seconds, raises `Unavailable`.
    A value in `headers` may name an environment variable as `${NAME}`. No error quotes one, and a credential that
    the endpoint echoes is masked.
    """

    def __init__(self, url: str, *, timeout: float = 10.0, headers: Mapping[str, str] | None = None) -> None:
        parts = urllib.parse.urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("the address must start with http:// or https:// and name a host")
        if "@" in parts.netloc:
            raise ValueError("a password in the address is not sent; put it in `headers`")
        given = headers or {}
        filled = {name: _filled(name, value) for name, value in given.items()}
        self._url = url
        self._timeout = timeout
        self._headers = {"Content-Type": "application/json", **filled}
        self._credentials = [
            word.encode()
            for name, value in filled.items()
            if value != given[name] or _CREDENTIAL_NAME.search(name)
            for word in _CREDENTIAL.findall(value)
        ]
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.ProxyHandler({}))

    def __call__(self, data: Any) -> Any:
        try:
            request = urllib.request.Request(self._url, wire.request(data), self._headers)
            deadline = time.monotonic() + self._timeout
            with self._opener.open(request, timeout=self._timeout) as response:
                body = _read(response, deadline)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code < 400 or error.code in _TRANSPORT_STATUSES:
                hint = "; check `headers`" if error.code in (401, 403) else ""
                raise Unavailable(f"the endpoint answered with status {error.code}{hint}") from None
            raise wire.refusal(f"HTTP{error.code}") from None
        except OSError as error:
            raise Unavailable(f"the endpoint could not be reached: {error}") from None
        except (http.client.HTTPException, ValueError) as error:  # their text may quote the address or the request
            raise Unavailable(f"the endpoint could not be reached: {type(error).__name__}") from None
        for credential in self._credentials:
            body = body.replace(credential, b"***")
        return wire.answer(body)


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


def _read(response: http.client.HTTPResponse, deadline: float) -> bytes:
    body = bytearray()
    while chunk := response.read1(65536):
        body += chunk
        if time.monotonic() > deadline:
            raise TimeoutError("timed out")
        if len(body) > wire.MAX_ANSWER_BYTES:
            raise Unavailable(f"the endpoint's answer is over {wire.MAX_ANSWER_BYTES:,} bytes")
    if response.length:
        raise http.client.IncompleteRead(b"", response.length)
    return bytes(body)
