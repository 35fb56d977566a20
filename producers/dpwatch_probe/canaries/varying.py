"""Times, addresses and sessions differ from row to row. Were a canary's rows all alike, DISTINCT would merge them."""

import datetime
import ipaddress
import re
from typing import Any

_CLOCK = re.compile(r"(.*?(?:^|[ T]))(\d\d?):(\d\d)(?::(\d\d))?(.*)", re.ASCII)
_HEX_TAIL = re.compile(r"(.*-)([0-9a-fA-F]{12})")  # of a UUID
_NAMES_A_ROW = re.compile(r"(.*_)?(session(_?(id|key))?|(visit|request|event|trace|row)_?id|uuid|ip|ip_?addr(ess)?)")
_NAMES_A_TIME = re.compile(r"(.*_)?(time|timestamp|ts|at|epoch)(_?[mun]?s)?")
_EPOCH = 10**9  # a time in seconds is larger, and a duration is not
_DAY = 86_400


def varies(name: str, cell: Any) -> bool:
    """Whether a column with this first cell says when, or from where, a row came."""
    if isinstance(cell, datetime.datetime | datetime.time):
        return True
    if isinstance(cell, str):
        return bool(_CLOCK.fullmatch(cell) or _address(cell) or _NAMES_A_ROW.fullmatch(name.lower()))
    if type(cell) in (int, float):
        return bool(_NAMES_A_ROW.fullmatch(name.lower()) or (cell > _EPOCH and _NAMES_A_TIME.fullmatch(name.lower())))
    return False


def varied(cell: Any, nth: int) -> Any:
    """A cell like this one, which is itself the 0th. A time keeps its day and its spelling."""
    if not nth:
        return cell
    if isinstance(cell, datetime.datetime | datetime.time):
        hour, minute, second = _later(cell.hour, cell.minute, cell.second, nth)
        return cell.replace(hour=hour, minute=minute, second=second)
    if not isinstance(cell, str):
        return cell + nth
    if address := _address(cell):
        return str(type(address)(int(address) ^ nth))
    if clock := _CLOCK.fullmatch(cell):
        day, hours, minutes, seconds, rest = clock.groups()
        parts = _later(int(hours), int(minutes), int(seconds or 0), nth if seconds else 60 * nth)
        return day + ":".join(f"{part:02}" for part in parts[: 3 if seconds else 2]) + rest
    if uuid := _HEX_TAIL.fullmatch(cell):
        return f"{uuid[1]}{int(uuid[2], 16) ^ nth:012x}"
    return f"{cell}{nth}"


def _later(hour: int, minute: int, second: int, seconds: int) -> tuple[int, int, int]:
    minutes, second = divmod((3600 * hour + 60 * minute + second + seconds) % _DAY, 60)
    return *divmod(minutes, 60), second


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None
