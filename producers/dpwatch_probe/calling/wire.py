"""JSON to and from a mechanism in another process."""

import datetime
import json
import secrets
from collections.abc import Mapping
from typing import Any

from dpwatch_probe import frames
from dpwatch_probe.calling.sampler import Unavailable

MAX_ANSWER_BYTES = 32 * 1024 * 1024  # room for a million numbers
_PLACEHOLDER = "{input}"
_QUOTED_CHARACTERS = 500


class BadReply(Unavailable):
    """`reply` may repeat the input. So it is kept out of the message, which is logged, and shown only in a terminal."""

    def __init__(self, message: str, reply: bytes = b"") -> None:
        super().__init__(message)
        self.reply = _quoted(reply)


class Body:
    """What is sent for an input: the input alone, or a template with the input in place of each value "{input}".

    The template is made of dicts and lists, or is their JSON as text. Raises `ValueError` if it cannot be used.
    """

    def __init__(self, template: Any = None) -> None:
        marker = secrets.token_hex(16)
        try:
            if isinstance(template, str | bytes) and template != _PLACEHOLDER:
                template = json.loads(template)
            text = json.dumps(_marked(_PLACEHOLDER if template is None else template, marker), default=_plain)
        except (TypeError, ValueError, RecursionError):  # their text may quote a secret
            raise ValueError('`body` is not JSON; write it like {"values": "{input}"}, with the quotes') from None
        self._pieces = text.encode().split(f'"{marker}"'.encode())
        if len(self._pieces) == 1:
            raise ValueError('`body` has no place for the input: one of its values must be exactly "{input}"')

    def holding(self, data: Any) -> bytes:
        return request(data).join(self._pieces)


def request(data: Any) -> bytes:
    """An input on one line: an array as lists, and a frame as records."""
    try:
        return json.dumps(data, default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise Unavailable(f"the input cannot be written as JSON ({type(error).__name__})") from None


def answer(raw: bytes) -> Any:
    """What was sent back."""
    try:
        return json.loads(raw)
    except (ValueError, RecursionError):
        raise BadReply("the mechanism's answer is not JSON", raw) from None


def refusal(name: str, reply: bytes = b"") -> Exception:
    """An exception that becomes the output `{"$error": name}`. Like any other's, its message is never published."""
    return type(name, (Exception,), {})(_quoted(reply))  # type: ignore[no-any-return]


def _quoted(reply: bytes) -> str:
    """The start of a reply, on one line that is safe to print."""
    text = " ".join(reply[: 8 * _QUOTED_CHARACTERS].decode(errors="replace").split())
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text[:_QUOTED_CHARACTERS])
    return shown + "…" * (len(text) > _QUOTED_CHARACTERS)


def _marked(template: Any, marker: str) -> Any:
    if isinstance(template, Mapping):
        return {key: _marked(value, marker) for key, value in template.items()}
    if isinstance(template, list | tuple):
        return [_marked(value, marker) for value in template]
    return marker if isinstance(template, str) and template == _PLACEHOLDER else template


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if frames.is_frame(value):
        return frames.records(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(type(value).__name__)
