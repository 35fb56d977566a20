"""Migrates state formats 2 and 3, as plain MessagePack values, to format 4.

The learner starts again. What was won on the features that it had made joins the cash, which keeps the guarantee.
A field that format 4 only adds has a default, and needs nothing here.
"""

from typing import Any, TypeAlias

import msgspec
import numpy as np

from dpwatch.evidence.bets import DECLARED
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.history import Deploy
from dpwatch.monitoring.incident import Incident
from dpwatch.outputs.messages import in_seconds
from dpwatch.stores.packed import pack, unpack

_Record: TypeAlias = dict[str, Any]


def migrated(state: _Record) -> _Record:
    repeats, releases = state["repeats"], state.get("releases")
    producers = {
        name: {"time": in_seconds(time), "edges": edges} for name, (time, edges) in repeats["producers"].items()
    }
    return state | {
        "pairs": {name: _pair(pair) for name, pair in state["pairs"].items()},
        "repeats": repeats | {"producers": producers, "forgotten_until": _time(repeats["forgotten_until"])},
        "incidents": [_incident(state)] if state["alarm"] else [],
        "releases": releases and _releases(releases),
    }


def _incident(state: _Record) -> _Record:
    """Old state kept no rollbacks, so a standing alarm covers everything up to the latest window."""
    alarm = msgspec.convert(state["alarm"] | {"claim_keys": state["alarm"]["claim"]}, Alarm)
    deploys = msgspec.convert(state["history"]["deploys"], list[Deploy])
    seen = [each["seen_at"] for each in [*state["pairs"].values(), state.get("releases")] if each]
    restart = state.get("windows_at_restart", 0)
    started = restart + 1 if restart < alarm.window else 1, None
    latest = state["windows"], _time(max(filter(None, seen), default=None))
    incident: _Record = msgspec.to_builtins(Incident.opened(alarm, deploys, started, latest))
    return incident


def _releases(old: _Record) -> _Record:
    accounts = {key: _named(each, "wealth", "rungs", "lean") for key, each in old["accounts"].items()}
    return old | {"ledger": {"accounts": accounts}, "allowance": old}


def _pair(old: _Record) -> _Record:
    versions = {name: each | {"own": each["own"] and _evidence(each["own"])} for name, each in old["versions"].items()}
    return old | {
        "evidence": {"pooled": _evidence(old["pooled"]), "versions": versions, "windows": old["windows_since_restart"]},
        "allowance": old | {"clock": _time(old["clock"])},
        "seen_at": in_seconds(old["seen_at"]),
        "reused_noise": {"marks": old.get("noise_marks", (b"", b"")), "evidence": old.get("noise_evidence", {})},
    }


def _evidence(old: _Record) -> _Record:
    kept = [each for each in old["features"] if each["feature"]["type"] == "read"]
    accounts = {each["serial"]: _accounts(each["accounts"], each.get("standing")) for each in kept}
    dropped = [each["accounts"] for each in old["features"] if each["serial"] not in accounts]
    return old | {
        "discovery": {"features": kept, "recent": old["recent"], "serial": old["serial"]},
        "accounts": accounts | {DECLARED: _accounts(old["on_declared"], old.get("standing_on_declared"))},
        "cash": old["cash"] + sum(float(_wealth(families).sum()) for families in dropped),
        "bound": {"wealth": old["bound"]},
    }


def _accounts(families: _Record, standing: _Record | None) -> _Record:
    return {"wealth": pack(_wealth(families)), **(standing or {})}


def _wealth(families: _Record) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(unpack(families[name]).ravel("F") for name in sorted(families))])


def _named(values: list[Any], *names: str) -> _Record:
    return dict(zip(names, values, strict=True))


def _time(time: float | None) -> float | None:
    return time and in_seconds(time)
