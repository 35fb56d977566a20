"""The money that rides on a job's releases: an account for each bet on each score, against the claim and its ladder."""

import functools
from collections import Counter
from collections.abc import Sequence

import msgspec
import numpy as np

from dpwatch.claims import Claim
from dpwatch.evidence.bound import RUNGS, Bound, ladder
from dpwatch.evidence.one_run.panel import leaning, panel_against, prior
from dpwatch.evidence.payouts import MAX_WEALTH, e_value
from dpwatch.rules import Rules
from dpwatch_probe.canaries.release import MAX_TALLIES, Tally, rank_edges

_SUREST_LEAN = 4.0  # standard deviations: a score that turns round with a deploy is soon followed
# Of the ladder's rungs, those that get bets: all from half the claim up to the claim. Each takes time to prepare.
_BET_ON = np.r_[1:24:2, 24:50, 52:100:3, 105:RUNGS:6]


class Account(msgspec.Struct):
    """The bets on one score. `lean` is what its past says of which way it points."""

    wealth: np.ndarray
    rungs: np.ndarray
    lean: float = 0.0
    part: str = ""


class Ledger(msgspec.Struct):
    """Bets on one release are averaged, and never multiplied: one run may give away every coin at once."""

    accounts: dict[str, Account] = {}
    bounds: dict[str, float] = {}
    """Of the parts. What was once refuted stays so."""

    @property
    def wealth(self) -> float:
        return sum(float(account.wealth.sum()) for account in self.accounts.values())

    def settle(self, tallies: Sequence[Tally], deposit: float, bound_deposit: float, rules: Rules) -> None:
        """Share the deposits among the scores, and pay out every bet."""
        for tally, share in zip(tallies, shares_of(tallies, rules), strict=True):
            part = part_of(tally, rules)
            claims, shares = _claims(rules.of_part(part).claim), share * prior(rules.independent, bool(tally.odds))
            ranked, sample, odds = (np.array(counts, float) for counts in (tally.ranked, tally.sample, tally.odds))
            empty = Account(np.zeros(0), np.zeros((len(claims) - 1, 0)), part=part or "")
            account = self.accounts.setdefault(_key(tally), empty)
            held = np.pad(np.vstack([account.wealth, account.rungs]), ((0, 0), (0, len(shares) - len(account.wealth))))
            panel = panel_against(claims, tally.canaries, rules.independent)
            e = e_value(panel.log_e(ranked, sample, odds, account.lean))
            account.wealth = np.minimum((held[0] + deposit * shares) * e[0], MAX_WEALTH)
            account.rungs = np.minimum((held[1:] + bound_deposit * shares) * e[1:], MAX_WEALTH)
            lean = account.lean / 2 + float(leaning(ranked, rank_edges(tally.canaries)))
            account.lean = min(max(lean, -_SUREST_LEAN), _SUREST_LEAN)
        # Scores that a job no longer sends give way, the poorest first.
        absent = sorted(self.accounts.keys() - set(map(_key, tallies)), key=lambda key: (self._worth(key), key))
        for key in absent[: max(0, len(self.accounts) - MAX_TALLIES)]:
            del self.accounts[key]
        self.bounds = {name: self.lower_bound(rules, known, name) for name, known in self.lower_bounds(rules).items()}

    def lower_bound(self, rules: Rules, known: float, part: str = "") -> float:
        """On what the whole release spends, or one part of it."""
        own = (account.rungs.sum(axis=1) for account in self.accounts.values() if account.part == part)
        refuting = sum(own, np.zeros(len(_BET_ON)))[_BET_ON.searchsorted(np.arange(RUNGS))]  # and the rungs below
        return Bound(refuting).value(rules.of_part(part or None).claim, rules.alpha, known)

    def lower_bounds(self, rules: Rules) -> dict[str, float]:
        """For each part, in its claim's unit. They share one α with the bound on the whole."""
        return {name: self.bounds.get(name, 0.0) for name, _ in rules.parts}

    def richest(self, tallies: Sequence[Tally]) -> Tally:
        """Of a release that is settled."""
        return max(tallies, key=lambda tally: self._worth(_key(tally)))

    def _worth(self, key: str) -> float:
        return float(self.accounts[key].wealth.sum())


def part_of(tally: Tally, rules: Rules) -> str | None:
    """None for the whole release, whose claim also holds for a part that has none of its own."""
    return tally.part if tally.part in dict(rules.parts) else None


def shares_of(tallies: Sequence[Tally], rules: Rules) -> list[float]:
    """The whole gets as much as all its parts together. Within each, money goes by the numbers of canaries."""
    wholes, totals = [part_of(tally, rules) is None for tally in tallies], Counter[bool]()
    for tally, whole in zip(tallies, wholes, strict=True):
        totals[whole] += tally.canaries
    return [tally.canaries / totals[whole] / len(totals) for tally, whole in zip(tallies, wholes, strict=True)]


def _key(tally: Tally) -> str:
    return f"{tally.kind}\n{tally.name}" + f"\n{tally.part}" * bool(tally.part)


@functools.lru_cache(maxsize=256)
def _claims(claim: Claim) -> tuple[Claim, ...]:
    return (claim, *map(claim.at, ladder(claim)[0][_BET_ON].tolist()))
