"""Turns what each column says of each canary into log odds, allowing for noise that columns share."""

from typing import NamedTuple

import msgspec
import numpy as np

_SCALES = np.append(0, 2.0 ** np.arange(-6, 2.1, 0.25))  # by which the odds may prove too bold or too shy
_PRIOR = -np.minimum(2 * np.log(_SCALES.clip(1e-9)) ** 2, 5)
_SUREST = 7.0  # log odds
_RIDGE = 1e-3
_SHARING = 4.0  # times what the columns tell one by one, that they tell together
ROUNDING = 2e-7  # of a 32-bit float


class Evidence(NamedTuple):
    """As `[canary, column]`: the offset from halfway between the two sides, times `precision`; and 1 / variance."""

    weighted: np.ndarray
    precision: np.ndarray

    @property
    def standard(self) -> np.ndarray:
        """In standard deviations."""
        return np.asarray(self.weighted / np.sqrt(self.precision).clip(1e-150))


class Odds(NamedTuple):
    """Log odds as the model gives them, and as earlier odds of this `name` bear them out."""

    name: str
    raw: np.ndarray
    scaled: np.ndarray


class Weights(msgspec.Struct):
    """It must see a run's coins only once the run is scored."""

    products: np.ndarray
    counts: np.ndarray
    fits: dict[str, np.ndarray] = {}
    """The log likelihood of the opened coins at each of the scales."""

    @classmethod
    def of(cls, columns: int) -> "Weights":
        return cls(np.zeros((columns, columns)), np.zeros(columns))

    def learn(self, errors: Evidence) -> None:
        """Take how far the columns lay from where the known coins put them."""
        standard = errors.standard
        self.products += standard.T @ standard
        self.counts += (errors.precision > 0).sum(axis=0)

    def log_odds(self, evidence: Evidence, columns: list[int], *names: str) -> tuple[Odds, list[int]]:
        """Fisher's direction in these columns. Also the one that tells most, or two whose noise cancels.

        The odds are scaled as earlier ones of the same `names` should have been.
        """
        counts, steps = self.counts[columns] + 1, np.sqrt(evidence.precision[:, columns])
        covariance = (self.products[np.ix_(columns, columns)] + np.eye(len(columns))) / np.sqrt(
            np.outer(counts, counts)
        )
        spread = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(spread, spread)
        correlation *= correlation**2 > 9 / np.minimum.outer(counts, counts).clip(10)  # the rest may be chance
        sizes, axes = np.linalg.eigh(correlation)
        steps = steps / spread
        weights = steps @ (axes / np.abs(sizes).clip(_RIDGE)) @ axes.T
        raw = (weights * evidence.standard[:, columns] / spread).sum(axis=1)
        fit = self.fits.get(name := "\n".join(names), _PRIOR)
        scaled = (raw * np.average(_SCALES, weights=np.exp(fit - fit.max()))).clip(-_SUREST, _SUREST)
        alone = np.minimum(steps**2, 4 * _SUREST).sum(axis=0)
        sharing = np.minimum((weights * steps).sum(axis=1), 4 * _SUREST).sum() > _SHARING * alone.sum()
        leaking = np.argsort(-np.abs(weights).sum(axis=0))[:2] if sharing else np.argsort(-alone)[:1]
        return Odds(name, raw, scaled), [columns[at] for at in sorted(leaking)]

    def settle(self, odds: Odds, coins: np.ndarray) -> None:
        """Take the coins that these odds were for."""
        wrong = np.where(coins, -odds.raw, odds.raw)[:20_000]
        losses = np.logaddexp(0, np.outer(_SCALES, wrong).clip(-_SUREST, _SUREST)).sum(axis=1)
        self.fits[odds.name] = _PRIOR + 0.8 * (self.fits.get(odds.name, _PRIOR) - _PRIOR) - losses


def twins(values: np.ndarray, step: float, common: float) -> np.ndarray:
    """Two numbers with one draw of noise, or none, differ by nothing or by a `step`: 1 marks the one with the canary.

    All 0 unless a `common` share more have a twin than chance gives. Rounded noise is no case of it: numbers then also
    differ by a step and one notch.
    """
    distinct, place = np.unique(values, return_inverse=True)
    close, gaps = ROUNDING * np.fmax.reduce(np.abs(distinct), initial=0), np.diff(distinct)
    off_step = abs(step) + gaps[gaps > 2 * close].min(initial=abs(step))

    def has_twin(apart: float) -> np.ndarray:
        wanted = distinct + apart
        nearest = distinct[distinct.searchsorted(wanted - close).clip(max=len(distinct) - 1)]
        return np.asarray(np.abs(nearest - wanted) <= close)[place]

    signs = has_twin(-step).astype(float) - has_twin(step)
    return np.asarray(signs * (np.abs(signs).mean() > common + 4 * (has_twin(off_step) | has_twin(-off_step)).mean()))
