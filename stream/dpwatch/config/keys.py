"""Reads a table of keys into a struct, with errors that name the key."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import msgspec

from dpwatch.errors import DpwatchError
from dpwatch.limits import YEAR as YEAR
from dpwatch.names import label

_Table = TypeVar("_Table", bound=msgspec.Struct)


class BadKey(DpwatchError):
    """A fault in one key of a table. `key` may go deeper, as in `events[2].at`."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(f"{key}: {cause}" if key else cause)
        self.key, self.cause = key, cause


def check_keys(table: Mapping[str, Any], known: Collection[str], within: str = "") -> None:
    """Refuse an unknown key, naming the nearest known one."""
    for key in table:
        if key not in known:
            [nearest] = difflib.get_close_matches(key.lower()[:100], known, n=1, cutoff=0)
            raise BadKey(within + label(key), f"unknown key; the nearest known one is `{nearest}`")


def part(table: Mapping[str, Any], kind: type[_Table]) -> _Table:
    """Those keys of a monitor's table that `kind` has."""
    return convert({key: value for key, value in table.items() if key in kind.__struct_encode_fields__}, kind, "")


def convert(table: Any, kind: type[_Table], key: str) -> _Table:
    """Numbers and booleans in quotes are read as what they spell."""
    if not isinstance(table, Mapping):
        raise BadKey(key, "expected a table, such as { key = value }")
    check_keys(table, kind.__struct_encode_fields__, f"{key}." if key else "")
    try:
        return msgspec.convert({name: _trimmed(name, value) for name, value in table.items()}, kind, strict=False)
    except msgspec.ValidationError as error:
        cause, _, inner = str(error).partition(" - at `$.")
        inner = inner.removesuffix("`")
        cause = cause.replace("Object missing required field", "missing key").replace(" | null", "")
        if inner in table:
            cause = f"{cause[0].lower()}{cause[1:]}{_choices(kind, inner)} (found {label(repr(table[inner]))})"
        raise BadKey(".".join(filter(None, (key, inner))), cause[:400]) from None


def _trimmed(name: str, value: Any) -> Any:
    return value.strip() if isinstance(value, str) and name not in ("x", "x_prime", "equals", "name") else value


def _choices(kind: type[msgspec.Struct], key: str) -> str:
    [field] = [field for field in msgspec.structs.fields(kind) if field.encode_name == key]
    words = re.findall(r"'(\w+)'", str(field.type)) if "Literal" in str(field.type) else []
    return f"; choose from {', '.join(words)}" if words else ""


def check_distinct(key: str, names: list[str]) -> None:
    for index, name in enumerate(names):
        if name in names[:index]:
            raise BadKey(f"{key}[{index}]", f"'{name}' is listed twice")
