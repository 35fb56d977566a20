"""Under `rho` and `rdp`, a distribution can break the claim while every single event keeps it. This shows how."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims.claim import Divergence
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG, MEMORIES
from dpwatch.discovery.findings import QUOTED_ERRORS, Finding, named
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch.verdicts.verdict import Excess

_CLEAR_EVENT = 2.7  # standard errors over the claim: with fewer, the best of many events too often keeps it
_FEWEST = 3  # outputs on each side of a cell. With fewer, chance alone makes the sides diverge.


def in_place_of(event: Finding, features: Sequence[BinnedFeature], table: Table, rules: Rules) -> Finding:
    """The event if it clearly breaks the claim, or if only an event could. Else the feature that diverges most."""
    if event.best.excess >= _CLEAR_EVENT or not (measured := list(_measured(features, rules))):
        return event
    binned, memory, direction, found, error = max(measured, key=lambda each: (each[3].value - each[3].cap) / each[4])
    words = f"the whole distribution of {named(binned.feature, table).rstrip(',')}"
    excess = Excess(float(found.order), float(found.value), QUOTED_ERRORS * error, float(found.cap))
    best = event.best._replace(memory=memory, direction=direction)
    return Finding(binned.feature, np.zeros_like(event.rows), words, None, best, binned, excess)


def _measured(
    features: Sequence[BinnedFeature], rules: Rules
) -> Iterator[tuple[BinnedFeature, int, int, Divergence, float]]:
    """Each divergence that the claim caps, by feature, memory and direction, with its standard error."""
    for binned in features:
        for memory in [LONG] if rules.one_shot else range(MEMORIES):
            counts = _merged(binned.counts.hits[memory], isinstance(binned.bins, QuantileBins)) + 0.5
            rates, n = counts / counts.sum(axis=1, keepdims=True), counts.sum() / 2
            for direction in range(rules.directions if counts.shape[1] > 1 else 0):
                for found in rules.claim.capped_divergences(rates[:: -1 if direction else 1]):
                    yield binned, memory, direction, found, math.sqrt(found.variance / n + 1 / n**2)


def _merged(counts: Floats, ordered: bool) -> Floats:
    """Counts by side and cell, with neighbours put together until each cell has a few on both sides."""
    if not ordered:
        counts = counts[:, np.argsort((counts[0] + 0.5) / (counts[1] + 0.5), kind="stable")]
    cells: list[Floats] = []
    filling = np.zeros(2)
    for cell in counts.T:
        filling = filling + cell
        if filling.min() >= _FEWEST:
            cells, filling = [*cells, filling], np.zeros(2)
    return np.transpose([*cells[:-1], filling + (cells[-1] if cells else 0)])
