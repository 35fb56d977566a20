"""An audit of canaries that the user planted and scored."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpwatch.arrays import Floats, Mask
from dpwatch.auditing.columns import Sides, scores_in
from dpwatch.auditing.release_audit import CanaryResult, ReleaseAudit
from dpwatch.config.claims import ClaimKeys
from dpwatch.config.keys import check_keys
from dpwatch.config.schema import monitor_config
from dpwatch.errors import DpwatchError
from dpwatch.rules import Rules
from dpwatch_probe.canaries.own_scores import scored
from dpwatch_probe.canaries.release import Release

_FEWEST_TO_RECOGNISE = 40  # canaries, before two equal sets of coins are more than chance


def audit_canaries(
    members: Any, scores: Any, *, independent: bool = False, alpha: float = 0.05, seed: int | None = None, **claim: Any
) -> CanaryResult:
    """Look for a proof that a job breaks its claim, from which canaries were in it and a score for each.

    Give two arrays for one release, or two lists of them for several. Each canary must have been put in by a fair
    coin of its own, and its score made without that coin. A score may point either way; NaN means no trace.
    `claim` is stated by a monitor's keys, and a `seed` fixes how ties are broken. A sound job is convicted with
    probability at most `alpha`. Raises `DpwatchError` if it could not judge.
    """
    check_keys(claim, ClaimKeys.__struct_encode_fields__)
    rules = monitor_config("audit", {**claim, "alpha": alpha}).rules
    coins, values = _by_release(members), _by_release(scores)
    if len(coins) != len(values):
        raise DpwatchError(f"`members` has {len(coins)} release(s) and `scores` {len(values)}")
    return _judge(coins, values, dataclasses.replace(rules, independent=bool(independent)), seed)


def judge_rows(sides: Sides, rules: Rules) -> CanaryResult:
    """One release, from a file with a row for each canary. An empty cell means no trace."""
    by_side, notes = scores_in(sides)
    scores = list(map(np.sort, by_side))  # so that the verdict does not depend on the order of the rows
    members = np.repeat([False, True], list(map(len, scores)))
    seed = int.from_bytes(hashlib.sha256(members.tobytes() + (np.concatenate(scores) + 0.0).tobytes()).digest())
    result = _judge([members], [np.concatenate(scores)], rules, seed)
    return dataclasses.replace(result, warnings=(*notes, *result.warnings))


def _judge(members: Sequence[Any], scores: Sequence[Any], rules: Rules, seed: int | None) -> CanaryResult:
    """Each entry is a release."""
    audit, rng, halves = ReleaseAudit(rules), np.random.default_rng(seed), True
    problems = []
    for index, (coins, values) in enumerate(zip(members, scores, strict=True), 1):
        try:
            release = scored(coins, values, rng=rng)
            present = np.asarray(coins, bool)
            audit.add(_named(release, present, np.asarray(values, float), index))
        except (ValueError, DpwatchError) as error:
            raise DpwatchError(f"release {index}: " * (len(members) > 1) + str(error)) from None
        if release.failure:
            problems.append(f"release {index}: " * (len(members) > 1) + release.failure[1])
        halves = halves and 2 * int(present.sum()) == len(present)
    if problems and not audit.guilty:
        raise DpwatchError(problems[0])
    result, warnings = audit.result(), problems[:1]
    if halves and math.prod(0.8 / math.sqrt(len(coins)) for coins in members) < 0.03:
        warnings.append("exactly half of the canaries were in; the proof needs a coin tossed for each, not a split")
    if not result.alarm and all(len(np.unique(np.asarray(values, float))) == 1 for values in scores):
        warnings.append("every canary has the same score; is that intended?")
    return dataclasses.replace(result, warnings=tuple(warnings))


def _by_release(given: Any) -> list[Any]:
    try:
        return list(given) if np.ndim(next(iter(given))) else [given]
    except (TypeError, ValueError, StopIteration):
        raise DpwatchError("`members` and `scores` must each be an array, or a list of arrays") from None


def _named(release: Release, present: Mask, scores: Floats, index: int) -> Release:
    """Coins are known by their values, so that a set is not judged twice. Sorted ones are known by their scores."""
    telling = present if np.count_nonzero(np.diff(present)) > 1 else scores * (present + 1)
    known = len(present) >= _FEWEST_TO_RECOGNISE and np.count_nonzero(np.diff(telling) != 0) > _FEWEST_TO_RECOGNISE / 4
    release.coins = hashlib.sha256(telling.tobytes()).hexdigest() if known else str(index)
    return release
