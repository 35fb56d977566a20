"""Migrates state format 2, as plain MessagePack values, to format 3. What was learned and won is kept.

A field that format 3 only adds has a default in its record, and needs nothing here.
"""

from typing import Any, TypeAlias

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.stores.format.packed import Array, pack, unpack

_Record: TypeAlias = dict[str, Any]
_SHIFT, _SIZE, _ABSENCE, _SQUARE, _COUNT = 0, 2, 3, 5, 7  # rows of a learner's sums
_MOST_SCORED, _MOST_BINNED, _BINS = 32, 256, 16
_WIDER = 4 / 2.5  # a projection clipped its places at 4 spreads, and a score does at 2.5


def migrated(state: _Record) -> _Record:
    for pair in state["pairs"].values():
        for evidence in filter(None, [pair["pooled"], *(version["own"] for version in pair["versions"].values())]):
            evidence["learner"] = _learner(evidence["learner"])
            for binned in evidence["features"]:
                binned["feature"] = _feature(binned["feature"])
    return state


def _feature(old: _Record) -> _Record:
    if old["type"] == "signs":
        return {**old, **old["coordinates"]}
    if old["type"] == "score":
        grids, ruler = _places(old["coordinates"])
        by_term = np.reshape(old["weights"], (-1, len(grids)))
    elif old["type"] == "projection":
        grids, ruler = old["grids"], _ruler(unpack(old["centres"]), unpack(old["scales"]) * _WIDER)
        by_term = unpack(old["weights"])[None] * _WIDER
    else:
        return old
    weights = {"ruler": ruler, "by_term": pack(by_term)}
    return {"type": "score", "grids": grids, "weights": weights, "learned": old.get("learned", True)}


def _learner(old: _Record) -> _Record:
    """Format 2 kept sums for every place, and the gaps of a score's terms. The one that covers more goes on."""
    wide = old.get("sums")
    if wide and (not old["coordinates"] or len(unpack(wide["n"])) > _MOST_SCORED):
        grids, ruler = wide["grids"], _ruler(unpack(wide["origin"]), np.maximum(unpack(wide["scale"]), 1e-100))
        n, (present, shifts, squares, _) = unpack(wide["n"]), unpack(wide["sums"])
        sums = np.zeros((_COUNT + 1, *shifts.shape))
        sums[_SHIFT], sums[_SQUARE], sums[_COUNT] = shifts, squares, n
        sums[_SIZE], sums[_ABSENCE] = 0.75 * np.sqrt(squares * present.clip(0)), 2 * (n - present).clip(0)
    elif old["coordinates"]:
        grids, ruler = _places(old["coordinates"])
        gaps = unpack(old["difference"]).reshape(-1, len(grids))
        sums = np.zeros((_COUNT + 1, 2, len(grids)))
        sums[: len(gaps)] = gaps[:, None] * [[0.5], [-0.5]]
        sums[_ABSENCE] += np.abs(gaps[_ABSENCE]) / 2
        sums[[_SIZE, _SQUARE, _COUNT]] += old["n"] * np.array([0.9, 1.5, 1])[:, None, None]  # their usual means
    else:
        return {}
    bins = np.zeros((2, sums.shape[-1] * (sums.shape[-1] <= _MOST_BINNED), _BINS))
    return {"grids": grids, "sums": {"ruler": ruler, "sums": pack(sums), "bins": pack(bins)}}


def _places(coordinates: _Record) -> tuple[list[_Record], dict[str, Array]]:
    grids = [{"axes": [[step] for step in each["at"]], "of": each["of"]} for each in coordinates["features"]]
    ruler = _ruler(np.array(coordinates["centres"]), np.array(coordinates["scales"]))
    return grids, ruler | ({"leans": pack(np.array(coordinates["leans"]))} if coordinates.get("leans") else {})


def _ruler(centres: Floats, spreads: Floats) -> dict[str, Array]:
    return {"centres": pack(centres), "spreads": pack(spreads), "leans": pack(np.zeros(len(centres)))}
