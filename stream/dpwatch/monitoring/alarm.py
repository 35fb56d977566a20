"""An alarm, and how it explains itself."""

from typing import Self

import msgspec

from dpwatch.claims import Claim
from dpwatch.discovery.findings import Finding, describe, frequencies
from dpwatch.outputs.blind_spots import repeated_noise
from dpwatch.outputs.histogram import Histogram
from dpwatch.outputs.table import Table
from dpwatch.rules import DIRECTIONS, Rules


class Alarm(msgspec.Struct, kw_only=True, frozen=True):
    """`hits` of `samples` are from the alarm's window and `rates` from recent ones; both are on x, then on x′."""

    pair: str
    version: str
    window: int
    time: float
    claim: Claim
    event: str
    toml: str | None
    direction: str
    hits: tuple[int, int]
    samples: int
    rates: tuple[float, float]
    histogram: Histogram
    notes: tuple[str, ...] = ()
    """What else may account for it, such as a cache."""
    canaries: bool = False
    """Raised by a release. `pair` is then the kind of canary, and `notes` is the whole explanation."""

    @classmethod
    def of(
        cls, finding: Finding, table: Table, rules: Rules, *, pair: str, version: str, window: int, time: float
    ) -> Self:
        on_x, on_x_prime = map(int, table.count(finding.rows))
        return cls(
            pair=pair,
            version=version,
            window=window,
            time=time,
            claim=rules.claim,
            event=finding.words,
            toml=finding.toml,
            direction=DIRECTIONS[finding.direction],
            hits=(on_x, on_x_prime),
            samples=table.n,
            rates=finding.rates,
            histogram=Histogram.of(table, finding.feature, finding.rows),
            notes=tuple(filter(None, [repeated_noise(table)])),
        )

    def headline(self) -> str:
        """What is accused, in a sentence."""
        where = f"{self.pair}, at release" if self.canaries else f"pair {self.pair}, at window"
        return f"VIOLATION of {self.claim} by version {self.version}, on {where} {self.window}."

    def explanation(self) -> list[str]:
        """The event and the counts behind it, a sentence a line."""
        if self.canaries:
            return list(self.notes)
        counts = (
            f"In window {self.window} it was hit by {self.hits[0]:,} of {self.samples:,} outputs on x "
            f"and {self.hits[1]:,} of {self.samples:,} on x′."
        )
        recent = frequencies(self.rates, DIRECTIONS.index(self.direction), self.claim)
        return describe(self.event, self.toml, recent, counts, *self.notes)
