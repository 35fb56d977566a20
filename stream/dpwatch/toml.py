"""Writes values as TOML that reads back with the same types."""

import datetime
import json
import re
from collections.abc import Mapping
from typing import Any

_WIDTH = 116


def entry(key: str, value: Any, none: str | None = None) -> str:
    """A line, or several for a long list. None is written as the text `none`. Raises `TypeError` for other types."""
    return f"{name(key)} = {written(value, none, wrap=True)}"


def name(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else written(key)


def written(value: Any, none: str | None = None, wrap: bool = False) -> str:
    value = none if value is None else value
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{name(str(key))} = {written(item, none)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        items = [written(item, none) for item in value]
        return _wrapped(items) if wrap and sum(len(item) + 2 for item in items) > _WIDTH else f"[{', '.join(items)}]"
    if isinstance(value, bool | str):
        text = json.dumps(value, ensure_ascii=False)
        return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in text)
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    raise TypeError(f"TOML cannot hold a {type(value).__name__}")


def _wrapped(items: list[str]) -> str:
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1]) + len(item) > _WIDTH - 2:
            lines.append("")
        lines[-1] += f" {item},"
    return "[\n" + "".join(f"   {line}\n" for line in lines) + "]"
