"""What crowds show: the direction in which a pair moves a wide output, and whether anything moves the output at all.

A crowd is no pair of neighbours, so nothing is bet on its outputs.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dpwatch.discovery.learner import Discovery
from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.search.readings import pooled, read
from dpwatch.inputs.search.screen import Screen, Spent
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs

_OUTPUTS = (4, 28)  # a side: enough for a large crowd, and then for one that the domain keeps small
_FEW = 8  # people in a crowd that ranks a pair: a larger one soon has all the effect that any number can have
_CLEAR = 5.0  # standard errors by which outputs must differ, since many features are looked at
_FIRST_CONTROL = 16  # outputs a side: the fewest that can differ so clearly
_FAINTEST = 1 / 3  # of the move that the claim allows between neighbours: a control must be able to see this much
_LEAST_CONTROL = 256  # outputs a side, however large that move is


class Lesson(NamedTuple):
    """A crowd's outputs, and the deviations of noise by which one of its people moves the output."""

    outputs: Outputs
    shift: float


def lesson(change: Change, screen: Screen) -> Lesson:
    """It is empty where the pair has no crowd, or where its crowd moves nothing."""
    outputs = Outputs()
    if crowd := screen.space.crowd(change):
        for n in _OUTPUTS:
            if not (drawn := screen.on_crowd(crowd.x, crowd.x_prime, n)):
                break
            signal, noise = _squared_move(outputs := outputs + drawn, screen)
            if signal > (2 * noise if n == _OUTPUTS[0] else noise / 2):
                return Lesson(outputs, math.sqrt(signal) / crowd.times)
            if signal < noise / 8:
                break
    return Lesson(Outputs(), 0.0)


def move_of(change: Change, n: int, screen: Screen) -> float:
    """The square of the deviations by which one person moves the output, from a small crowd if there can be one."""
    x, x_prime, times = screen.space.crowd(change, _FEW) or (change.x, change.x_prime, 1)
    outputs = screen.on_crowd(x, x_prime, n)
    return _squared_move(outputs, screen)[0] / times**2 if outputs else 0.0


def _squared_move(outputs: Outputs, screen: Screen) -> tuple[float, float]:
    """In variances of noise: the part of the sides' difference that is real, and the part that is chance."""
    matrix = pooled(read([outputs], screen.rules)).matrix
    halves = (matrix - matrix[0]).reshape(2, 2, len(outputs) // 2, -1)
    variances = halves.var(axis=2, ddof=1).mean(axis=(0, 1))
    if not (noisy := variances > 0).any():
        return 0.0, math.inf
    # So few outputs hardly measure one column's noise. The product of two halves' moves has no bias from chance.
    first, second = np.diff(halves.mean(axis=2), axis=0)[0][:, noisy]
    variances = np.maximum(variances[noisy], np.median(variances[noisy]))
    return float((first * second / variances).sum()), 2 * len(variances) / len(outputs)


def unmoved(controls: Iterable[tuple[Rows, Rows]], screen: Screen) -> bool:
    """Whether no two of these inputs give outputs that the learner tells apart, in calls that were enough to see it.

    Each round draws twice as many outputs, on the best third of the inputs, until the screen has no calls left.
    """
    learners, n, tested = {inputs: Discovery() for inputs in controls}, _FIRST_CONTROL, 0
    needed = max(2 * (_CLEAR / (_FAINTEST * screen.yardstick.shift)) ** 2, _LEAST_CONTROL)
    with contextlib.suppress(Spent):
        while learners and (tested or screen.left > 4 * needed):
            gaps = {}
            for inputs, learner in learners.items():
                if outputs := screen.on_crowd(*inputs, n):
                    gaps[inputs] = _gap(learner, table := Table(outputs))
                    if gaps[inputs] > _CLEAR:
                        screen.yardstick.moved = True
                        return False
                    learner.learn(table, screen.rules)
            best = sorted(gaps, key=gaps.__getitem__, reverse=True)[: math.ceil(len(gaps) / (3 if tested else 1))]
            learners, n, tested = {inputs: learners[inputs] for inputs in best}, 2 * n, n
    return tested >= needed


def _gap(learner: Discovery, table: Table) -> float:
    """The most standard errors between the sides, in a cell or a tail of a feature that was fitted on other outputs."""
    counts = [feature.count(table) for feature in learner.features] or [np.zeros((2, 1))]
    x, x_prime = np.hstack([*counts, *(each.cumsum(axis=1) for each in counts)])
    return float((np.abs(x - x_prime) / np.sqrt((x + x_prime) * (1 - (x + x_prime) / (2 * table.n)) + 1e-9)).max())
