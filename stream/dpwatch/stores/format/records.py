"""State format 3, as MessagePack. Every field that format 2 lacks has a default, or comes from `from_2.py`.

A change to a released format raises the format's number and needs a migration.
"""

from typing import Any

import msgspec

from dpwatch.stores.format.canary_state import StoredReleases
from dpwatch.stores.format.learned import StoredBuffer, StoredFeature, StoredHistogram, StoredLearner
from dpwatch.stores.format.packed import Array


class Counts(msgspec.Struct):
    hits: Array
    n: Array


class QuantileBins(msgspec.Struct, tag="quantiles"):
    cuts: Array
    shares: Array
    rich: bool


class ValueBins(msgspec.Struct, tag="values"):
    keys: list[int | float | str]


class Standing(msgspec.Struct):
    placed_on: Counts
    stood_for: int


class BinnedFeature(msgspec.Struct):
    """`accounts` is one array, in the order of a `Slate`. Earlier formats have one for each family of bets."""

    serial: int
    feature: StoredFeature
    bins: QuantileBins | ValueBins
    counts: Counts
    weight: float
    idle: int
    fitted_on: int
    accounts: dict[str, Array]
    standing: Standing | None = None


class Evidence(msgspec.Struct):
    declared: Counts
    on_declared: dict[str, Array]
    features: list[BinnedFeature]
    learner: StoredLearner
    recent: bytes
    serial: int
    cash: float
    savings: float
    bound: Array
    wealth: float
    unearned: float = 0.0
    standing_on_declared: Standing | None = None


class Version(msgspec.Struct):
    first: int
    last: int
    own: Evidence | None


class Statistics(msgspec.Struct):
    windows: int
    hulls: list[list[tuple[int, float]]]
    p_hat: Array
    sigma_hat: Array


class Pair(msgspec.Struct):
    pooled: Evidence
    versions: dict[str, Version]
    windows_since_restart: int
    windows: int
    buffer: StoredBuffer
    statistics: Statistics
    drained: float
    behind: int
    clock: float | None
    seen_at: float
    tested: int
    error_share: float
    error: str | None
    unread: str | None
    hint: str | None
    last_hit: int
    readable: bool
    noise_marks: tuple[bytes, bytes] = (b"", b"")
    noise_evidence: dict[str, tuple[float, float]] = {}
    reuse_looks: int = 0


class Alarm(msgspec.Struct):
    """`claim` holds the config keys that stated it."""

    pair: str
    version: str
    window: int
    time: float
    claim: dict[str, Any]
    event: str
    toml: str | None
    direction: str
    hits: tuple[int, int]
    samples: int
    rates: tuple[float, float]
    histogram: StoredHistogram
    notes: tuple[str, ...]
    canaries: bool = False


class Repeats(msgspec.Struct):
    """For each producer, its latest time and the edges of the ranges of `seq` seen."""

    producers: dict[str, tuple[float, list[int]]]
    forgotten_until: float | None
    skipped: int


class History(msgspec.Struct):
    """A point is a window, its evidence and its bound. A deploy is a window, a version and a time."""

    points: list[tuple[int, float, float]]
    deploys: list[tuple[int, str, float]]


class State(msgspec.Struct):
    fingerprint: str
    pairs: dict[str, Pair]
    repeats: Repeats
    history: History
    alarm: Alarm | None
    histogram: StoredHistogram | None
    windows: int
    repeated: int
    restarts: int
    windows_at_restart: int
    evidence: float
    lower_bound: float
    releases: StoredReleases | None = None
