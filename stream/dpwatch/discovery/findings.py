"""Picks and describes what lies behind an alarm. Hindsight is allowed here: nothing in this file is bet on."""

import math
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats, Mask
from dpwatch.claims import Claim
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import Counts
from dpwatch.outputs.features import AnyFeature
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules

QUOTED_ERRORS = 2.5
"""Standard errors on each side of a quoted figure. Two would do if the same calls had not chosen what it measures."""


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

    Where no single event breaks the claim, `instead` says what does, and there are no rows or rates.
    """

    feature: AnyFeature
    rows: Mask
    words: str
    toml: str | None
    best: Strongest
    binned: BinnedFeature | None = None
    instead: tuple[str, ...] = ()

    @property
    def rates(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.instead else self.best.rates

    @property
    def notes(self) -> tuple[str, ...]:
        """What goes with the rates, or in their place."""
        if self.instead:
            return self.instead
        on_x, on_x_prime = (" to ".join(map(_percent, _range(rate, self.best.n))) for rate in self.rates)
        return (f"These calls also chose the event. Its true rates may be {on_x} on x, and {on_x_prime} on x′.",)


def strongest(counts: Counts, rules: Rules, log_prior: Floats | float) -> Strongest:
    """The column and direction that are furthest over the claim, in whichever memory shows that best."""
    excess, (often, seldom, _) = counts.excess(rules), counts.sides(rules)
    # What always or never happens lies on the edge of every claim, so it would beat an event that is just inside.
    support = excess * np.abs(excess) / 2 + log_prior - 1e6 * (often <= seldom + 1e-9)
    best = memory, direction, column = tuple(map(int, np.unravel_index(support.argmax(), support.shape)))
    n = max(float(counts.n[memory]), 1.0)
    on_x, on_x_prime = (counts.hits[memory, :, column] / n).tolist()
    return Strongest(float(support[best]), float(excess[best]), memory, direction, column, (on_x, on_x_prime), n)


def declared(counts: Counts, table: Table, rules: Rules, log_prior: Floats | float) -> Finding:
    """The strongest of the declared events, which are the columns of `counts`."""
    best = strongest(counts, rules, log_prior)
    event = rules.events[best.column]
    words = f"{event.title} ({event.words()})" if event.name else event.words()
    return Finding(event.feature, event.hits(table), words, event.toml(), best)


def describe(
    words: str, toml: str | None, rates: tuple[float, float], direction: int, claim: Claim, *facts: str
) -> list[str]:
    """An event, its rates on x and x′, other facts and the line to paste. With no rates, only the facts."""
    if not any(rates):
        return list(facts)
    sides = [("x", rates[0]), ("x′", rates[1])]
    (often, high), (seldom, low) = reversed(sides) if direction else sides
    measured = (
        f"It happens in {_percent(high)} of recent calls on {often} and {_percent(low)} on {seldom}; "
        f"{claim} allows at most {_percent(claim.allowed(low))} on {often}."
    )
    return [f"The event: {words}.", measured, *facts, *([f"To watch it: events = [{toml}]"] if toml else [])]


def _percent(rate: float) -> str:
    return f"{100 * rate:.3g}%"


def _range(rate: float, n: float) -> tuple[float, float]:
    """Wilson's interval."""
    pull = QUOTED_ERRORS**2 / n
    half = math.sqrt(pull * max(rate * (1 - rate), 0) + pull**2 / 4)
    return round((rate + pull / 2 - half) / (1 + pull), 12) + 0.0, min((rate + pull / 2 + half) / (1 + pull), 1.0)
