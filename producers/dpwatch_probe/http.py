"""A mechanism behind an HTTP endpoint."""

import http.client
import json
import time
import urllib.error
import urllib.parse
import urllib.request
from typing import Any

from dpwatch_probe.sampler import Unavailable

_MAX_BODY_BYTES = 16 * 1024 * 1024
# These come from proxies and rate limiters, and say nothing about the mechanism.
_TRANSPORT_STATUSES = frozenset({401, 403, 404, 405, 407, 408, 429, 502, 503, 504})


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        """Probe inputs go to the configured address and nowhere else."""


class HttpMechanism:
    """POSTs the input as JSON and returns the JSON answer.

    A refusal by the mechanism, such as status 422 or 500, is the output `{"$error": "HTTP422"}`.
    Whatever keeps the call from reaching it, or its answer from arriving in `timeout` seconds, raises `Unavailable`.
    """

    def __init__(self, url: str, *, timeout: float = 10.0) -> None:
        parts = urllib.parse.urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("the address must start with http:// or https:// and name a host")
        self._url = url
        self._timeout = timeout
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.ProxyHandler({}))

    def __call__(self, data: Any) -> Any:
        try:
            request = urllib.request.Request(self._url, json.dumps(data).encode(), {"Content-Type": "application/json"})
            deadline = time.monotonic() + self._timeout
            with self._opener.open(request, timeout=self._timeout) as response:
                return json.loads(_read(response, deadline))
        except urllib.error.HTTPError as error:
            error.close()
            if error.code < 400 or error.code in _TRANSPORT_STATUSES:
                raise Unavailable(f"the endpoint answered with status {error.code}") from None
            raise type(f"HTTP{error.code}", (Exception,), {})() from None
        except (OSError, http.client.HTTPException) as error:
            raise Unavailable(f"the endpoint could not be reached: {error}") from None
        except (TypeError, ValueError) as error:
            raise Unavailable(f"the input or the endpoint's answer is not JSON ({type(error).__name__})") from None


def _read(response: http.client.HTTPResponse, deadline: float) -> bytes:
    body = bytearray()
    while chunk := response.read1(65536):
        body += chunk
        if time.monotonic() > deadline:
            raise TimeoutError("timed out")
        if len(body) > _MAX_BODY_BYTES:
            raise Unavailable(f"the endpoint's answer is over {_MAX_BODY_BYTES:,} bytes")
    if response.length:
        raise http.client.IncompleteRead(b"", response.length)
    return bytes(body)
