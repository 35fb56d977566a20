"""Migrates state format 1, as plain MessagePack values, to format 2. Every account keeps its wealth."""

from typing import Any, TypeAlias

from dpwatch.stores.packed import unpack

_Record: TypeAlias = dict[str, Any]
_BINS = {"ranges": "quantiles", "choices": "values"}


def migrated(state: _Record) -> _Record:
    alarm = state["alarm"]
    if alarm:
        claim = {"epsilon": alarm["epsilon"], "delta": alarm["delta"]}
        alarm |= {"claim": claim, "histogram": alarm["exhibit"], "notes": []}
    return state | {
        "pairs": {name: _pair(track) for name, track in state["tracks"].items()},
        "histogram": state["exhibit"],
        "lower_bound": state["epsilon_lower"],
    }


def _pair(track: _Record) -> _Record:
    lanes = track["lanes"]
    pooled = lanes["pooled"]
    tallies = [view["tally"] for view in pooled["scout"]["views"]] + [pooled["tally"]]
    samples = max(unpack(tally["n"])[0] for tally in tallies)  # the shortest memory holds one window
    taught = not unpack(pooled["tally"]["n"]).any()
    return track | {
        "pooled": _evidence(pooled),
        "versions": {
            name: version | {"own": version["lane"] and _evidence(version["lane"])}
            for name, version in lanes["versions"].items()
        },
        "windows_since_restart": lanes["windows"],
        "drained": 0.0,
        "behind": 0,
        "tested": int(samples * max(0, lanes["windows"] - taught)),
        **dict.fromkeys(["clock", "error", "unread", "hint"]),
    }


def _evidence(lane: _Record) -> _Record:
    scout, on_declared = lane["scout"], lane["book"]["wealth"]
    return {
        "declared": _counts(lane["tally"]),
        "on_declared": {"events": on_declared} if unpack(on_declared).size else {},
        "features": [_binned(serial, view) for serial, view in enumerate(scout["views"])],
        "recent": scout["recent"],
        "serial": len(scout["views"]),
        "cash": scout["cash"],
        "savings": 0.0,
        "bound": lane["bound"]["wealth"],
        "wealth": lane["wealth"],
    }


def _binned(serial: int, view: _Record) -> _Record:
    return view | {
        "serial": serial,
        "bins": view["cutting"] | {"type": _BINS[view["cutting"]["type"]]},
        "counts": _counts(view["tally"]),
        "accounts": {"events": view["book"]["wealth"], "cells": view["learned"]},
    }


def _counts(tally: _Record) -> _Record:
    return {"hits": tally["counts"], "n": tally["n"]}
