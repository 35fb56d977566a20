"""An alarm, and how it explains itself."""

from typing import Self

from dpwatch.discovery.causes import likely_cause
from dpwatch.discovery.findings import Finding
from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.outputs.histogram import Histogram
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch.verdicts import text
from dpwatch.verdicts.verdict import Proof


class Alarm(Proof, kw_only=True, frozen=True):
    """A monitor's proof, with when it was raised and the outputs of that window."""

    time: float
    histogram: Histogram

    @classmethod
    def of(
        cls,
        finding: Finding,
        table: Table,
        rules: Rules,
        *,
        pair: str,
        version: str,
        window: int,
        time: float,
        part: str | None = None,
    ) -> Self:
        on_x, on_x_prime = map(int, table.count(finding.rows))
        return cls(
            pair=pair,
            version=version,
            window=window,
            time=time,
            hits=(on_x, on_x_prime),
            samples=table.n,
            histogram=Histogram.of(table, finding.feature, finding.rows),
            cause=likely_cause(finding, table, rules, ReusedNoise()),
            **finding.facts(rules, part),
        )

    def headline(self) -> str:
        return text.accusation(self)

    def explanation(self) -> list[str]:
        return text.explanation(self)
