"""The key `canaries`, which makes a monitor judge the releases of a job and not the calls of a mechanism."""

from collections.abc import Mapping
from typing import Any

from dpwatch.config.domains import declared
from dpwatch.config.inputs import InputKeys
from dpwatch.config.keys import BadKey, convert, part
from dpwatch_probe.canaries.design import CanaryKeys

DAY = 86_400.0
"""The `interval` of a monitor with canaries, unless it gives one."""

_PAIR_KEYS = ("x_prime", "pairs", "sensitivity")
_CALL_KEYS = ("samples", "events", "discover", "float_bits", "detector", "beta", "ignore", "vectorised", "timing")
DISPLACES = {"canaries": (*_PAIR_KEYS, *_CALL_KEYS, "valid", "both_directions", "interval")}
"""What a monitor with canaries does not inherit from the defaults."""


def canaries_of(table: Mapping[str, Any]) -> CanaryKeys | None:
    """None for a monitor without canaries. Raises `BadKey`."""
    if table.get("canaries") is None:
        return None
    canaries, inputs = convert(table["canaries"], CanaryKeys, "canaries"), part(table, InputKeys)
    for key in (*_PAIR_KEYS, *_CALL_KEYS):
        if table.get(key):
            raise BadKey(key, "it is for a mechanism that is called on pairs, and this monitor has `canaries`")
    if table.get("both_directions", True) not in (True, "true"):
        raise BadKey("both_directions", "canaries test a claim in both directions at once")
    if canaries.over and (canaries.group or canaries.output):
        raise BadKey("canaries.over", "it rehearses the job on made-up rows alone, with no `group` or `output`")
    if canaries.people and not (canaries.over and inputs.unit is not None):
        raise BadKey("canaries.people", "a table of people needs `over`, and the `unit` that the job joins it on")
    if (canaries.group or canaries.over) and inputs.neighbours not in ("add_remove", "replace"):
        raise BadKey("neighbours", 'a canary is a person, so say "add_remove" or "replace"')
    if inputs.unit is None and (canaries.groups, canaries.rows) != (1, 1):
        raise BadKey("unit", "a canary with several `groups` or `rows` needs the column that says whose a row is")
    if inputs.domain is not None:
        declared(inputs.domain)
    return canaries


def without_inputs(table: Mapping[str, Any]) -> dict[str, Any]:
    """Canaries take the place of pairs, so the keys that describe the job's input make none."""
    return {"interval": DAY} | {key: table[key] for key in table if key not in InputKeys.__struct_encode_fields__}
