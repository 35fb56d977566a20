"""All of a monitor's bets on one feature, or on its declared events, as one array."""

import functools
import math

import numpy as np
from msgspec.structs import replace

from dpwatch.arrays import Floats
from dpwatch.claims.claim import Tangent
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import LAST, LONG, SHORT, Counts
from dpwatch.evidence import bets
from dpwatch.evidence.bound import best_event, best_of, event_cells, rung_payouts
from dpwatch.evidence.payouts import paid
from dpwatch.rules import Rules

# A stake of z is best against a violation of z standard deviations a window. The small ones find slow leaks.
_DEVIATIONS = np.array([0.08, 0.3, 0.7, 1.3, 2.2, 4.0])
_PRIOR = np.array([0.03, 0.05, 0.13, 0.42, 0.29, 0.08])
# An event is usually declared as the paper writes it, for being too likely on x. A few hits outweigh this.
_DIRECTION_PRIOR = np.array([[2.0], [1.0]])
_MOST_HINDSIGHT = 10.0


class Slate:
    """It depends only on what it is made from, so it is never stored: after a restart it is made again.

    Families are in the order of their names, each with its last axis slowest. Bets on new values thus join at the end.
    """

    def __init__(self, binned: BinnedFeature | None, past: Counts, rules: Rules) -> None:
        self._binned, self._past, self._rules, stakes = binned, past, rules, _stakes_for(past, rules)
        if binned:
            binned = replace(binned, counts=past)
            by_event = binned.by_event
            families = bets.on_feature(binned, by_event, stakes, rules)
            self.lead = best_of(binned, by_event, past.hits[LAST], 0, rules)
        else:
            prior = np.repeat(_DIRECTION_PRIOR[: rules.directions], len(rules.events), axis=1)
            families = {"events": bets.on_events(past, prior / prior.sum(), stakes, rules)}
            self.lead = best_event(past, past.hits[LAST], 0, rules)
        ordered = [families[name] for name in sorted(families)]
        self._payers = [each.log_e for each in ordered]
        self._fitted = sum(each.prior.size for each in ordered if each.fitted)
        self.prior = _shared(b"".join(each.prior.tobytes("F") for each in ordered))

    def log_e(self, counts: Floats, n: float) -> Floats:
        """By bet, for `counts[side, bin]` of n outputs a side."""
        return np.concatenate([log_e(counts, n).ravel("F") for log_e in self._payers])

    def support(self) -> Floats:
        """What each bet would have won on the last few windows before it was placed."""
        last, short = (self.log_e(self._past.hits[memory], self._past.n[memory]) for memory in (LAST, SHORT))
        lately = np.maximum(last, short).clip(0, _MOST_HINDSIGHT)
        lately[: self._fitted] = 0  # the past flatters them
        return self.prior * np.expm1(lately)  # type: ignore[no-any-return]

    @functools.cached_property
    def line(self) -> Tangent:
        """What the paper's statistics test each declared event against."""
        return self._rules.claim.tangent(*self._past.rates(LONG, self._rules))

    def on_rungs(self, counts: Floats, n: int) -> Floats:
        """The log of what the lower bound's bet on `lead` pays, by rung."""
        if self.lead.event:
            counts = event_cells(self._binned.bins.events(counts) if self._binned else counts, *self.lead.event, n)
        return paid(self._rung_payouts, counts)

    @functools.cached_property
    def _rung_payouts(self) -> Floats:
        return rung_payouts(self.lead, self._rules.claim)


@functools.lru_cache(maxsize=256)
def _shared(prior: bytes) -> Floats:
    """Thousands of monitors have the same few."""
    return np.frombuffer(prior)


def _stakes_for(past: Counts, rules: Rules) -> bets.Stakes:
    """For windows about as large as the last: a version's own may be far smaller than `samples`."""
    halvings = round(math.log2(rules.samples / past.n[LAST])) if past.n[LAST] else 0
    return bets.Stakes(tuple((_DEVIATIONS**2 / (2 * rules.samples / 2**halvings)).tolist()), _PRIOR)
