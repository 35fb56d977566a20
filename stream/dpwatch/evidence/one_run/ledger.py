"""The money that rides on a job's releases: an account for each bet on each score, against the claim and its ladder."""

import functools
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


class Ledger(msgspec.Struct):
    """Bets on one release are averaged, and never multiplied: one run may give away every coin at once."""

    accounts: dict[str, Account] = {}

    @property
    def wealth(self) -> float:
        return sum(float(account.wealth.sum()) for account in self.accounts.values())

    def settle(self, tallies: Sequence[Tally], deposit: float, bound_deposit: float, rules: Rules) -> None:
        """Share the deposits among the scores by their numbers of canaries, and pay out every bet."""
        claims, shares = _claims(rules.claim), prior(rules.independent) / sum(tally.canaries for tally in tallies)
        for tally in tallies:
            ranked, sample = np.array(tally.ranked, float), np.array(tally.sample, float)
            empty = Account(np.zeros(len(shares)), np.zeros((len(claims) - 1, len(shares))))
            account = self.accounts.setdefault(_key(tally), empty)
            e = e_value(panel_against(claims, tally.canaries, rules.independent).log_e(ranked, sample, account.lean))
            account.wealth = np.minimum((account.wealth + deposit * tally.canaries * shares) * e[0], MAX_WEALTH)
            account.rungs = np.minimum((account.rungs + bound_deposit * tally.canaries * shares) * e[1:], MAX_WEALTH)
            lean = account.lean / 2 + float(leaning(ranked, rank_edges(tally.canaries)))
            account.lean = min(max(lean, -_SUREST_LEAN), _SUREST_LEAN)
        # Scores that a job no longer sends give way, the poorest first.
        absent = sorted(self.accounts.keys() - set(map(_key, tallies)), key=lambda key: (self._worth(key), key))
        for key in absent[: max(0, len(self.accounts) - MAX_TALLIES)]:
            del self.accounts[key]

    def lower_bound(self, rules: Rules, known: float) -> float:
        rungs = np.sum([account.rungs.sum(axis=1) for account in self.accounts.values()], axis=0)
        refuting = rungs[_BET_ON.searchsorted(np.arange(RUNGS))]  # what refutes a rung refutes those below
        return Bound(refuting).value(rules.claim, rules.alpha, known)

    def richest(self, tallies: Sequence[Tally]) -> Tally:
        """Of a release that is settled."""
        return max(tallies, key=lambda tally: self._worth(_key(tally)))

    def _worth(self, key: str) -> float:
        return float(self.accounts[key].wealth.sum())


def _key(tally: Tally) -> str:
    return f"{tally.kind}\n{tally.name}"


@functools.lru_cache(maxsize=256)
def _claims(claim: Claim) -> tuple[Claim, ...]:
    return (claim, *map(claim.at, ladder(claim)[0][_BET_ON].tolist()))
