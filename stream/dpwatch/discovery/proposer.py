"""Says which features of the outputs to bet on next, from windows that are already settled."""

import itertools
from collections.abc import Iterator

import msgspec
import numpy as np

from dpwatch.arrays import Floats, Indices
from dpwatch.discovery.conditions import conditions
from dpwatch.discovery.survey import Proposal, survey
from dpwatch.outputs.features import Cancelling, Feature, Grid, Score, Signs, cancels, feature_at
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules
from dpwatch_probe.reading.cancelling import Totals, cancelling, plain_places, totals_of
from dpwatch_probe.reading.combination import Combination
from dpwatch_probe.reading.directions import DirectionLearner
from dpwatch_probe.reading.paths import steps_of
from dpwatch_probe.reading.terms import Ruler, Weights

_MAX_PARTS = 12  # places that get bins of their own: each costs time in every window
_FEW_PARTS = 4  # so many get them without standing out,
_FEW_OUTPUTS = 48  # and more do while a sample has fewer outputs a side than this, in which little could stand out
_MAX_SIGNS = 5
_EXACT_VALUES = 3  # of a combination that has no noise left: one for each input, and none where a place is absent
_FITTED_ROWS = 4000  # a side, of a longer sample
_LEARNED_WEIGHT = 1.5  # a learned feature's share of new money, where the whole output has 1
_CLIPPED = 0.53  # standard deviations, as the spread: entries are then clipped near 1.3, which suits Laplace noise
_WHOLE = (Grid((), "sum"), Grid((), "max"), Grid((), "min"), Grid((), "length"))
_LAST = Grid(((-1,),))


class Proposer(msgspec.Struct):
    """A few places are all watched. Of many, those that stand out are, and a score takes in all."""

    grids: tuple[Grid, ...] = ()
    """The places that the learner knows: those of the outputs, and then readings of the whole."""
    learner: DirectionLearner = msgspec.field(default_factory=DirectionLearner)
    along: dict[int, Floats] = {}
    """By size, where x′ − x points. Only an audit knows its inputs."""

    def note(self, fresh: Table, rules: Rules) -> None:
        """Take each window, whether or not features are then proposed."""
        if self.grids:
            self.learner.add(fresh.matrix(self.grids), fresh.weights, forget=not rules.one_shot)

    def telling(self, *sample: Floats) -> list[Feature]:
        """The places that stand out."""
        if not self.grids:
            return []
        found = [feature_at(self.grids, place) for place in self.learner.standing_out(_MAX_PARTS, *sample)]
        return [feature for feature in found if feature.at]

    def propose(self, sample: Table, rules: Rules, known: Cancelling | None) -> list[Proposal]:
        """`sample` holds the recent outputs, all of them noted. `known` is a combination that was proposed before."""
        places = sample.places
        varying = _varying(sample, places.grids)
        parts = joint = [feature_at(places.grids, place) for place in varying[:_MAX_PARTS]]
        proposals = self._along_inputs(sample, places.grids)
        if len(varying) < 2:
            self.grids, self.learner = (), DirectionLearner()
        else:
            self._move_to(places.grids + _readings_of_the_whole(sample))
            sides, totals = _sides(sample, self.grids), list(_totals(places.grids))
            plain = plain_places(totals, self.learner.places)
            self.learner.follow(*sides, plain)
            direction = self.learner.direction(*sides, plain)
            proposals.append(Proposal(Score(self.grids, direction.weights), True, _LEARNED_WEIGHT))
            proposals += self._signs(sample, direction.joint[plain[direction.joint]][:_MAX_SIGNS])
            if found := cancelling(*sides, totals, self._combination(known) if known else None):
                feature = Cancelling(self.grids, found)
                exact = len(np.unique(sample.numbers(feature))) <= _EXACT_VALUES
                proposals.append(Proposal(feature, not exact, _LEARNED_WEIGHT))
            if len(varying) > (_MAX_PARTS if rules.float_bits or sample.n < _FEW_OUTPUTS else _FEW_PARTS):
                # A flaw in the bits is at every place alike.
                parts = list(dict.fromkeys(self.telling(*sides) + parts[:2] * rules.float_bits))
                joint = [feature_at(self.grids, place) for place in direction.joint.tolist() if plain[place]]
        proposals += survey(sample, places, parts, len(varying) > len(parts), rules.float_bits)
        related = [part for part in dict.fromkeys(parts + joint) if not cancels(part)]  # its two values are no label
        return proposals + conditions(sample, related[:_MAX_PARTS])

    def _move_to(self, grids: tuple[Grid, ...]) -> None:
        if grids != self.grids:
            self.learner.rearrange(_positions(grids, among=self.grids))
            self.grids = grids

    def _combination(self, known: Cancelling) -> Combination | None:
        """The same one over today's places, if they are all still there."""
        if known.grids == self.grids:
            return known.combination
        places = _positions(known.grids, among=self.grids)[known.combination.places]
        return msgspec.structs.replace(known.combination, places=places) if (places >= 0).all() else None

    def _signs(self, sample: Table, places: Indices) -> list[Proposal]:
        ruler = self.learner.ruler
        if len(places) < 2 or sample.size <= 2**_MAX_SIGNS or ruler.leans.any():  # fewer outputs each have a cell
            return []
        features = tuple(feature_at(self.grids, place) for place in places.tolist())
        return [Proposal(Signs(features, tuple(ruler.centres[places].tolist())), False, 0.2)]

    def _along_inputs(self, sample: Table, grids: tuple[Grid, ...]) -> list[Proposal]:
        """An output with the shape of its input often moves as the input does, which takes no calls to learn."""
        for grid in grids:
            direction = self.along.get(grid.size)
            if grid.of == "value" and direction is not None and np.count_nonzero(direction) > 1:
                matrix = sample.matrix([grid])
                centres = sample.seen @ matrix / (2 * sample.n)
                spread = np.sqrt((sample.seen @ (matrix - centres) ** 2).mean() / (2 * sample.n))
                if spread > 0:
                    ruler = Ruler(centres, np.full(grid.size, spread * _CLIPPED), np.zeros(grid.size, bool))
                    return [Proposal(Score((grid,), Weights(ruler, direction[None]), False), True, _LEARNED_WEIGHT)]
        return []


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


def _sides(sample: Table, grids: tuple[Grid, ...]) -> tuple[Floats, Floats]:
    """The outputs on x and on x′, a row for each."""
    matrix, every = sample.matrix(grids), (sample.n - 1) // _FITTED_ROWS + 1
    if not sample.merged:
        return matrix[: sample.n : every], matrix[sample.n :: every]
    x, x_prime = (np.arange(sample.size).repeat(seen.astype(int))[::every] for seen in sample.weights)
    return matrix[x], matrix[x_prime]


def _totals(grids: tuple[Grid, ...]) -> Iterator[Totals]:
    start = 0
    for grid in grids:
        if grid.of == "value":
            axes = [[tuple(s.values()) if isinstance(s, dict) else s for s in steps_of(axis)] for axis in grid.axes]
            yield from totals_of(np.arange(start, start + grid.size), axes)
        start += grid.size


def _positions(grids: tuple[Grid, ...], among: tuple[Grid, ...]) -> Indices:
    """Where each place of `grids` is among other places; −1 if it is not there."""
    own, others = (
        [name for grid in each for name in itertools.product([grid.of], *map(steps_of, grid.axes))]
        for each in (grids, among)
    )
    known = {name: place for place, name in enumerate(others)}
    return np.array([known.get(name, -1) for name in own], np.intp)
