"""One set of canaries, from its planting to the delivery of its evidence."""

import contextlib
import hashlib
import secrets
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.coins import MAX_UNSENT, Key, load_key
from dpwatch_probe.canaries.design import CanaryError, CanaryKeys, listed
from dpwatch_probe.canaries.naming import Naming
from dpwatch_probe.canaries.planting import Planting
from dpwatch_probe.canaries.release import Release, tally
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.scoring import Scoring
from dpwatch_probe.canaries.traits import Sample, designed
from dpwatch_probe.sending.sink import Sink

_DELIVERY_SECONDS = 30
_FEW_SEEN = 0.2  # of the canaries: a fault then takes several times as long to prove
_ALL_ALIKE = (
    "the groups of all canaries at the limits came out alike, as when a job rounds and adds no noise; "
    "choose a `ballast` at which one more person would change the release"
)
_ORDER_TELLS = (
    "the order of the release's rows gives away who is in it, as after `value_counts()`; no verdict covers that, "
    "so sort the rows by their group before you publish them"
)


class Recipe(NamedTuple):
    """All that a config says of a job's canaries."""

    monitor: str
    keys: CanaryKeys
    sample: Sample
    unit: str | None
    domain: Mapping[str, Any]
    replace: bool


class Judged(NamedTuple):
    """`release` is the one that the coins count for: an earlier one if they are `repeated`."""

    release: Release
    warnings: list[str]
    repeated: bool
    refusal: str | None


class CanarySet:
    """A key, which is kept in the file `path` if there is one."""

    def __init__(self, key: Key, path: Path | None) -> None:
        self.key, self.path, self.naming = key, path, Naming(key.design, key.id)

    def traces(self) -> Traces:
        return Traces(self.key.design, self.naming, self.key.output)

    def judge(self, traces: Traces, version: str | None) -> Judged:
        """Spend the coins on this release, unless they are spent. `deliver` then passes the evidence on."""
        key, warnings, scoring = self.key, traces.check(), Scoring(traces)
        coins, rng, repeated, refusal = key.coins(), key.rng(), key.judged is not None, None
        scored = list(scoring.scores())
        tallies = [
            tally(kind.name, name, coins[kind.first : kind.first + kind.count], scores, rng, cause)
            for kind, name, scores, cause in scored
        ]
        seen = scoring.seen
        if scoring.ignored:
            warnings.append("the canaries' groups are there, but their rows moved no number; did the job read them?")
            seen = 0
        elif seen and len(np.unique(scored[0].scores)) == 1:
            warnings.append(_ALL_ALIKE)
            seen = 0
        if 0 < seen < _FEW_SEEN * len(coins):
            warnings.append(
                f"only {seen:,} canaries left a trace, so too little noise may not show; add more `ballast`"
            )
        if _order_tells(coins[: key.design.kinds[0].count], scoring.places, scored[0].scores):
            warnings.append(_ORDER_TELLS)
        if key.judged and [each.ranked for each in key.judged.tallies] != [each.ranked for each in tallies]:
            refusal = "this key was already used for another release, so this one was not judged; plant for every run"
        elif repeated:
            warnings.append("this key was already used for this release, which counts once")
        key.judged = key.judged or Release(
            monitor=key.monitor,
            coins=key.id,
            version=version or "unknown",
            time=time.time(),
            planted=len(coins),
            seen=seen,
            tallies=tallies,
            marks=scoring.marks,
        )
        key.unsent = [*(each for each in key.unsent if each.coins != key.id), key.judged][-MAX_UNSENT:]
        try:
            self.save()
        except CanaryError as error:  # a monitor still counts these coins once
            warnings.append(f"{error}; remove it, or the same canaries will be planted again")
        return Judged(key.judged, warnings, repeated, refusal)

    def deliver(self, take: Callable[[list[Release]], object]) -> None:
        """The key keeps the evidence until `take` has returned. A crash repeats a message, which counts once."""
        take(self.key.unsent)
        self.key.unsent = []
        with contextlib.suppress(CanaryError):  # `judge` has warned of it
            self.save()

    def save(self) -> None:
        if self.path:
            self.key.save(self.path)


def _order_tells(coins: NDArray[np.bool_], places: NDArray[np.float64], scores: NDArray[np.float64]) -> bool:
    """Whether the rows' places sort the coins with far fewer mistakes than their numbers do."""
    known = ~np.isnan(places + scores)
    coins = coins[known]

    def mistakes(values: NDArray[np.float64]) -> int:
        ordered, present = coins[np.argsort(values[known], kind="stable")], int(coins.sum())
        return present - int(max(ordered[:present].sum(), ordered[::-1][:present].sum()))

    return bool(2 * mistakes(places) + 2 * len(coins) ** 0.5 < mistakes(scores))


def new_set(recipe: Recipe, path: Path | None = None, seed: Any = None) -> tuple[CanarySet, Planting, list[str]]:
    """Fresh canaries, their rows, and warnings.

    Nothing that the key at `path` holds is lost: neither coins that a release may wait for, nor evidence not yet sent.
    """
    design, traits = designed(recipe.keys, recipe.sample, recipe.unit, recipe.domain, recipe.replace)
    secret = secrets.token_hex(32) if seed is None else hashlib.sha256(repr(seed).encode()).hexdigest()
    key, warnings = Key(monitor=recipe.monitor, secret=secret, design=design, output=listed(recipe.keys.output)), []
    if path and path.exists() and path.stat().st_size:
        old = load_key(path)
        if old.monitor != key.monitor:
            raise CanaryError(f"{path}: this is the key of monitor {old.monitor[:120]!r}; give each monitor its own")
        if not old.judged and old.design != design:
            raise CanaryError(
                f"{path}: this key was never scored, and its canaries were planted with other settings; "
                "score their release, or remove the key if there is none"
            )
        key.unsent = old.unsent
        if not old.judged:
            key.secret = old.secret
            warnings.append(f"{path} was never scored, so the same canaries are planted again; one release will count")
    canaries = CanarySet(key, path)
    planting = Planting(design, traits, canaries.naming, key.coins())
    canaries.save()
    return canaries, planting, warnings


def send(sink: Sink, releases: list[Release]) -> None:
    """Returns once the sink has delivered them. Raises `OSError`."""
    dropped = sink.dropped
    for release in releases:
        sink.send(release.monitor, [release.encode()])
    if (hasattr(sink, "flush") and not sink.flush(_DELIVERY_SECONDS)) or sink.dropped > dropped:
        raise OSError(str(getattr(sink, "failure", None) or "the broker does not answer"))
