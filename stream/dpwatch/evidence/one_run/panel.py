"""The bets that stand on one score of one release. They are fixed by the claim and the number of canaries."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from dpwatch.arrays import Floats, Indices
from dpwatch.claims import Claim
from dpwatch.claims.lines import TOTALS
from dpwatch.claims.noise import Gaussian, Laplace, Noise
from dpwatch.evidence.one_run.guesses import Guesses, log_reward, rises
from dpwatch.evidence.one_run.information import information_beyond, log_payout, log_ratio, nats_saved, normal_scores
from dpwatch.evidence.payouts import Gamble
from dpwatch_probe.canaries.release import SAMPLE_LEVELS, rank_edges

# The suspected faults, each with its share of the money. More of them fit a fault better, and thin out that money.
# Too little noise is suspected by the nats that it would bring in one release: a proof takes about three.
_TOO_LITTLE_NOISE = {0.6: 0.02, 2.0: 0.35, 3.8: 0.42, 8.0: 0.015, 25.0: 0.005}
_OTHER_NOISE = {3.2: 0.03}  # Gaussian where Laplace is usual, or the reverse
_GIVEN_AWAY = {10: 0.007, 30: 0.007, 100: 0.007, 400: 0.004}  # how many canaries, at either end of the scores
_INFORMATION = 0.11
# Bets on log odds are paid for what lies beyond odds of k. Each k leaves so much of the information that is allowed.
_BEYOND = {1.0: 0.45, 0.15: 0.25, 0.02: 0.15, 1e-3: 0.15}
_ODDS_SHARE = 0.75  # of the money, where there are log odds; ranks still serve if those are far off
_INDEPENDENT_SHARE = 0.1  # of the money, for bets that need `independent`: the most that this key can cost
_UPWARDS = 2.0  # standard deviations: log odds are meant to point up
_MOST_GUESSES = 20_000  # more gain little, and each costs time when the bets are made
_EXPOSED_ODDS = 10.0  # times the claim's, that a guess of a canary which was given away is right

_PRIOR = np.array([*_TOO_LITTLE_NOISE.values(), *_OTHER_NOISE.values(), *2 * [*_GIVEN_AWAY.values()], _INFORMATION])
_TIMES = 1 + np.geomspace(0.02, 15, 63)  # that a suspected shift exceeds the claim's
_RATES = TOTALS[len(TOTALS) // 2 :: -2] / 2  # at which the claim's lines are taken
_SAMPLED_TIMES = (1.05, 1.15, 1.4, 2.0, 3.5)


class _Choice(NamedTuple):
    nats: float
    end: int
    k: float
    slack: float
    accuracy: float


def prior(independent: bool, log_odds: bool) -> Floats:
    """Each bet's share of a score's money. Accounts are stored in this order, so new bets go last."""
    on_odds, assuming, sampled = _ODDS_SHARE * log_odds, _INDEPENDENT_SHARE * independent, 4 * len(_SAMPLED_TIMES)
    ranks, odds = (1 - on_odds) * _PRIOR, on_odds * np.array([*_BEYOND.values()])
    return np.concatenate([(1 - assuming) * ranks, [assuming / sampled] * sampled * independent, (1 - assuming) * odds])


class Panel(NamedTuple):
    """The bets against several claims, as arrays `[claim, bet]`."""

    edges: Indices
    guesses: Guesses
    k: Floats
    information: Floats
    """The most that each claim lets all the canaries together give away, beyond odds of `k`. The first k is 1."""
    sampled: Floats
    """`[claim, bet, side × cell]`: the log of what one canary of the sample pays. No bets without `independent`."""

    @classmethod
    def against(cls, claims: Sequence[Claim], canaries: int, independent: bool) -> Self:
        guesses = Guesses._make(map(np.stack, zip(*_guesses(claims, canaries), strict=True)))
        k, information = np.stack(list(map(_information, claims)), axis=1)
        nothing = np.zeros((len(claims), 0, 2 * (len(SAMPLE_LEVELS) + 1)))
        sampled = np.stack(list(map(_sampled, claims))) if independent else nothing
        return cls(rank_edges(canaries), guesses, k, canaries * information, sampled)

    def log_e(self, ranked: Floats, sample: Floats, odds: Floats, lean: float) -> Floats:
        """What each bet pays on a tally. `lean` is what earlier releases say of which way the score points."""
        top, bottom, edges = self.guesses.top, self.guesses.bottom, self.edges
        low, high = edges.searchsorted(bottom), edges.searchsorted(edges[-1] - top)
        present = np.append(0, ranked.cumsum())
        right = (present[-1] - present[high]) + (bottom - present[low])
        # The coins that a bet does not guess are free to say which way the score points.
        lean += _UPWARDS * bool(odds.size)
        z = lean + leaning(ranked, edges, low, high)
        log_odds = z * np.abs(z) / 2
        guessed = np.logaddexp(
            self.guesses.log_e(right) - np.logaddexp(0, -log_odds),
            self.guesses.log_e(top + bottom - right) - np.logaddexp(0, log_odds),
        )
        predicted = np.log((nats_saved(ranked, edges, lean) + 1e-300) / (self.information[:, :1] + math.log(2)))
        on_odds = log_payout(log_ratio(odds, self.k), self.information) if odds.size else np.zeros_like(self.k)
        return np.concatenate([guessed, predicted, self.sampled @ sample.ravel(), on_odds], axis=-1)


@functools.lru_cache(maxsize=256)
def panel_against(claims: tuple[Claim, ...], canaries: int, independent: bool) -> Panel:
    return Panel.against(claims, canaries, independent)


def leaning(ranked: Floats, edges: Indices, low: Indices | int = 0, high: Indices | int = -1) -> Floats:
    """In standard deviations, how much present canaries favour the higher of the ranges of ranks `low` to `high`."""
    sizes, scores = np.diff(edges), normal_scores(edges)
    sums = np.pad(np.cumsum([scores * (2 * ranked - sizes), scores**2 * sizes], axis=1), ((0, 0), (1, 0)))
    total, variance = sums[:, high] - sums[:, low]
    return total / np.sqrt(variance + 1)  # type: ignore[no-any-return]


def present_below(noise: type[Noise], shift: float, shares: Floats) -> Floats:
    """The share of all canaries that are present and among the lowest `shares` of the scores, under this noise."""
    from scipy.special import ndtr

    scores = np.linspace(-1, 1, 201) * (shift / 2 + (5.5 if noise is Gaussian else 16))
    present = (ndtr if noise is Gaussian else noise.cdf)(scores - shift / 2) / 2
    return np.interp(shares, present + 0.5 - present[::-1], present)


@functools.lru_cache(maxsize=4096)
def lines_of(claim: Claim) -> tuple[Floats, Floats]:
    """Lines P(E) ≤ k·Q(E) + δ that the claim implies, with rising k ≥ 1."""
    line = claim.tangent(_RATES, _RATES)
    k, first = np.unique(np.maximum(line.k + np.zeros_like(line.u), 1), return_index=True)
    return k, line.delta[first].clip(0)


def _information(claim: Claim) -> Floats:
    k, nats = information_beyond(*lines_of(claim))
    chosen = (-nats).searchsorted(-nats[0] * np.array([*_BEYOND])).clip(0, len(k) - 1)
    return np.array([k[chosen], np.minimum(nats[chosen], claim.most_information)])


@functools.lru_cache(maxsize=4096)
def _noises(claim: Claim) -> tuple[type[Noise], type[Noise], float]:
    """The claim's usual noise, the other, and about the shift that it allows."""
    from scipy.special import ndtri

    k, delta = lines_of(claim)
    apart = min(max(float(((k - 1 + 2 * delta) / (k + 1)).min()), 0.004), 1 - 1e-9)  # total variation
    if claim.usual_noise is Gaussian:
        return Gaussian, Laplace, 2 * float(ndtri((1 + apart) / 2))
    return Laplace, Gaussian, 2 * math.atanh(apart)


