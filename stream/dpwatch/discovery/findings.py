"""Picks and describes what lies behind an alarm. Hindsight is allowed here: nothing in this file is bet on."""

import math
from typing import Any, NamedTuple

import numpy as np

from dpwatch.arrays import Floats, Mask
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import Counts
from dpwatch.outputs.events import Event
from dpwatch.outputs.features import AnyFeature, Feature
from dpwatch.outputs.table import Table
from dpwatch.outputs.values import Path
from dpwatch.rules import DIRECTIONS, Rules
from dpwatch.verdicts.verdict import Excess

QUOTED_ERRORS = 2.5
"""Standard errors on each side of a quoted figure. Two would do if the same calls had not chosen what it measures."""

_DIGEST_WORDS: dict[Path, str] = {
    ("digest",): "the hash of the whole output",
    ("length",): "the length of the output",
    ("head",): "output[:16]",
}


class Strongest(NamedTuple):
    """A column of some counts in one memory, with the log-likelihood that singles it out.

    `excess` is its standard errors over the claim, and `rates` are on x and x′, in `n` calls each.
    """

    support: float
    excess: float
    memory: int
    direction: int
    column: int
    rates: tuple[float, float]
    n: float


class Finding(NamedTuple):
    """An event: its feature, its rows in the latest window, its wording, and the counts that chose it.

    Where no single event breaks the claim, `divergence` does, and there are no rows.
    """

    feature: AnyFeature
    rows: Mask
    words: str
    event: Event | None
    """The same as a config would state it, if one can."""
    best: Strongest
    binned: BinnedFeature | None = None
    divergence: Excess | None = None

    def facts(self, rules: Rules, part: str | None = None) -> dict[str, Any]:
        """Its fields of a `Proof`. A declared event is held to the whole claim, so none would watch a part."""
        rates = (0.0, 0.0) if self.divergence else self.best.rates
        return {
            "claim_keys": rules.claim.keys,
            "event": self.words,
            "part": part,
            "toml": self.event.toml() if self.event and part is None else None,
            "direction": DIRECTIONS[self.best.direction],
            "rates": rates,
            "ranges": tuple(_range(rate, self.best.n) for rate in rates if any(rates)),
            "divergence": self.divergence,
        }


def named(feature: AnyFeature, table: Table) -> str:
    """In the result's own terms, where a probe's summary stands in for it."""
    if table.summarised and isinstance(feature, Feature):
        if feature.at[:1] == ("head",) and len(feature.at) == 2:
            return str(Feature(feature.at[1:], feature.of))
        if feature.of == "value" and feature.at in _DIGEST_WORDS:
            return _DIGEST_WORDS[feature.at]
    return str(feature)


def strongest(counts: Counts, rules: Rules, log_prior: Floats | float) -> Strongest:
    """The column and direction that are furthest over the claim, in whichever memory shows that best."""
    excess, (often, seldom, _) = counts.excess(rules), counts.sides(rules)
    # What always or never happens lies on the edge of every claim, so it would beat an event that is just inside.
    support = excess * np.abs(excess) / 2 + log_prior - 1e6 * (often <= seldom * (1 + 1e-9) + 1e-9)
    best = memory, direction, column = tuple(map(int, np.unravel_index(support.argmax(), support.shape)))
    n = max(float(counts.n[memory]), 1.0)
    on_x, on_x_prime = (counts.hits[memory, :, column] / n).tolist()
    return Strongest(float(support[best]), float(excess[best]), memory, direction, column, (on_x, on_x_prime), n)


def declared(counts: Counts, table: Table, rules: Rules, log_prior: Floats | float) -> Finding:
    """The strongest of the declared events, which are the columns of `counts`."""
    best = strongest(counts, rules, log_prior)
    event = rules.events[best.column]
    words = f"{event.title} ({event.words()})" if event.name else event.words()
    return Finding(event.feature, event.hits(table), words, event, best)


def _range(rate: float, n: float) -> tuple[float, float]:
    """Wilson's interval."""
    pull = QUOTED_ERRORS**2 / n
    half = math.sqrt(pull * max(rate * (1 - rate), 0) + pull**2 / 4)
    return round((rate + pull / 2 - half) / (1 + pull), 12) + 0.0, min((rate + pull / 2 + half) / (1 + pull), 1.0)
