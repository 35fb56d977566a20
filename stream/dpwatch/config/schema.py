"""The keys of a monitor's table, and the checks between them. docs/config.md is the reference."""

import dataclasses
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from dpwatch.config import calling, canaries, claims, inputs
from dpwatch.config.calling import Calling
from dpwatch.config.inputs import Inputs
from dpwatch.config.keys import YEAR, BadKey, check_distinct, check_keys, convert, part
from dpwatch.limits import MAX_EVENTS, MAX_SAMPLES
from dpwatch.outputs.events import Event
from dpwatch.rules import DetectorName, Rules
from dpwatch_probe.calling.sampler import Pair
from dpwatch_probe.canaries.design import CanaryKeys
from dpwatch_probe.reading.results import to_output

_PAPER_HORIZON = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class MonitorConfig:
    """A checked monitor. `source` says where it was written, for messages."""

    name: str
    source: str
    rules: Rules
    inputs: Inputs
    calling: Calling
    version: str | None
    interval: float
    table: Mapping[str, Any] = dataclasses.field(compare=False, repr=False)
    """The keys as they were written, with the defaults."""
    canaries: CanaryKeys | None = None

    @property
    def pairs(self) -> tuple[Pair, ...]:
        return self.inputs.pairs


class _Keys(msgspec.Struct, kw_only=True):
    version: str | int | None = None
    samples: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)] = 750
    interval: Annotated[float, Meta(ge=0, le=YEAR)] = 60.0
    events: Annotated[list[Any], Meta(max_length=MAX_EVENTS)] = []
    discover: bool | None = None
    float_bits: bool | None = None
    both_directions: bool = True
    detector: DetectorName = "betting"
    alpha: Annotated[float, Meta(ge=1e-12, lt=1)] = 0.05
    horizon: Annotated[int, Meta(ge=1, le=10**12)] | None = None
    beta: Annotated[float, Meta(ge=0, lt=0.5)] = 0.25
    ignore: Annotated[list[Any], Meta(max_length=MAX_EVENTS)] = []
    canaries: Any = None
    parts: Any = None


KEYS = tuple(
    key for kind in (claims.ClaimKeys, inputs.InputKeys, Calling, _Keys) for key in kind.__struct_encode_fields__
)


def with_defaults(table: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A monitor that states something one way does not inherit another way from the defaults."""
    displaced = {**inputs.DISPLACES, **calling.DISPLACES, **canaries.DISPLACES}
    dropped = {key for own in table for key in displaced.get(own, ())}
    dropped.update(claims.displaced(table, defaults))
    return {key: value for key, value in defaults.items() if key not in dropped} | dict(table)


def monitor_config(name: str, table: Mapping[str, Any], source: str = "", folder: Path = Path()) -> MonitorConfig:
    """Check one monitor's keys. Raises `BadKey`."""
    if isinstance(table.get("version"), float):
        raise BadKey("version", "put it in quotes: as a number, 2.10 and 2.1 would be the same version")
    check_keys(table, KEYS)
    claim, planted = claims.claim_of(table), canaries.canaries_of(table)
    own = canaries.without_inputs(table) if planted else table
    keys, given = part(own, _Keys), inputs.inputs_of(own, folder)
    if planted:
        given = dataclasses.replace(given, keys=part(table, inputs.InputKeys))
    events = tuple(_event(entry, f"events[{index}]") for index, entry in enumerate(keys.events))
    check_distinct("events", [event.title for event in events])
    discover = not events if keys.discover is None else keys.discover
    if keys.detector != "betting" and (discover or not events):
        raise BadKey("detector", f'"{keys.detector}" needs declared `events` and cannot `discover` any')
    if not events and not discover:
        raise BadKey("discover", "with no `events` and no discovery there is nothing to watch")
    if keys.float_bits and not discover:
        raise BadKey("float_bits", "only discovery looks at float bits; add `discover = true`")
    if (parts := claims.parts_of(table)) and keys.detector != "betting":
        raise BadKey("parts", f'they need the "betting" detector, not "{keys.detector}"')
    year = math.ceil(YEAR / max(keys.interval, 0.001))
    rules = Rules(
        claim=claim,
        parts=parts,
        samples=keys.samples,
        events=events,
        discover=discover,
        float_bits=bool(keys.float_bits),
        bits_apart=keys.float_bits is None,
        both_directions=keys.both_directions,
        detector=keys.detector,
        alpha=keys.alpha,
        horizon=keys.horizon or (year if keys.detector == "betting" else _PAPER_HORIZON),
        yearly=keys.horizon is None and keys.detector == "betting",
        beta=keys.beta,
        ignore=tuple(_ignored(entry, f"ignore[{index}]") for index, entry in enumerate(keys.ignore)),
        pairs=given.names,
        canaries=planted is not None,
        independent=planted is not None and planted.independent,
    )
    return MonitorConfig(
        name=name,
        source=source,
        rules=rules,
        inputs=given,
        calling=calling.calling_of(table),
        version=None if keys.version is None else str(keys.version),
        interval=keys.interval,
        table=table,
        canaries=planted,
    )


def _steps(at: Any) -> list[Any]:
    steps = at if isinstance(at, list | tuple) else [at]
    return [int(step) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", str(step)) else step for step in steps]


def _ignored(entry: Any, key: str) -> tuple[int | str, ...]:
    steps = _steps(entry)
    if not steps or any(type(step) not in (int, str) for step in steps):
        raise BadKey(key, 'expected a key, an index, or a list of them such as ["meta", "took"]')
    return tuple(steps)


def _event(entry: Any, key: str) -> Event:
    if isinstance(entry, Mapping):
        entry = dict(entry)
        if "at" in entry:
            entry["at"] = _steps(entry["at"])
        entry |= {test: _as_output(entry[test]) for test in ("equals", "one_of") if test in entry}
        if entry.get("raises") in ("true", "false"):
            entry["raises"] = entry["raises"] == "true"
    return convert(entry, Event, key)


def _as_output(value: Any) -> Any:
    """Tables are already written as in a batch, tags and all."""
    if isinstance(value, Mapping):
        return {str(key): _as_output(item) for key, item in value.items()}
    return [_as_output(item) for item in value] if isinstance(value, list | tuple) else to_output(value)
