"""Predicts a rehearsal's coins from what earlier runs taught and from the run's own release.

The coins are opened only after that, so a poor prediction loses power and never validity.
"""

import msgspec
import numpy as np
from numpy.random import Generator

from dpwatch_probe.canaries.design import CAUSES, LIMITS
from dpwatch_probe.canaries.followers import EXACT, FAR, Followers
from dpwatch_probe.canaries.numbers import Column
from dpwatch_probe.canaries.release import Tally, tally
from dpwatch_probe.canaries.weighing import Evidence, Weights, twins
from dpwatch_probe.repeats import marks_of

_TALLY = "the numbers that follow them"
_COMMON = 0.03  # of a column, that have twins: with fewer, chance would spoil good odds
_TOLD = 30.0  # the precision of a number that has a twin
_LOST = 1e6  # people, that a number reads as if a canary past the limits wiped it out


class Predictor(msgspec.Struct):
    """`names` and `within` give each column's name and the parts that it is in."""

    canaries: int
    followers: Followers
    weights: Weights
    names: list[str]
    within: list[list[str]]

    @classmethod
    def taught(cls, followers: Followers, errors: np.ndarray, canaries: int, columns: list[Column]) -> "Predictor":
        names, within = [column.name for column in columns], [column.parts for column in columns]
        predictor, precision = cls(canaries, followers, Weights.of(len(names)), names, within), 1 / followers.noise()[1]
        for run in errors:
            predictor.weights.learn(predictor._evidence(run, precision))
        return predictor

    @property
    def seen(self) -> int:
        """Canaries that some number follows."""
        return int(np.count_nonzero(np.bincount(self.followers.owner)))

    def judge(
        self, numbers: np.ndarray, ballast: np.ndarray, coins: np.ndarray, kind: str, parts: list[str], rng: Generator
    ) -> list[Tally]:
        """`numbers` are the followers' own. Gives a tally of the whole, and one of each part."""
        followers, column = self.followers, self.followers.column
        bias, variance = followers.noise()
        added = (numbers - followers.base) / followers.slope - ballast[followers.owner]
        lost = np.isnan(added) & (kind != LIMITS) & (followers.judged[0] >= followers.judged[0].max(initial=1))
        precision, added = np.where(np.isnan(added) & ~lost, 0, 1 / variance), np.where(lost, _LOST, added)
        added = np.nan_to_num(added, copy=False).clip(-_LOST, _LOST)
        offsets, steps = self._centred(added - bias, precision, kind)
        usable = precision * (np.abs(offsets) < 1 + FAR * np.sqrt(variance)) * steps[column] ** 2
        signs = np.zeros(len(numbers))
        for rows in followers.columns():  # a person adds a round amount, which no fit gives exactly
            signs[rows] = twins(numbers[rows], float(f"{np.median(followers.slope[rows]):.2g}"), _COMMON)
        told = (signs != 0) & (variance > 1 / _TOLD) & (steps[column] == 1)
        evidence, odds = self._evidence(np.where(told, signs / 2, offsets), np.where(told, _TOLD, usable)), {}
        for part in ("", *parts):
            columns = [at for at, within in enumerate(self.within) if part in ("", *within)]
            scores, leaking = self.weights.log_odds(evidence, columns, part, kind if (steps != 1).any() else LIMITS)
            odds[part] = scores, self._cause(leaking, variance, told, kind if (steps[leaking] != 1).any() else LIMITS)

        tallies = []  # the coins are opened here
        for part, (scores, cause) in odds.items():
            tallies.append(tally(LIMITS, _TALLY, coins, scores.scaled, rng, cause, log_odds=True, part=part))
        present = coins[followers.owner]
        errors = added - present
        # A canary past the limits teaches where it counted as one at the limits.
        off, chance = followers.mean((errors - bias) * (present - 0.5), precision)
        alike = ((steps == 1) & (off**2 < 3**2 * chance + EXACT) | (kind == LIMITS))[column]
        common = followers.common(errors - bias, usable)[column]
        self.weights.learn(self._evidence(errors - bias - common, usable * alike))
        followers.learn(errors, precision * alike)
        if (steps != 1).any() or alike.mean() > 0.5:
            for scores, _ in odds.values():
                self.weights.settle(scores, coins)
        return tallies

    def marks(self, numbers: np.ndarray, people: np.ndarray) -> list[int]:
        """Noise from a fixed seed looks like none, but for a base that is ragged. No bet is placed on these."""
        followers = self.followers
        noise = (numbers / followers.slope - people[followers.owner])[followers.taught < EXACT]
        return marks_of(noise.round(2) + 0.0) if len(noise) else []

    def _centred(self, added: np.ndarray, precision: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Each number from halfway between its canary's two sides, in steps of the canary; and that step, by column.

        About half the coins are true. So a column's mean shows the noise that it shares, or that canaries past the
        limits move it by more than one person.
        """
        column, (runs, squares) = self.followers.column, self.followers.shared
        (mean, chance), shared = self.followers.mean(added, precision), squares / runs
        noise = 1 / np.bincount(column, precision, len(mean)).clip(1e-100) + shared
        far = (np.abs(mean) - 0.5 > FAR * np.sqrt(noise + 0.25 / self.canaries)) & (kind != LIMITS)
        # The mean square over the mean is the step, however many coins are true.
        steps = np.where(far, self.followers.mean(added**2 - 1 / precision.clip(1e-9), precision)[0], 1)
        steps = np.where(far, np.sign(mean) * np.maximum(steps / np.abs(mean).clip(0.5), 1.5), 1)
        common = np.where(far, 0, (mean - 0.5) * shared / (shared + chance + 1e-100))
        offsets = (added - common[column]) / steps[column] - 0.5
        return np.where(far[column], offsets.clip(-1, 1), offsets), np.abs(steps)

    def _evidence(self, offsets: np.ndarray, precision: np.ndarray) -> Evidence:
        shape = self.canaries, len(self.names)
        cells = self.followers.owner * np.intp(shape[1]) + self.followers.column
        sums = (np.bincount(cells, each, shape[0] * shape[1]) for each in (offsets * precision, precision))
        return Evidence(*(each.reshape(shape) for each in sums))

    def _cause(self, leaking: list[int], variance: np.ndarray, told: np.ndarray, kind: str) -> str:
        followers, names = self.followers, [self.names[column] for column in leaking]
        if not names:
            return ""
        if kind != LIMITS:
            return f"Canaries {kind} show in {names[0]}. {CAUSES.get(kind, '')}".strip()
        if len(names) > 1:
            return f"{names[0]} and {names[1]} share their noise."
        own, (runs, squares) = followers.column == leaking[0], followers.shared[:, leaking[0]]
        if own.any() and squares > 4 * runs * np.median(variance[own]):
            return f"The numbers in {names[0]} share their noise."
        if 2 * (exact := own & (followers.taught + followers.judged[2] < 10 * EXACT)).sum() > own.sum():
            fixed = np.ptp((followers.base / followers.slope)[exact]) > 0.1
            return f"There is no noise in {names[0]}{', or it is the same in every run' * bool(fixed)}."
        if (told & own).any():
            return f"Some numbers in {names[0]} have no noise, or share it."
        return f"There is too little noise for the claim, and {names[0]} tells most."
