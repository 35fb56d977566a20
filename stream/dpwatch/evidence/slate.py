"""All of a monitor's bets on one feature, or on its declared events, as one array."""

import functools
import math

import numpy as np
from msgspec.structs import replace

from dpwatch.arrays import Floats
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LAST, Counts
from dpwatch.evidence import bets
from dpwatch.evidence.bound import best_event, best_of, event_cells, rung_payouts
from dpwatch.evidence.payouts import paid
from dpwatch.rules import Rules

# A stake of z is best against a violation of z standard deviations a window. The small ones find slow leaks.
_DEVIATIONS = np.array([0.08, 0.3, 0.7, 1.3, 2.2, 4.0])
_PRIOR = np.array([0.03, 0.05, 0.13, 0.42, 0.29, 0.08])
# An event is usually declared as the paper writes it, for being too likely on x. A few hits outweigh this.
_DIRECTION_PRIOR = np.array([[4.0], [1.0]])


class Slate:
    """It depends only on what it is made from, so it is never stored: after a restart it is made again.

    Families are in the order of their names, each with its last axis slowest. Bets on new values thus join at the end.
    """

    def __init__(self, binned: BinnedFeature | None, past: Counts, rules: Rules) -> None:
        self._binned, self._claim, stakes = binned, rules.claim, _stakes_for(past, rules)
        if binned:
            binned = replace(binned, counts=past)
            by_event = binned.by_event
            families = bets.on_feature(binned, by_event, stakes, rules)
            self.lead = best_of(binned, by_event, past.hits[LAST], 0, rules)
        else:
            prior = np.repeat(_DIRECTION_PRIOR[: rules.directions], len(rules.events), axis=1)
            families = {"events": bets.on_events(past, prior / prior.sum(), stakes, rules)}
            self.lead = best_event(past, past.hits[LAST], 0, rules)
        self._families = [families[name] for name in sorted(families)]
        self.prior = np.concatenate([each.prior.ravel("F") for each in self._families])
        self.fitted = sum(each.prior.size for each in self._families if each.fitted)
        """How many bets, at the start, were fitted to past counts."""

    def log_e(self, counts: Floats, n: Floats) -> Floats:
        """By row and bet, for `counts[row, side, bin]` of `n[row]` outputs a side."""
        return np.concatenate([each.log_e(counts, n).swapaxes(1, -1).reshape(len(n), -1) for each in self._families], 1)

    def on_rungs(self, counts: Floats, n: int) -> Floats:
        """The log of what the lower bound's bet on `lead` pays, by rung."""
        if self.lead.event:
            counts = event_cells(self._binned.bins.events(counts) if self._binned else counts, *self.lead.event, n)
        return paid(self._rung_payouts, counts)

    @functools.cached_property
    def _rung_payouts(self) -> Floats:
        return rung_payouts(self.lead, self._claim)


def _stakes_for(past: Counts, rules: Rules) -> bets.Stakes:
    """For windows about as large as the last: a version's own may be far smaller than `samples`."""
    halvings = round(math.log2(rules.samples / past.n[LAST])) if past.n[LAST] else 0
    return bets.Stakes(tuple((_DEVIATIONS**2 / (2 * rules.samples / 2**halvings)).tolist()), _PRIOR)
