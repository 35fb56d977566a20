"""Times, chances and long names, as the pages write them."""

import datetime
import decimal

_UNITS = ((86_400, "d"), (3600, "h"), (60, "min"), (1, "s"))


def short(raw: str, length: int) -> str:
    return raw if len(raw) <= length else raw[: length - 1] + "…"


def tag(version: str, length: int = 40) -> str:
    """Shortened in the middle: two images of one service differ only at the end."""
    head = length // 3
    return version if len(version) <= length else f"{version[:head]}…{version[head + 1 - length :]}"


def confidence(alpha: float) -> str:
    """Never rounded up."""
    exact = decimal.Context(prec=330).subtract(100, 100 * decimal.Decimal(f"{alpha:.6g}"))
    return f"{exact:f}".rstrip("0").rstrip(".") + "%"


def moment(time: float | None, now: float | None = None, form: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    """How long before `now`, or without it the date."""
    if time is None:
        return "never"
    if now is not None:
        return f"{duration(now - time)} ago"
    try:
        return datetime.datetime.fromtimestamp(time, datetime.UTC).strftime(form)
    except (OverflowError, ValueError, OSError):
        return "an unknown time"


def duration(seconds: float) -> str:
    size, unit = next((each for each in _UNITS if seconds >= 2 * each[0]), _UNITS[-1])
    return f"{max(seconds, 0) // size:,.0f} {unit}"
