"""The keys that say how a mechanism is called."""

from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from dpwatch.config.keys import YEAR, BadKey, part

DISPLACES: dict[str, tuple[str, ...]] = {
    "mechanism": ("command",),
    "command": ("mechanism", "options", "vectorised"),
}
"""For a monitor's own key, the keys that it does not inherit from the defaults."""


class Calling(msgspec.Struct, kw_only=True, frozen=True):
    mechanism: str | None = None
    command: Annotated[list[str], Meta(min_length=1)] | None = None
    folder: str | None = None
    options: dict[str, Any] = {}
    headers: dict[str, str] = {}
    vectorised: bool = False
    timeout: Annotated[float, Meta(gt=0, le=YEAR)] = 10.0

    @property
    def callable(self) -> bool:
        """Whether there is anything to call."""
        return bool(self.mechanism or self.command)

    @property
    def target(self) -> str:
        """What is called, without the arguments or the parts of an address that may hold a secret."""
        if self.command:
            return self.command[0]
        scheme, address, rest = (self.mechanism or "").partition("://")
        return scheme + address + rest.partition("?")[0].rpartition("@")[2]


def calling_of(table: Mapping[str, Any]) -> Calling:
    """Raises `BadKey`. Its text never quotes a header or an argument."""
    headers, command = table.get("headers", {}), table.get("command", [])
    if not isinstance(headers, Mapping) or not all(isinstance(value, str) for value in headers.values()):
        raise BadKey("headers", 'expected a table of texts, such as { Authorization = "Bearer ${TOKEN}" }')
    if not isinstance(command, list | tuple) or not all(isinstance(argument, str) for argument in command):
        raise BadKey("command", 'expected a list of texts, such as ["node", "count.js"]; no shell is used')
    calling = part(table, Calling)
    if calling.command and (calling.mechanism or calling.options or calling.vectorised):
        raise BadKey("command", "it stands in place of `mechanism`, and takes neither `options` nor `vectorised`")
    return calling
