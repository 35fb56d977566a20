"""JSON to and from a mechanism in another process."""

import datetime
import json
from typing import Any

from dpwatch_probe.calling.sampler import Unavailable

MAX_ANSWER_BYTES = 32 * 1024 * 1024  # room for a million numbers


def request(data: Any) -> bytes:
    """An input on one line: an array as lists, and a frame as records."""
    try:
        return json.dumps(data, default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise Unavailable(f"the input cannot be written as JSON ({type(error).__name__})") from None


def answer(raw: bytes) -> Any:
    """What was sent back. It is never quoted in an error, as it may repeat the input."""
    try:
        return json.loads(raw)
    except (ValueError, RecursionError):
        raise Unavailable("the mechanism's answer is not JSON") from None


def refusal(name: str) -> Exception:
    """An exception that becomes the output `{"$error": name}`."""
    return type(name, (Exception,), {})()  # type: ignore[no-any-return]


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if hasattr(value, "to_dicts"):
        return value.to_dicts()
    if hasattr(value, "columns"):
        return value.to_dict("records")
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(type(value).__name__)
