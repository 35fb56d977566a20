"""The bets that stand on a pair's next window. Monitors and audits place the same ones, and differ in the money."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.claims.claim import Tangent
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LONG, SHORT, Counts
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.discovery.value_bins import ValueBins
from dpwatch.evidence import shapes
from dpwatch.evidence.bound import Contender, contender
from dpwatch.evidence.payouts import EventPayouts, paid
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules

DECLARED = -1
# A feature's money, by kind of bet. Single events see the most kinds of leak; the others see usual ones sooner.
_ON_NUMBERS = {"events": 0.3, "shapes": 0.55, "cells": 0.15}
_ON_VALUES = {"events": 0.6, "cells": 0.4}
_BOLDNESS = np.array([0.5, 1.0, 1.8])[:, None]  # times the Kelly stake, for a forecast that is too bold or too timid
# An event is usually declared as the paper writes it, for being too likely on x. A few hits outweigh this.
_DIRECTION_PRIOR = np.array([[2.0], [1.0]])


class Stakes(NamedTuple):
    """Leaks to bet on, by the nats that one output a side would bring, with each one's share of the money."""

    growths: tuple[float, ...]
    prior: Floats
    by_growth: bool = False
    """Whether each bet's growth is needed afterwards. Thousands of monitors need not hold it."""


class Subject(NamedTuple):
    """What is bet on: a feature, or the declared events. `share` is its part of new money."""

    serial: int
    binned: BinnedFeature | None
    past: Counts
    share: float

    def counts_in(self, table: Table, rules: Rules) -> Floats:
        """By side, and by bin or declared event."""
        return self.binned.count(table) if self.binned else rules.counter.hits(table)

    @property
    def bins(self) -> QuantileBins | ValueBins | None:
        return self.binned.bins if self.binned else None


def declared_share(rules: Rules) -> float:
    """The declared events' part of new money. Discovery has the rest."""
    return (0.5 if rules.discover else 1.0) if rules.events else 0.0


def subjects(declared: Counts, features: list[BinnedFeature], rules: Rules) -> Iterator[Subject]:
    """The declared events come first, if there are any."""
    share, weights = declared_share(rules), sum(each.weight for each in features)
    if rules.events:
        yield Subject(DECLARED, None, declared, share)
    for each in features:
        yield Subject(each.serial, each, each.counts, (1 - share) * each.weight / weights)


class _Family(NamedTuple):
    """Bets of one kind. `log_e(counts, n)` has the shape of `prior`, and `growth` can be broadcast to it."""

    prior: Floats
    log_e: Callable[[Floats, float], Floats]
    growth: Floats


class FeatureBets:
    """Every bet on one subject, as one array. It depends only on what it is made from, so it is never stored.

    Money is stored by position: bets on all cells, on events and on shapes, each with its last axis slowest.
    Bets on new values thus join at the end.
    """

    def __init__(self, bins: QuantileBins | ValueBins | None, past: Counts, stakes: Stakes, rules: Rules) -> None:
        self._bins, self._past, self._rules, self._stakes = bins, past, rules, len(stakes.growths)
        families = list(_families(bins, past, stakes, rules))
        self._payers = [each.log_e for each in families]
        self.prior = _shared(b"".join(each.prior.tobytes("F") for each in families))
        """Each bet's share of the subject's money."""
        self.fitted = families[0].prior.size if bins else 0
        """So many of the first bets were fitted to past counts, which then flatter them."""
        if stakes.by_growth:
            self.growth = np.concatenate([np.broadcast_to(f.growth, f.prior.shape).ravel("F") for f in families])
            """What each is expected to win from one output a side, if it is right."""

    def log_e(self, counts: Floats, n: float, lost: int = 0) -> Floats:
        """By bet, for the counts of n outputs a side. `lost` couples of calls pay the least that any could have."""
        log_e = np.concatenate([log_e(counts, n).ravel("F") for log_e in self._payers])
        for side in np.eye(2) if lost else ():
            hits = np.eye(counts.shape[1] + 1, counts.shape[1])  # to one bet, an output is in one cell or in none
            log_e += lost * np.min([self.log_e(np.outer(side, hit), 0.5) for hit in hits], axis=0)
        return log_e

    def gaps(self, past: Counts) -> Floats:
        """By how many standard deviations the sides differ where each bet looks: in its event, or else anywhere."""
        by_event = _by_event(self._bins, past).gaps(self._rules).ravel("F").repeat(self._stakes)
        gaps = np.full(len(self.prior), by_event.max())
        gaps[self.fitted : self.fitted + len(by_event)] = by_event
        return gaps

    @functools.cached_property
    def lead(self) -> Contender:
        """What the lower bound would have bet on when these were placed."""
        return contender(self._bins, self._past, self._rules)

    @functools.cached_property
    def line(self) -> Tangent:
        """The claim's tangent at each declared event's long-run rates."""
        return self._rules.claim.tangent(*self._past.rates(LONG, self._rules))


