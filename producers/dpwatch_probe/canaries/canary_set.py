"""One set of canaries, from its planting to the delivery of its evidence."""

import contextlib
import hashlib
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, NamedTuple

from dpwatch_probe.canaries.coins import K, Key, load_as, load_key, locked
from dpwatch_probe.canaries.design import CanaryError, listed
from dpwatch_probe.canaries.judging import findings_of
from dpwatch_probe.canaries.naming import Naming
from dpwatch_probe.canaries.planting import Planting
from dpwatch_probe.canaries.release import NO_NOISE, SAME_NOISE, Release
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.traits import Recipe, designed
from dpwatch_probe.repeats import same_noise
from dpwatch_probe.sending.sink import Sink

ANOTHER_RELEASE = "this key was already used for another release, so this one was not judged; plant for every run"
SAME_RELEASE = "this key was already used for this release, which counts once"

_DELIVERY_SECONDS = 30


class Judged(NamedTuple):
    """`release` is the one that the coins count for: an earlier one if they were spent. A `refusal` bars a pass."""

    release: Release
    warnings: list[str]
    refusal: str | None


class HeldKey(Generic[K]):
    """A key, which is kept in the file `path` if there is one."""

    def __init__(self, key: K, path: Path | None) -> None:
        self.key, self.path = key, path

    def deliver(self, take: Callable[[list[Release]], object]) -> None:
        """The key keeps the evidence until `take` has returned. A crash repeats a message, which counts once."""
        with self._up_to_date():
            take(self.key.unsent)
            self.key.unsent = []
            with contextlib.suppress(CanaryError):  # `judge` has warned of it
                self.save()

    @contextlib.contextmanager
    def _up_to_date(self) -> Iterator[None]:
        """Lock the file, and take in what others have written to it. A newer key there is left alone."""
        with locked(self.path) if self.path else contextlib.nullcontext():
            with contextlib.suppress(CanaryError):
                key, saved = self.key, load_as(type(self.key), self.path) if self.path else self.key
                if saved.secret == key.secret:
                    key.judged, key.stored = saved.judged or key.judged, saved.stored
                    key.unsent = list({each.coins: each for each in [*saved.unsent, *key.unsent]}.values())
                else:
                    self.path = None
            yield

    def save(self) -> None:
        if self.path:
            self.key.save(self.path)


class CanarySet(HeldKey[Key]):
    """Canaries for a job's live input."""

    def __init__(self, key: Key, path: Path | None) -> None:
        super().__init__(key, path)
        self.naming, self._latest = Naming(key.design, key.id), key.judged

    def traces(self) -> Traces:
        return Traces(self.key.design, self.naming, self.key.output)

    def judge(self, traces: Traces, version: str | None) -> Judged:
        """Spend the coins on this release, unless they are spent. `deliver` then passes the evidence on."""
        key, refusal = self.key, None
        tallies, seen, marks, warnings = findings_of(traces, key.coins(), key.rng())
        self._latest = release = Release(
            monitor=key.monitor,
            coins=key.id,
            version=version or "unknown",
            time=time.time(),
            planted=key.design.count,
            seen=seen,
            tallies=tallies,
            marks=marks,
        )
        with self._up_to_date():
            if key.judged and [each.ranked for each in key.judged.tallies] != [each.ranked for each in tallies]:
                refusal = ANOTHER_RELEASE
            elif same_noise(marks, key.marks):
                refusal = SAME_NOISE
            elif key.judged:
                warnings.append(SAME_RELEASE)
            counted = key.spend(release)
            try:
                self.save()
            except CanaryError as error:  # a monitor still counts these coins once
                warnings.append(f"{error}; remove it, or the same canaries will be planted again")
        return Judged(counted, warnings, refusal)

    def require_noise(self) -> None:
        """Raises `CanaryError` if the release that was last scored told every coin."""
        if self._latest and self._latest.noiseless:
            raise CanaryError(NO_NOISE)


def new_set(recipe: Recipe, path: Path | None = None, seed: Any = None) -> tuple[CanarySet, Planting, list[str]]:
    """Fresh canaries, their rows, and warnings.

    Nothing that the key at `path` holds is lost: neither coins that a release may wait for, nor evidence not yet sent.
    """
    design, traits = designed(recipe)
    secret = secrets.token_hex(32) if seed is None else hashlib.sha256(repr(seed).encode()).hexdigest()
    key = Key(monitor=recipe.monitor, secret=secret, design=design, output=listed(recipe.keys.output))
    warnings: list[str] = []
    with locked(path) if path else contextlib.nullcontext():
        if path and path.exists() and path.stat().st_size:
            warnings = _take_over(key, path)
        canaries = CanarySet(key, path)
        planting = Planting(design, traits, canaries.naming, key.coins())
        canaries.save()
    return canaries, planting, warnings


def _take_over(key: Key, path: Path) -> list[str]:
    """Give `key` all that the one at `path` must hand on. Returns warnings."""
    old = load_key(path)
    key.succeed(old, path)
    if old.judged:
        return []
    if old.design != key.design:
        raise CanaryError(
            f"{path}: this key was never scored, and its canaries were planted with other settings; "
            "score their release, or remove the key if there is none"
        )
    key.secret = old.secret
    return [
        f"{path} was never scored, so the same canaries are planted again; "
        "one release will count, so give each run that is waiting a key of its own"
    ]


def send(sink: Sink, releases: list[Release]) -> None:
    """Returns once the sink has delivered them. Raises `OSError`."""
    dropped = sink.dropped
    for release in releases:
        sink.send(release.monitor, [release.encode()])
    if (hasattr(sink, "flush") and not sink.flush(_DELIVERY_SECONDS)) or sink.dropped > dropped:
        raise OSError(str(getattr(sink, "failure", None) or "the broker does not answer"))
