"""Says which features of the outputs to bet on next, from windows that are already settled."""

from collections.abc import Iterator

import msgspec
import numpy as np

from dpwatch.discovery.survey import Proposal, survey
from dpwatch.outputs.features import Feature, Grid, Learned, feature_at
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.learning.columns import Columns
from dpwatch_probe.learning.learner import Learner, along
from dpwatch_probe.reading.kinds import NUMBER
from dpwatch_probe.reading.schema import Schema

_MAX_PARTS = 12  # places that get bins of their own: each costs time in every window
_FEW_PARTS = 4  # so many get them without standing out,
_FEW_OUTPUTS = 48  # and more do while a sample has fewer outputs a side than this, in which little could stand out
_EXACT_VALUES = 3  # of a formula that has no noise left: one for each input, and none where a place is absent
_FITTED_ROWS = 4000  # a side, of a longer sample
_LEARNED_WEIGHT = 1.5  # a learned feature's share of new money, where the whole output has 1
_WHOLE = (Grid((), "sum"), Grid((), "max"), Grid((), "min"), Grid((), "length"))
_ITSELF, _LAST = Grid(()), Grid(((-1,),))


class Proposer(msgspec.Struct):
    """A few places are all watched. Of many, those that stand out are, and the learner's projections take in all."""

    grids: tuple[Grid, ...] = ()
    """The places that the learner knows: those of the outputs, and then readings of the whole."""
    learner: Learner = msgspec.field(default_factory=Learner)
    along: dict[int, np.ndarray] = {}
    """By size, where x′ − x points. Only an audit knows its inputs."""
    crowd: Outputs = msgspec.field(default_factory=Outputs)
    """Outputs on x, and on x with the changed person many times over. They only teach."""

    def note(self, fresh: Table, rules: Rules) -> None:
        """Take each window, whether or not features are then proposed."""
        if self.learner.plain or self.learner.viewed:
            self.learner.add(fresh.matrix(self.grids), fresh.weights, forget=not rules.one_shot)

    def telling(self, sample: Columns | None = None) -> list[Feature]:
        """The places that stand out."""
        found = [feature_at(self.grids, place) for place in self.learner.standing_out(_MAX_PARTS, sample)]
        return [feature for feature in found if feature.at and feature.of != "code"]

    def propose(self, sample: Table, rules: Rules) -> list[Proposal]:
        """`sample` holds the recent outputs, all of them noted."""
        places, proposals = sample.places, []
        varying = _varying(sample, places.grids)
        parts = [feature_at(places.grids, place) for place in varying[:_MAX_PARTS]]
        own = places.grids + (_ITSELF,) * (NUMBER in sample.cells().present and _ITSELF not in places.grids)
        self._move_to(own + _readings_of_the_whole(sample) * (len(varying) > 1) + _choices(sample) * bool(own))
        if own:
            columns = _columns(sample, self.grids, own)
            proposals = list(self._learned(sample, columns))
            if len(varying) > (_MAX_PARTS if rules.float_bits or sample.n < _FEW_OUTPUTS else _FEW_PARTS):
                # A flaw in the bits is at every place alike.
                parts = list(dict.fromkeys(self.telling(columns) + parts[:2] * rules.float_bits))
        return proposals + survey(sample, places, parts, len(varying) > len(parts), rules.float_bits)

    def _learned(self, sample: Table, columns: Columns) -> Iterator[Proposal]:
        score, viewed, formula = self.learner.fit(columns)
        scores = {"score": score, **{role: along(shift, columns) for role, shift in self._shifts(columns)}}
        if viewed:
            scores[f"score {viewed.view.chain} {viewed.view.given}"] = viewed
        for role, each in scores.items():
            if each:
                yield Proposal(Learned(self.grids, each, role), True, _LEARNED_WEIGHT)
        if formula:
            feature = Learned(self.grids, formula, formula.words(str))
            yield Proposal(feature, len(np.unique(sample.numbers(feature))) > _EXACT_VALUES, _LEARNED_WEIGHT)

    def _shifts(self, columns: Columns) -> Iterator[tuple[str, np.ndarray]]:
        """Where the outputs should move: as a crowd moved them, or as the input does if they have its size."""
        if self.crowd:
            usual, crowded = _columns(Table(self.crowd), self.grids, ())[:2]
            yield "crowd", (usual.mean(axis=0) - crowded.mean(axis=0)) * columns.own
            return
        for places in columns.arrays:
            if np.count_nonzero(direction := self.along.get(len(places), 0)) > 1:
                yield "along", np.bincount(places, -direction, columns.x.shape[1])
                return

    def _move_to(self, grids: tuple[Grid, ...]) -> None:
        if grids != self.grids:
            schema = Schema(grids)
            self.learner.move(Schema(self.grids).positions_in(schema), schema.size)
            self.grids = grids


def _varying(sample: Table, grids: tuple[Grid, ...]) -> list[int]:
    """The places that hold more than one number, or that are sometimes absent."""
    if not grids:
        return []
    matrix = sample.matrix(grids)
    same = (matrix == matrix[0]).all(axis=0) | np.isnan(matrix).all(axis=0)
    return np.flatnonzero(~same).tolist()


def _readings_of_the_whole(sample: Table) -> tuple[Grid, ...]:
    """Those that vary. The last entry is a place already unless the length varies, and a summary has its own."""
    varying = () if sample.summarised else tuple(_WHOLE[place] for place in _varying(sample, _WHOLE))
    return varying + (_LAST,) * (_WHOLE[-1] in varying)


def _choices(sample: Table) -> tuple[Grid, ...]:
    """Texts with few values, such as a cohort's name, as codes that the learner can be given."""
    few = (at for at in sample.places.others if 1 < len(sample.categories(Feature(at))[0]) <= sample.n)
    return tuple(Grid(tuple(zip(at)), "code") for at in few)[:_FEW_PARTS]


def _columns(sample: Table, grids: tuple[Grid, ...], own: tuple[Grid, ...]) -> Columns:
    """The `own` grids come first among all."""
    matrix, every, totals = sample.matrix(grids), (sample.n - 1) // _FITTED_ROWS + 1, list(Schema(own).totals())
    if not sample.merged:
        return Columns(matrix[: sample.n : every], matrix[sample.n :: every], totals)
    order = np.random.default_rng(0).permutation(sample.n)[::every]  # equal outputs must not come in runs
    x, x_prime = (np.arange(sample.size).repeat(seen.astype(int))[order] for seen in sample.weights)
    return Columns(matrix[x], matrix[x_prime], totals)
