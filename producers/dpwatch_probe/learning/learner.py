"""`Learner.fit` gives the projections to bet on next. Audits, monitors and summaries all learn here."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from dpwatch_probe.learning import formulas
from dpwatch_probe.learning.columns import Columns
from dpwatch_probe.learning.moments import Moments
from dpwatch_probe.learning.projections import Formula, Ruler, Score
from dpwatch_probe.learning.views import SCORE_VIEWS, View

_FEW_ROWS = 12  # views are searched again when a sample has doubled, or has grown by half from so few
_FEWEST_ROWS, _MOST_ROWS = 24, 1000  # a side and half, to choose a score's view
_CELLS = 500_000  # of rows by columns, for the same
_MOST_LEVELS, _MOST_GIVEN, _MOST_WEIGHTS = 2048, 3, 2**16  # of a place that is given; such places; levels by columns
_CLEAR, _BETTER = 3.0, 1.1  # standard errors between the sides for another view, and times the plain view's
_CLIPPED = 0.53  # standard deviations, as the spread: entries are then clipped near 1.3, which suits Laplace noise


class Fitted(NamedTuple):
    """A score in the plain view, one in a better view, and a formula, as far as there are any."""

    score: Score | None
    viewed: Score | None
    formula: Formula | None


class Learner(msgspec.Struct):
    """It must see outputs only once the bets on them are settled."""

    plain: Moments | None = None
    viewed: Moments | None = None
    formula: Formula | None = None
    searched: int = 0
    """The size of the sample on which the views were last searched. Set it to 0 to have them searched again."""

    def add(self, matrix: np.ndarray, seen: np.ndarray, forget: bool = True) -> None:
        """Take new outputs. `seen[side, row]` says how often each row came on x (side 0) and on x′ (1)."""
        for moments in filter(None, (self.plain, self.viewed)):
            moments.add(matrix, seen, forget)

    def move(self, positions: np.ndarray, width: int) -> None:
        """The outputs have `width` places now. Each old one has moved to its position, or to −1, which is nowhere."""
        self.plain = self.plain and self.plain.moved(positions, width)
        if self.viewed:
            view = self.viewed.view.moved(positions)
            self.viewed = msgspec.structs.replace(self.viewed, view=view) if view else None
        if self.formula:
            view = self.formula.view.moved(positions)
            self.formula = msgspec.structs.replace(self.formula, view=view) if view else None

    def fit(self, sample: Columns) -> Fitted:
        """`sample` holds recent outputs, all of which were given to `add`."""
        n, width = min(len(sample.x), len(sample.x_prime)), sample.x.shape[1]
        if n >= max(self.searched * (2 if self.searched > _FEW_ROWS else 1.5), formulas.FEWEST_ROWS):
            self.searched, self.formula = n, formulas.search(sample, self.formula)
            self.viewed = _best_viewed(sample, self.viewed)
        if width > 1:
            self.plain = self.plain or Moments.empty(View(), width)
        with np.errstate(all="ignore"):
            return Fitted(_score(self.plain, sample), _score(self.viewed, sample), self.formula)

    def standing_out(self, most: int, sample: Columns | None = None) -> list[int]:
        """In their own order, the places whose sides differ most, and by more than chance gives among so many."""
        return self.plain.standing_out(most, sample) if self.plain else []


def along(shift: np.ndarray, sample: Columns) -> Score | None:
    """The score for outputs that move by about some multiple of `shift`. It takes no calls to learn."""
    places = np.flatnonzero(np.nan_to_num(shift))
    numbers = np.concatenate([side[:, places] for side in sample[:2]])
    with np.errstate(all="ignore"):
        n = np.maximum((~np.isnan(numbers)).sum(axis=0), 1)
        centres = np.nansum(numbers, axis=0) / n
        variances = np.nansum((numbers - centres) ** 2, axis=0) / n
        if not (noisy := variances > 0).any():
            return None
        # A few outputs hardly measure one place's noise, so it is pulled towards the others', as far as they are alike.
        logs = np.log(variances[noisy])
        own = max(1 - np.mean(2 / n) / max(logs.var(), 1e-9), 0)
        variances[noisy], variances[~noisy] = np.exp(logs.mean() + own * (logs - logs.mean())), np.exp(logs.min())
    weights, ruler = shift[places] / np.sqrt(variances), Ruler(centres, np.sqrt(variances) * _CLIPPED)
    return Score.of(View((), places), ruler, weights[None, None] / np.linalg.norm(weights), np.zeros(1))


def _score(moments: Moments | None, sample: Columns) -> Score | None:
    if not moments:
        return None
    moments.follow(sample)
    return moments.score(sample)


def _best_viewed(sample: Columns, known: Moments | None) -> Moments | None:
    """Sums in the view whose score best parts outputs that it was not fitted on, unless the plain one does as well."""
    width = sample.x.shape[1]
    if min(len(sample.x) // 2, len(sample.x_prime) // 2, _CELLS // width) < _FEWEST_ROWS:
        return known
    taught, tried = sample.halves(min(_MOST_ROWS, _CELLS // width))

    def merit(view: View) -> float:
        if not (columns := view.of(taught.x[:1]).shape[1]):
            return 0.0
        with np.errstate(all="ignore"):
            score = _score(Moments.empty(view, columns), taught)
            assert score
            x, x_prime = score.read(tried.x), score.read(tried.x_prime)
        return float((x.mean() - x_prime.mean()) / np.sqrt((x.var() + x_prime.var()) / len(x) + 1e-9))

    merits = [(merit(view), view) for view in _views(taught)]
    best, view = max(merits, key=lambda each: each[0], default=(0.0, View()))
    if best < _CLEAR or (known and merit(known.view) * _BETTER > best):
        return known
    return Moments.empty(view, view.of(taught.x[:1]).shape[1]) if best > _BETTER * merit(View()) else known


def _views(sample: Columns) -> Iterator[View]:
    """The transforms of the output's arrays, and all its places within each value of those that have a few."""
    if arrays := sample.arrays:
        places, starts = np.concatenate(arrays), tuple(np.cumsum([0, *map(len, arrays[:-1])]).tolist())
        views = (View(chain, places, starts) for chain in SCORE_VIEWS)
        yield from (view for view in views if len(places) > 1 + view.by_array)
    ordered = np.sort(np.concatenate(sample[:2]), axis=0)
    present, width = (~np.isnan(ordered)).sum(axis=0), ordered.shape[1]
    levels = (np.diff(ordered, axis=0) > 0).sum(axis=0) + 1
    usable = (levels > 1) & (levels <= np.minimum(present * 0.6, min(_MOST_LEVELS, _MOST_WEIGHTS // width)))
    sizes = np.zeros(width)
    for each in arrays:
        sizes[each] = len(each)
    # A public choice, such as a cohort, stands apart from the arrays that depend on it, and has the most values.
    for given in [at for at in np.lexsort([-levels, sizes]).tolist() if usable[at]][:_MOST_GIVEN]:
        yield View(given=given, levels=np.unique(ordered[: present[given], given]))
