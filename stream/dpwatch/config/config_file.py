"""Reads a config file."""

import dataclasses
import re
import tomllib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from dpwatch.config.claims import KINDS
from dpwatch.config.keys import BadKey, check_keys
from dpwatch.config.schema import KEYS, MonitorConfig, monitor_config, with_defaults
from dpwatch.errors import DpwatchError
from dpwatch.files.loading import naming
from dpwatch.files.opening import decoded, opened
from dpwatch.names import label

MAX_CONFIG_BYTES = 32 * 1024 * 1024
MAX_NAME_CHARS = 16_384


@dataclasses.dataclass(frozen=True)
class Config:
    """A checked config file."""

    path: Path
    monitors: dict[str, MonitorConfig]

    def find(self, name: str) -> MonitorConfig:
        """A monitor by its name, or by the shortened form that alerts show."""
        return self.monitors[_named(self.path, name, self.monitors)]

    def only(self, names: Sequence[str] | None) -> "Config":
        """The named monitors, or all of them if none is named."""
        return Config(self.path, {monitor.name: monitor for monitor in map(self.find, names)}) if names else self


def load(path: Path, only: Sequence[str] | None = None) -> Config:
    """Raises `DpwatchError`, naming the file, the place and the cause. Imports nothing.

    With `only`, just the monitors of those names are read, so a fault in another does not matter.
    """
    try:
        document = _parse(path)
        check_keys(document, ("monitors", "defaults"))
        defaults = _table(document.get("defaults", {}), "defaults")
        check_keys(defaults, KEYS, within="defaults.")
        tables = _table(document.get("monitors", {}), "monitors")
        if only and tables:
            tables = {name: tables[name] for name in (_named(path, wanted, tables) for wanted in only)}
        monitors = {name: _monitor(path, name, table, defaults) for name, table in tables.items()}
    except BadKey as error:
        raise DpwatchError(f"{path}: {error}") from None
    except RecursionError:
        raise DpwatchError(f"{path}: a value is nested too deeply") from None
    if not monitors:
        raise DpwatchError(
            f"{path}: no monitor is defined; add a [monitors.NAME] table with a claim, such as `epsilon`"
        )
    if len(set(map(label, monitors))) < len(monitors):
        raise DpwatchError(f"{path}: two monitors' names look the same once control characters are spelled out")
    return Config(path, monitors)


def _named(path: Path, wanted: str, names: Collection[str]) -> str:
    for name in names:
        if wanted in (name, label(name)):
            return name
    known = ", ".join(map(label, list(names)[:10]))
    raise DpwatchError(f"{path}: there is no monitor '{label(wanted)}'; there is {known}")


def _parse(path: Path) -> dict[str, Any]:
    try:
        with naming(path), opened(path) as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
            if data.startswith(b'{"'):
                raise DpwatchError("this is JSON; the first argument is the config, in TOML")
            if len(data) > MAX_CONFIG_BYTES:
                raise DpwatchError(f"the file is over the limit of {MAX_CONFIG_BYTES:,} bytes")
            if "\0" in (text := decoded(data)):
                raise DpwatchError("this is not UTF-8; save the file as UTF-8")
        return tomllib.loads(re.sub("\r+\n?", "\n", text))
    except ValueError as error:
        raise DpwatchError(f"{path}: not valid TOML: {str(error)[-300:]}") from None


def _monitor(path: Path, name: str, table: Any, defaults: dict[str, Any]) -> MonitorConfig:
    place = f"monitors.{label(name)}"
    if not 0 < len(name) <= MAX_NAME_CHARS:
        raise BadKey(place, f"a name has from 1 to {MAX_NAME_CHARS:,} characters")
    table = _table(table, place)
    try:
        return monitor_config(name, with_defaults(table, defaults), f"{path}: {place}", path.parent)
    except BadKey as error:
        top = re.split(r"[.\[]", error.key)[0]
        if isinstance(table.get(error.key), dict) and set(KINDS) & set(table[error.key]):
            raise BadKey(place, f'put a name with a dot in quotes: [monitors."{label(name)}.{error.key}"]') from None
        if top in defaults and top not in table:
            raise BadKey(f"defaults.{error.key}", f"{error.cause}, for monitor '{label(name)}'") from None
        raise BadKey(f"{place}.{error.key}" if error.key else place, error.cause) from None


def _table(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise BadKey(place, "expected a table; a monitor starts with a line such as [monitors.checkout-count]")
    return value
