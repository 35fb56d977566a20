"""The keys that say how a mechanism is called."""

from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from dpwatch.config.keys import YEAR, BadKey, part
from dpwatch_probe.calling.wire import Body

DISPLACES: dict[str, tuple[str, ...]] = {
    "mechanism": ("command", "job"),
    "command": ("mechanism", "job", "options", "vectorised"),
    "job": ("mechanism", "command", "options", "vectorised", "body"),
}
"""For a monitor's own key, the keys that it does not inherit from the defaults."""

_JOB_TIMEOUT = 3600.0


class Calling(msgspec.Struct, kw_only=True, frozen=True):
    mechanism: str | None = None
    command: Annotated[list[str], Meta(min_length=1)] | None = None
    job: Annotated[list[str], Meta(min_length=1)] | None = None
    folder: str | None = None
    options: dict[str, Any] = {}
    headers: dict[str, str] = {}
    body: Any = None
    vectorised: bool = False
    timing: bool = False
    timeout: Annotated[float, Meta(gt=0, le=YEAR)] = 10.0

    @property
    def callable(self) -> bool:
        """Whether there is anything to call."""
        return bool(self.mechanism or self.command or self.job)

    @property
    def target(self) -> str:
        """What is called, without the arguments or the parts of an address that may hold a secret."""
        if program := self.command or self.job:
            return program[0]
        scheme, address, rest = (self.mechanism or "").partition("://")
        return scheme + address + rest.partition("?")[0].rpartition("@")[2]


def calling_of(table: Mapping[str, Any]) -> Calling:
    """Raises `BadKey`. Its text never quotes a header or an argument."""
    headers = table.get("headers", {})
    if not isinstance(headers, Mapping) or not all(isinstance(value, str) for value in headers.values()):
        raise BadKey("headers", 'expected a table of texts, such as { Authorization = "Bearer ${TOKEN}" }')
    for key, example in (("command", '"node", "count.js"'), ("job", '"python", "report.py", "{input}", "{output}"')):
        program = table.get(key, [])
        if not isinstance(program, list | tuple) or not all(isinstance(argument, str) for argument in program):
            raise BadKey(key, f"expected a list of texts, such as [{example}]; no shell is used")
    calling = part(table, Calling)
    if calling.command and (calling.mechanism or calling.options or calling.vectorised):
        raise BadKey("command", "it stands in place of `mechanism`, and takes neither `options` nor `vectorised`")
    if calling.job and (calling.mechanism or calling.command or calling.options or calling.vectorised):
        raise BadKey("job", "it stands in place of `mechanism` or `command`, and takes no `options` or `vectorised`")
    if calling.body is not None:
        _check_body(calling)
    if calling.job and "timeout" not in table:
        return msgspec.structs.replace(calling, timeout=_JOB_TIMEOUT)
    return calling


def _check_body(calling: Calling) -> None:
    if calling.job or "://" not in (calling.mechanism or "://"):
        raise BadKey("body", "it is only for an HTTP endpoint or a `command`")
    try:
        Body(calling.body)
    except ValueError as error:
        raise BadKey("body", str(error).replace("`body`", "it")) from None