@functools.lru_cache(maxsize=256)
def _shared(prior: bytes) -> Floats:
    """Thousands of monitors have the same few."""
    return np.frombuffer(prior)


def _by_event(bins: QuantileBins | ValueBins | None, past: Counts) -> Counts:
    return Counts(bins.events(past.hits), past.n) if bins else past


def _families(bins: QuantileBins | ValueBins | None, past: Counts, stakes: Stakes, rules: Rules) -> Iterator[_Family]:
    if not bins:
        prior = np.repeat(_DIRECTION_PRIOR[: rules.directions], len(rules.events), axis=1)
        yield _on_events(bins, past, prior / prior.sum(), stakes, rules)
        return
    shares = _ON_NUMBERS if isinstance(bins, QuantileBins) else _ON_VALUES
    yield _on_cells(shapes.from_counts(bins.smoothed(past.hits)), shares["cells"], rules)
    prior = bins.prior * (shares["events"] / bins.prior.sum() / rules.directions)
    yield _on_events(bins, past, prior + np.zeros((rules.directions, 1)), stakes, rules)
    if isinstance(bins, QuantileBins):
        payouts, growth = shapes.payouts(rules.claim, rules.directions, stakes.growths, bins.shares)
        prior = shares["shapes"] * stakes.prior[:, None] * shapes.PRIOR
        yield _Family(prior, lambda counts, _: paid(payouts, counts), growth)


def _on_events(
    bins: QuantileBins | ValueBins | None, past: Counts, prior: Floats, stakes: Stakes, rules: Rules
) -> _Family:
    """`[stake, direction, event]`. `prior` is by direction and event."""
    line = rules.claim.tangent(*_by_event(bins, past).rates(LONG if rules.one_shot else SHORT, rules))
    growths = np.array(stakes.growths)[:, None, None]
    payouts = EventPayouts.of(line, np.sqrt(2 * growths) / np.sqrt(line.variance + 1e-18))
    growth = payouts.stakes**2 * (line.variance / 2)
    payouts = payouts._replace(stakes=np.zeros(0))  # what pays a bet is kept in every monitor, so it holds no more

    def log_e(counts: Floats, n: float) -> Floats:
        hits = bins.events(counts) if bins else counts
        return payouts.log_e(hits[: rules.directions], hits[::-1][: rules.directions], n)

    return _Family(stakes.prior[:, None, None] * prior, log_e, growth)


def _on_cells(forecasts: Floats, share: float, rules: Rules) -> _Family:
    """`[boldness, memory]`: a stake on every bin at once, for a leak that is spread over many."""
    gamble = shapes.gamble(rules.claim, rules.directions, forecasts)
    kelly = gamble.kelly
    payouts = gamble.payouts(_BOLDNESS * kelly)
    prior = np.full(payouts.shape[:2], share / (len(_BOLDNESS) * len(forecasts)))
    return _Family(prior, lambda counts, _: paid(payouts, counts), kelly * gamble.mean / 2)
