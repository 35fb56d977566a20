"""A monitor's state. Its fields, at every depth, are the stored format: see stores/codec.py."""

import msgspec

from dpwatch.evidence.float_bits import FloatBits
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.history import History
from dpwatch.monitoring.incident import Incident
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
    incidents: list[Incident] = []
    """Oldest first. Only the last may be open."""
    histogram: Histogram | None = None
    windows: int = 0
    repeated: int = 0
    restarts: int = 0
    """How often the evidence started again, after a resolve or a changed config."""
    windows_at_restart: int = 0
    started_at: float | None = None
    """When the first window since then was complete."""
    resolved_at: float | None = None
    """When it was resolved, if that is why the evidence last started again."""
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

    @property
    def alarm(self) -> Alarm | None:
        """That of the open incident."""
        return self.incidents[-1].alarm if self.incidents and self.incidents[-1].resolved_at is None else None
