"""A monitor's state. Its fields, at every depth, are the stored format: see stores/codec.py."""

import msgspec

from dpwatch.evidence.float_bits import FloatBits
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.history import History
from dpwatch.monitoring.pair_state import PairState
from dpwatch.monitoring.releases import Releases
from dpwatch.monitoring.repeats import Repeats
from dpwatch.outputs.histogram import Histogram
from dpwatch_probe.canaries.release import Tally


class State(msgspec.Struct):
    """Everything that a monitor remembers."""

    fingerprint: str
    pairs: dict[str, PairState] = {}
    repeats: Repeats = msgspec.field(default_factory=Repeats)
    history: History = msgspec.field(default_factory=History)
    alarm: Alarm | None = None
    histogram: Histogram | None = None
    windows: int = 0
    repeated: int = 0
    restarts: int = 0
    """How often the evidence started again, after a resolve or a changed config."""
    windows_at_restart: int = 0
    scored_parts: list[str] = []
    """Those in which a job's canaries have had different scores."""
    evidence: float = 0.0
    lower_bound: float = 0.0
    part_bounds: dict[str, float] = {}
    releases: Releases | None = None
    tallies: list[Tally] = []
    """Those of the latest release."""
    failure: tuple[str, str] | None = None
    """Why the latest rehearsal gave no scores."""
    float_bits: FloatBits = msgspec.field(default_factory=FloatBits)
    float_leak: str | None = None
    """The proof in words that the low bits of floats give the input away."""
