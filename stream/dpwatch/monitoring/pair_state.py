"""One pair of one monitor: its filling window, the paper's statistics and the evidence."""

from typing import Self

import msgspec
import numpy as np

from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.evidence.paper.statistics import Statistics
from dpwatch.evidence.versions import EvidenceByVersion
from dpwatch.monitoring.allowance import Allowance
from dpwatch.outputs.blind_spots import hopeless, unread
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Buffer
from dpwatch.rules import Rules

_READ_CHECK_EVERY = 32  # windows; three in a row are checked, each at the cost of judging one
_REUSE_LOOKS = 4  # windows after a producer starts that are checked for reused noise, beside those three


class PairState(msgspec.Struct):
    """`windows` counts for life; everything else starts again with the evidence."""

    evidence: EvidenceByVersion
    windows: int = 0
    buffer: Buffer = msgspec.field(default_factory=Buffer)
    statistics: Statistics = msgspec.field(default_factory=Statistics)
    allowance: Allowance = msgspec.field(default_factory=Allowance)
    seen_at: float = 0.0
    """When the latest window was completed."""
    tested: int = 0
    """Outputs a side that were bet on, less those that raised."""
    error_share: float = 0.0
    error: str | None = None
    """The class of an exception in the latest window."""
    unread: str | None = None
    """Why the latest window's outputs could not be read, if so."""
    hint: str | None = None
    """Advice, if recent outputs look like Gaussian noise that is too small for the claim."""
    last_hit: int = 0
    """The latest window in which a declared event was hit, counted as `evidence.windows` is; 0 for none."""
    readable: bool = False
    """Whether any output has had what a declared event looks at."""
    reused_noise: ReusedNoise = msgspec.field(default_factory=ReusedNoise)
    reuse_looks: int = 0
    parts: dict[str, EvidenceByVersion] = {}
    absent: dict[str, str] = {}
    """The parts that no output of the latest window had, each with what to do about it."""

    @classmethod
    def empty(cls, rules: Rules, windows: int = 0, seen_at: float = 0.0) -> Self:
        parts = {name: EvidenceByVersion.empty(own) for name, own in rules.by_part.items()}
        return cls(EvidenceByVersion.empty(rules), windows, seen_at=seen_at, parts=parts)

    @property
    def by_part(self) -> dict[str | None, EvidenceByVersion]:
        """The whole's is under None."""
        return {None: self.evidence} | self.parts

    def expect_reuse(self) -> None:
        """A new process is where noise starts to repeat, by a fork or a fixed seed."""
        self.reuse_looks = _REUSE_LOOKS

    def note(self, table: Table, hit: bool, rules: Rules) -> None:
        """Record how much of a settled window could be judged. `hit`: a declared event held some of it, not all."""
        windows = self.evidence.windows
        if rules.events or self.evidence.pooled.discovery.features:
            self.tested += table.n - table.errors // 2
        if table.n == rules.samples or not self.windows:
            self.error_share, self.error = table.errors / (2 * table.n), table.first_error
        due = windows % _READ_CHECK_EVERY < 3
        if rules.discover and (due or self.unread or (not table.all_numbers and hopeless(table))):
            self.unread = next(iter(unread(table)), None)
        grids = self.evidence.pooled.discovery.proposer.grids
        self.reused_noise.add(table, rules, grids, look=due or self.reuse_looks > 0)
        self.reuse_looks = max(0, self.reuse_looks - 1)
        if hit:
            self.last_hit = windows
        self.readable = (
            self.readable
            or hit
            or any(not event.bounds or not np.isnan(table.numbers(event.feature)).all() for event in rules.events)
        )
