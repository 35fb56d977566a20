"""The bets that stand on a pair's next window. Monitors and audits place the same ones, and differ in the money."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG, SHORT, Counts
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.evidence import shapes
from dpwatch.evidence.payouts import EventPayouts, paid
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules

# A feature's money, by kind of bet. Single events see the most kinds of leak; the others see usual ones sooner.
_ON_NUMBERS = {"events": 0.3, "shapes": 0.55, "cells": 0.15}
_ON_VALUES = {"events": 0.6, "cells": 0.4}
_BOLDNESS = np.array([0.5, 1.0, 1.8])[:, None]  # times the Kelly stake, for a forecast that is too bold or too timid
_DOUBT = 0.15  # how many outputs of a tie a cell's ratio is pulled towards, in its own noise


class Stakes(NamedTuple):
    """Leaks to bet on, by the nats that one output a side would bring, with each one's share of the money."""

    growths: tuple[float, ...]
    prior: Floats


class Bets(NamedTuple):
    """A family of bets. `log_e(counts, n)` has the shape of `prior`, which sums to the family's share of the money."""

    prior: Floats
    log_e: Callable[[Floats, float], Floats]
    growth: Floats
    """What each is expected to win from one output a side, if it is right."""
    fitted: bool = False
    """Whether the bets were fitted to past counts, which then flatter them."""


def declared_share(rules: Rules) -> float:
    """The declared events' part of new money. Discovery has the rest."""
    return (0.5 if rules.discover else 1.0) if rules.events else 0.0


def declared_hits(table: Table, rules: Rules) -> Floats:
    """By side and event."""
    return rules.counter.hits(table)


def on_events(past: Counts, prior: Floats, stakes: Stakes, rules: Rules) -> Bets:
    """`[stake, direction, event]`, paid on hits by side and event. `prior` is by direction and event."""
    line = rules.claim.tangent(*past.rates(LONG if rules.one_shot else SHORT, rules))
    growths = np.array(stakes.growths)[:, None, None]
    payouts = EventPayouts.of(line, np.sqrt(2 * growths) / np.sqrt(line.variance + 1e-18))
    own, other = np.s_[: rules.directions], np.s_[: -rules.directions - 1 : -1]
    growth = payouts.stakes**2 * (line.variance / 2)
    payouts = payouts._replace(stakes=np.zeros(0))  # what pays a bet is kept in every monitor, so it holds no more
    return Bets(stakes.prior[:, None, None] * prior, lambda hits, n: payouts.log_e(hits[own], hits[other], n), growth)


def on_feature(binned: BinnedFeature, by_event: Counts, stakes: Stakes, rules: Rules) -> dict[str, Bets]:
    """Every bet on one feature, paid on counts by side and bin."""
    bins = binned.bins
    shares = _ON_NUMBERS if isinstance(bins, QuantileBins) else _ON_VALUES
    prior = bins.prior * (shares["events"] / bins.prior.sum() / rules.directions)
    events = on_events(by_event, prior + np.zeros((rules.directions, 1)), stakes, rules)
    on_hits = events.log_e
    bets = {
        "events": events._replace(log_e=lambda counts, n: on_hits(bins.events(counts), n)),
        "cells": _on_cells(binned, shares["cells"], rules),
    }
    if isinstance(bins, QuantileBins):
        payouts, growth = shapes.payouts(rules.claim, rules.directions, stakes.growths, bins.shares)
        prior = shares["shapes"] * stakes.prior[:, None] * shapes.PRIOR
        bets["shapes"] = Bets(prior, lambda counts, _: paid(payouts, counts), growth)
    return bets


def forecasts(binned: BinnedFeature) -> Floats:
    """Rates by memory, side and bin, with a difference between the sides shrunk where it could be noise."""
    counts = binned.bins.smoothed(binned.counts.hits) + 0.5
    both = counts.sum(axis=1, keepdims=True)
    gap = counts - both / 2
    rates = both / 2 + gap * gap**2 / (gap**2 + _DOUBT * both)
    return rates / rates.sum(axis=-1, keepdims=True)  # type: ignore[no-any-return]


def _on_cells(binned: BinnedFeature, share: float, rules: Rules) -> Bets:
    """`[boldness, memory]`: a stake on every bin at once, for a leak that is spread over many."""
    gamble = shapes.gamble(rules.claim, rules.directions, forecasts(binned))
    kelly = gamble.kelly
    payouts = gamble.payouts(_BOLDNESS * kelly)
    prior = np.full(payouts.shape[:2], share / (len(_BOLDNESS) * len(gamble.mean)))
    return Bets(prior, lambda counts, _: paid(payouts, counts), kelly * gamble.mean / 2, fitted=True)
