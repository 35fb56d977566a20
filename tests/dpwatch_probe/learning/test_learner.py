import numpy as np
import pytest

from dpwatch_probe.learning.columns import Columns, totals_of
from dpwatch_probe.learning.learner import Learner, along
from dpwatch_probe.learning.views import FORMULA_VIEWS, SCORE_VIEWS, View


def columns(x, x_prime):
    return Columns(x, x_prime, list(totals_of(np.arange(x.shape[1]), [])))


def taught(learner, x, x_prime):
    """What is fitted after one more window."""
    learner.add(np.vstack([x, x_prime]), np.eye(2).repeat(len(x), axis=1))
    return learner.fit(columns(x, x_prime))


def spreads_apart(projection, draw):
    on_x, on_x_prime = (projection.read(draw(side, 1000)) for side in (0, 1))
    return (on_x.mean() - on_x_prime.mean()) / on_x.std()


@pytest.mark.parametrize("width", [4, 36, 37, 300, 3000])
def test_a_shift_at_one_place_is_learned_as_well_at_any_width(width):
    rng = np.random.default_rng(0)

    def draw(side, n):
        return rng.normal(size=(n, width)) - side * (np.arange(width) == 2)

    assert spreads_apart(taught(Learner(), draw(0, 400), draw(1, 400)).score, draw) > 0.7


def test_a_shift_that_turns_with_a_public_choice_is_learned_within_each_choice():
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], (16, 20)) / 20**0.5

    def draw(side, n):
        choice = rng.integers(16, size=n)
        return np.column_stack([rng.normal(size=(n, 20)) + 2 * side * signs[choice], choice])

    score, viewed, _ = taught(Learner(), draw(0, 1500), draw(1, 1500))
    assert spreads_apart(score, draw) < 0.8 < 1.5 < spreads_apart(viewed, draw)


def test_running_totals_are_read_by_their_steps():
    rng = np.random.default_rng(0)

    def draw(side, n):
        return (rng.normal(size=(n, 200)) - side * (np.arange(200) == 120)).cumsum(axis=1)

    assert spreads_apart(taught(Learner(), draw(0, 500), draw(1, 500)).viewed, draw) > 0.7


def test_sides_that_are_alike_teach_no_view_and_no_formula():
    rng = np.random.default_rng(0)
    fits = [taught(Learner(), *rng.laplace(size=(2, n, 8)).round(1)) for n in (6, 12, 50, 200) * 5]
    assert sum(bool(each.viewed or each.formula) for each in fits) <= 2


def test_a_known_direction_needs_no_more_than_a_few_outputs():
    rng = np.random.default_rng(0)
    shift = rng.normal(size=3000) / 3000**0.5

    def draw(side, n):
        return rng.normal(size=(n, 3000)) - side * shift

    assert spreads_apart(along(500 * shift, columns(draw(0, 4), draw(1, 4))), draw) > 0.6


@pytest.mark.parametrize("chain", sorted({*FORMULA_VIEWS, *SCORE_VIEWS}))
def test_a_view_reads_each_output_by_itself_and_names_its_columns(chain):
    view, rows = View(chain, np.arange(9), (0, 2)), np.random.default_rng(0).normal(size=(33, 9))
    np.testing.assert_array_equal(view.of(rows), np.vstack([view.of(row[None]) for row in rows]))
    assert all("place" in view.name(column, "place {}".format) for column in range(view.of(rows).shape[1]))


def test_old_sums_are_dropped_when_many_places_change_at_once_and_only_then():
    rng, learner = np.random.default_rng(0), Learner()
    for _ in range(4):
        sides = rng.normal(size=(2, 200, 10))
        sides[:, 20:, 5:] = np.nan
        taught(learner, *sides)
    assert learner.plain.sums[-1].min() > 700
    taught(learner, *rng.normal(size=(2, 200, 10)))
    assert learner.plain.sums[-1].max() == 200
