"""One set of canaries, from its planting to the delivery of its evidence."""

import contextlib
import hashlib
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from dpwatch_probe.canaries.coins import MAX_UNSENT, Key, load_key
from dpwatch_probe.canaries.design import CanaryError, listed
from dpwatch_probe.canaries.judging import findings_of
from dpwatch_probe.canaries.naming import Naming
from dpwatch_probe.canaries.planting import Planting
from dpwatch_probe.canaries.release import Release
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.traits import Recipe, designed
from dpwatch_probe.sending.sink import Sink

_DELIVERY_SECONDS = 30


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
        key, repeated, refusal = self.key, self.key.judged is not None, None
        tallies, seen, marks, warnings = findings_of(traces, key.coins(), key.rng())
        if key.judged and [each.ranked for each in key.judged.tallies] != [each.ranked for each in tallies]:
            refusal = "this key was already used for another release, so this one was not judged; plant for every run"
        elif repeated:
            warnings.append("this key was already used for this release, which counts once")
        key.judged = key.judged or Release(
            monitor=key.monitor,
            coins=key.id,
            version=version or "unknown",
            time=time.time(),
            planted=key.design.count,
            seen=seen,
            tallies=tallies,
            marks=marks,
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
