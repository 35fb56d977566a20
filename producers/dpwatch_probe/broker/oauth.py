"""Tokens for SASL OAUTHBEARER: given outright, or fetched with client credentials (RFC 6749, section 4.4)."""

import base64
import http.client
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from typing import Annotated, Any, NamedTuple

import msgspec

from dpwatch_probe.broker.environment import PREFIX, Misconfigured, secret, variable

try:
    from kafka.net.sasl.oauth import AbstractTokenProvider
except ImportError:  # kafka-python 2
    from kafka.sasl.oauth import AbstractTokenProvider

_TIMEOUT_SECONDS = 5
_MAX_ANSWER_BYTES = 1024 * 1024
# Of a token's life. More asks the server less often; less leaves a connection longer before it must log in again.
_USED_SHARE = 0.5


class _Held(NamedTuple):
    token: str
    stale_at: float
    expires_at: float


_fetched: dict[tuple[str, ...], _Held] = {}
"""The latest token, under the settings that it was fetched with."""


class _Answer(msgspec.Struct):
    access_token: Annotated[str, msgspec.Meta(min_length=1)]
    expires_in: float = 60


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the client's secret along."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Asked on every login. It tries once when made, since the client library hides what goes wrong later."""

    def __init__(self) -> None:
        self.extensions()
        self.token()

    def token(self) -> str:
        if given := secret("SASL_OAUTH_TOKEN").strip():
            return given
        grant = variable("SASL_OAUTH_URL"), variable("SASL_USERNAME"), secret("SASL_PASSWORD")
        if not all(grant):
            raise Misconfigured(
                f"OAUTHBEARER needs {PREFIX}SASL_OAUTH_TOKEN or its _FILE, or {PREFIX}SASL_OAUTH_URL with the client's "
                f"id and secret in {PREFIX}SASL_USERNAME and {PREFIX}SASL_PASSWORD"
            )
        settings = (*grant, variable("SASL_OAUTH_SCOPE"))
        held = _fetched.get(settings)
        if held and time.time() < held.stale_at:
            return held.token
        try:
            answer = _fetch(*settings)
        except (Misconfigured, ConnectionError) as error:
            if not held:
                raise
            if time.time() < held.expires_at:
                return held.token
            raise ConnectionError(str(error)) from None  # these settings have worked, so the server is to blame
        _fetched.clear()
        now, life = time.time(), answer.expires_in
        _fetched[settings] = _Held(answer.access_token, now + _USED_SHARE * life, now + life)
        return answer.access_token

    def extensions(self) -> dict[str, str]:
        entries = [entry for entry in variable("SASL_OAUTH_EXTENSIONS").split(",") if entry.strip()]
        matches = [re.fullmatch(r"\s*([A-Za-z]+)\s*=\s*([ -~]+?)\s*", entry) for entry in entries]
        if not all(matches):
            raise Misconfigured(f"{PREFIX}SASL_OAUTH_EXTENSIONS takes name=value, with commas between several")
        return {match[1]: match[2] for match in matches if match}


def _fetch(url: str, client: str, password: str, scope: str) -> _Answer:
    where = f"the token server in {PREFIX}SASL_OAUTH_URL"
    if not re.fullmatch(r"https?://[^\s@/]+(/[!-~]*)?", url):
        raise Misconfigured(f"{PREFIX}SASL_OAUTH_URL must be an https:// or http:// address, with no password in it")
    login = base64.b64encode(":".join(map(urllib.parse.quote_plus, (client, password))).encode()).decode()
    form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
    request = urllib.request.Request(url, urllib.parse.urlencode(form).encode(), {"Authorization": f"Basic {login}"})
    try:
        with urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_SECONDS) as response:
            return msgspec.json.decode(response.read(_MAX_ANSWER_BYTES), type=_Answer, strict=False)
    except urllib.error.HTTPError as error:
        kind = ConnectionError if error.code >= 500 or error.code in (408, 429) else Misconfigured
        raise kind(f"{where} answered client {client!r} with status {error.code}") from None
    except (OSError, http.client.HTTPException) as error:
        raise ConnectionError(f"{where} cannot be reached ({error})") from None
    except ValueError:
        raise Misconfigured(f"{where} did not answer with an access_token") from None
