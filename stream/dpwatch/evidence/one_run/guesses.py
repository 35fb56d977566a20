"""Guess the coins of the canaries with the most extreme scores, and be paid by the number that are right."""

import math
from typing import NamedTuple, Self

import numpy as np

from dpwatch.arrays import Floats, Indices

_MOST_NATS = 100.0


class Guesses(NamedTuple):
    """Bets, as arrays of one shape. Each guesses the `top` highest and the `bottom` lowest scores.

    It rests on one line P(E) ≤ k·Q(E) + δ, with `slack` = δ times the canaries, and hopes to be right at `accuracy`.
    """

    top: Indices
    bottom: Indices
    k: Floats
    slack: Floats
    accuracy: Floats
    log_cap: Floats

    @classmethod
    def of(cls, top: Indices, bottom: Indices, k: Floats, slack: Floats, accuracy: Floats) -> Self:
        caps = [log_cap(*bet) for bet in zip((top + bottom).tolist(), k, slack, accuracy, strict=True)]
        return cls(top, bottom, k, slack, accuracy, np.array(caps))

    def log_e(self, right: Floats) -> Floats:
        return log_reward(right, self.top + self.bottom, self.k, self.slack, self.accuracy) - self.log_cap


def log_reward(
    right: Floats, guesses: Indices | int, k: Floats | float, slack: Floats | float, accuracy: Floats | float
) -> Floats:
    """log φ, which rises with the right guesses: the lesser of what chance and what δ would find hard to explain."""
    wrong = guesses - right
    against_chance = right * np.log(accuracy * (1 + k) / k) + wrong * np.log((1 - accuracy) * (1 + k))
    against_delta = np.log(np.maximum(right - k * wrong, 1e-3)) - np.log(np.maximum(slack, 1e-300))
    return np.minimum(np.minimum(against_chance, against_delta), _MOST_NATS)  # type: ignore[no-any-return]


def rises(k: Floats | float, accuracy: Floats | float) -> Floats | bool:
    """Whether φ does. Past k = 10¹⁵, no float `accuracy` is better than chance."""
    return (1 - accuracy) * (1 + k) < 1  # type: ignore[return-value]


def log_cap(guesses: int, k: float, slack: float, accuracy: float) -> float:
    """The most that E φ can be while the line holds."""
    if not rises(k, accuracy):
        return _MOST_NATS  # the line then says nothing of φ
    if not slack or not guesses:
        return 0.0  # φ is then at most a likelihood ratio against the binomial law
    return stein_cap(log_reward(np.arange(guesses + 1.0), guesses, k, slack, accuracy), k, slack)


def stein_cap(log_phi: Floats, k: float, slack: float) -> float:
    """log(E_B φ + slack · max g) for a rising φ on 0, …, r. B is binomial at odds k; g solves Stein's equation."""
    r = len(log_phi) - 1
    right = np.arange(r)
    log_b = np.concatenate([[0], np.log(k * (r - right) / (right + 1)).cumsum()]) - r * math.log1p(k)
    log_mean = float(np.logaddexp.reduce(log_b + log_phi))
    # The terms b·(φ − E_B φ) sum to 0, so each tail is summed from the end at which they all have one sign.
    with np.errstate(divide="ignore"):
        terms = log_b + np.maximum(log_phi, log_mean) + np.log(-np.expm1(-np.abs(log_phi - log_mean)))
    turn = int(log_phi.searchsorted(log_mean).clip(0, r))
    tails = np.concatenate([np.logaddexp.accumulate(terms[:turn]), np.logaddexp.accumulate(terms[:turn:-1])[::-1]])
    log_g = tails - log_b[:-1] - np.log(k * (r - right))
    return float(np.logaddexp(log_mean, math.log(slack) + log_g.max()))
