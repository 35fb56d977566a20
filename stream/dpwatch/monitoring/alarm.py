"""An alarm, and how it explains itself."""

from typing import Any, Self

import msgspec

from dpwatch.claims import Claim, stated
from dpwatch.discovery.causes import likely_cause
from dpwatch.discovery.findings import Finding, describe
from dpwatch.outputs.histogram import Histogram
from dpwatch.outputs.table import Table
from dpwatch.rules import DIRECTIONS, Rules


class Alarm(msgspec.Struct, kw_only=True, frozen=True):
    """`hits` of `samples` are from the alarm's window and `rates` from recent ones; both are on x, then on x′."""

    pair: str
    version: str
    window: int
    time: float
    claim_keys: dict[str, Any]
    event: str
    toml: str | None
    direction: str
    hits: tuple[int, int]
    samples: int
    rates: tuple[float, float]
    histogram: Histogram
    notes: tuple[str, ...] = ()
    """How sure the rates are, and a likely cause. With rates of 0, no single event breaks the claim: this says why."""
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
            claim_keys=rules.claim.keys,
            event=finding.words,
            toml=finding.toml,
            direction=DIRECTIONS[finding.best.direction],
            hits=(on_x, on_x_prime),
            samples=table.n,
            rates=finding.rates,
            histogram=Histogram.of(table, finding.feature, finding.rows),
            notes=(*finding.notes, *filter(None, [likely_cause(finding, table, rules)])),
        )

    @property
    def claim(self) -> Claim:
        """The one that it refuted."""
        return stated(self.claim_keys)

    def headline(self) -> str:
        """What is accused, in a sentence."""
        where = f"{self.pair}, at release" if self.canaries else f"pair {self.pair}, at window"
        return f"VIOLATION of {self.claim} by version {self.version}, on {where} {self.window}."

    def explanation(self) -> list[str]:
        """The event and the counts behind it, a sentence a line."""
        if self.canaries or not any(self.rates):
            return list(self.notes)
        counts = (
            f"In window {self.window} it was hit by {self.hits[0]:,} of {self.samples:,} outputs on x "
            f"and {self.hits[1]:,} of {self.samples:,} on x′."
        )
        direction = DIRECTIONS.index(self.direction)
        return describe(self.event, self.toml, self.rates, direction, self.claim, counts, *self.notes)