def _guesses(claims: Sequence[Claim], canaries: int) -> Iterator[Guesses]:
    """The search for each suspected fault starts from where it ended for the claim before."""
    starts = dict.fromkeys([*_TOO_LITTLE_NOISE, *_OTHER_NOISE], len(_TIMES) // 2)
    return (_guesses_against(claim, canaries, starts) for claim in claims)


def _guesses_against(claim: Claim, canaries: int, starts: dict[float, int]) -> Guesses:
    """For each suspected fault, the number of guesses and the line that would pay most."""
    (k, delta), (usual, other, shift), edges = lines_of(claim), _noises(claim), rank_edges(canaries)
    slack = canaries * delta
    most = min(max(canaries - 3 * math.sqrt(canaries), 2), _MOST_GUESSES)  # the coins do not fall exactly in halves
    ends = edges[1:][2 * edges[1:] <= most] if canaries > 1 else edges[:1]

    @functools.cache
    def against(nats: float, step: int) -> _Choice:
        noise = other if nats in _OTHER_NOISE else usual
        accuracy = 1 - present_below(noise, shift * _TIMES[step], ends / canaries) * canaries / np.maximum(ends, 1)
        return _best(ends, 2, k, slack, accuracy[:, None])

    def faintest(nats: float) -> _Choice:
        while starts[nats] < len(_TIMES) - 1 and against(nats, starts[nats]).nats < nats:
            starts[nats] += 1
        while starts[nats] and against(nats, starts[nats] - 1).nats >= nats:
            starts[nats] -= 1
        return against(nats, starts[nats])

    both = list(map(faintest, starts))
    exposed = 1 - 1 / (1 + _EXPOSED_ODDS * k)
    one = [_best(ends[ends <= max(count, ends[0])][-1:], 1, k, slack, exposed) for count in _GIVEN_AWAY]
    bets = [
        (top * bet.end, bottom * bet.end, *bet[2:])
        for top, bottom, chosen in [(1, 1, both), (1, 0, one), (0, 1, one)]
        for bet in chosen
    ]
    return Guesses.of(*map(np.array, zip(*bets, strict=True)))


def _best(ends: Indices, both: int, k: Floats, slack: Floats, accuracy: Floats) -> _Choice:
    """Of guessing `ends` canaries at one or `both` ends of the scores, on each line."""
    guesses, chance = both * ends[:, None], k / (1 + k)
    hoped = np.maximum(np.minimum(accuracy, 1 - 0.25 / (guesses + 1)), chance + (1 - chance) / 1000).clip(0, 1 - 1e-15)
    luck = np.sqrt(guesses * hoped * (1 - hoped)) * np.array([-1, 1])[:, None, None]
    nats = log_reward(guesses * accuracy + luck, guesses, k, slack, hoped).mean(axis=0)
    nats = np.where(rises(k, hoped), nats, -np.inf)
    end, line = divmod(int(nats.argmax()), len(k))
    return _Choice(nats[end, line], int(ends[end]), k[line], slack[line], hoped[end, line])


@functools.lru_cache(maxsize=4096)
def _sampled(claim: Claim) -> Floats:
    """The bets of an ordinary window, on too little noise of either kind, and their mirror images."""
    *noises, shift = _noises(claim)
    shares = np.concatenate([[0], SAMPLE_LEVELS, [1]])
    present = np.diff([2 * present_below(noise, shift * times, shares) for noise in noises for times in _SAMPLED_TIMES])
    rates = np.stack([present, 2 * np.diff(shares) - present], axis=1).clip(1e-9)
    gamble = Gamble.best(claim.witnesses(rates, 2), rates)
    payouts = gamble.payouts(gamble.kelly)
    return np.concatenate([payouts, payouts[:, ::-1]]).reshape(2 * len(rates), -1)
