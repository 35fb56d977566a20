"""Learns features that combine coordinates: a score that tells the sides apart, and a pattern of signs."""

import msgspec
import numpy as np

from dpwatch.core.arrays import Floats
from dpwatch.core.discovery.survey import Proposal, telling_places
from dpwatch.core.features import Coordinates, Score, Signs
from dpwatch.core.table import TERMS, Table
from dpwatch.core.values import Path

_MAX_COORDINATES = 32
_MAX_SIGNS = 5
_DECAY = 0.8


class Combiner(msgspec.Struct):
    """`difference` sums each term on x less the same on x′, over `n` outputs a side, older ones counting less."""

    coordinates: Coordinates | None = None
    difference: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(0))
    n: float = 0.0
    fitted_on: int = 0

    def learn(self, fresh: Table, sample: Table, one_shot: bool) -> list[Proposal]:
        """`fresh` is the latest window, and `sample` the recent outputs, that window included."""
        paths = [] if sample.all_numbers else telling_places(sample, _MAX_COORDINATES)
        if len(paths) < 2:
            self.coordinates = None
            return []
        if self.coordinates is None or sample.n > 1.2 * self.fitted_on or self._outgrown(paths, sample):
            self.coordinates = _coordinates(sample, paths)
            self.difference, self.n, self.fitted_on = np.zeros(TERMS * len(paths)), 0.0, sample.n
            fresh = sample
        decay = 1.0 if one_shot else _DECAY
        self.difference = decay * self.difference + (fresh.weights[0] - fresh.weights[1]) @ fresh.terms(
            self.coordinates
        )
        self.n = decay * self.n + fresh.n
        score = Score(self.coordinates, tuple(self._discriminant(sample.terms(self.coordinates), sample.seen).tolist()))
        proposals = [Proposal(score, True, 1.0)]
        if len(sample.rows) > 2**_MAX_SIGNS:  # fewer distinct outputs each have a cell already
            first = (part[:_MAX_SIGNS] for part in msgspec.structs.astuple(self.coordinates))
            proposals.append(Proposal(Signs(Coordinates(*first)), False, 0.3))
        return proposals

    def _outgrown(self, paths: list[Path], sample: Table) -> bool:
        assert self.coordinates is not None
        if len(set(paths) - set(self.coordinates.paths)) > len(paths) / 8:
            return True
        now = _coordinates(sample, paths)
        usual = dict(zip(now.paths, zip(now.centres, now.scales, strict=True), strict=True))
        for path, centre, scale in zip(*msgspec.structs.astuple(self.coordinates), strict=True):
            new_centre, new_scale = usual.get(path, (centre, scale))
            if abs(new_centre - centre) > 3 * scale or not scale / 4 < new_scale < scale * 4:
                return True
        return False

    def _discriminant(self, terms: Floats, seen: Floats) -> Floats:
        """Fisher's linear discriminant, with a ridge that fades as the outputs outnumber the terms."""
        centred = terms - seen @ terms / seen.sum()
        covariance = (centred.T * seen) @ centred / seen.sum()
        difference = self.difference / self.n
        noise = 2 * np.diag(covariance) / self.n
        difference *= difference**2 / (difference**2 + 2 * noise + 1e-300)
        ridge = 0.01 + 2 * len(difference) / seen.sum()
        weights = np.linalg.solve(covariance + ridge * np.eye(len(difference)), difference)
        return weights / max(np.abs(weights).max(), 1e-300)  # type: ignore[no-any-return]


def _coordinates(sample: Table, paths: list[Path]) -> Coordinates:
    """Medians, and mean distances from them."""
    places, matrix = sample.leaves()
    centres, scales = [], []
    for path in paths:
        column = np.repeat(matrix[:, places[path]], sample.seen.astype(int))
        column = np.sort(column[~np.isnan(column)])
        centre = float(column[(len(column) - 1) // 2]) if len(column) else 0.0
        spread = float(np.abs(column - centre).mean()) if len(column) else 0.0
        whole = bool((column == np.floor(column)).all())
        centres.append(centre)
        scales.append(max(spread, 0.5 if whole else 1e-100))
    return Coordinates(tuple(paths), tuple(centres), tuple(scales))
