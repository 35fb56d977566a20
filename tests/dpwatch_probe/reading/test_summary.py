import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpwatch
from benchmarks.wide_outputs import calls_through_a_probe, gradient
from dpwatch.outputs.messages import parse
from dpwatch_probe.calling.sampler import Pair, Sampler
from dpwatch_probe.reading.difference import Difference
from dpwatch_probe.reading.reader import Reader
from dpwatch_probe.reading.summary import Summariser
from dpwatch_probe.sending.batch import MAX_OUTPUT_BYTES, SUMMARY_KEY
from tests.rigs.batches import line

WIDTH = 6000


def test_a_summary_is_the_same_on_both_sides_and_all_through_its_window():
    """Otherwise it would be no fixed function of the output, and could differ where the outputs do not."""
    rng, reader = np.random.default_rng(0), Reader()

    def output(x):
        groups = [{"city": f"c{at}", "n": rng.normal()} for at in rng.permutation(200)[:150]]
        return {"gradient": rng.normal(x * (np.arange(WIDTH) == 7) * 9), "groups": groups, "id": rng.bytes(4).hex()}

    watched = output(1)
    for _ in range(3):
        reader.next_window()
        first = reader.one(watched, 0)
        for side in (0, 1) * 20:
            reader.one(output(side), side)
        assert reader.one(watched, 1) == first
    assert first[SUMMARY_KEY]["entries"]['["gradient"][7]'] == watched["gradient"][7]
    assert first["id"] == watched["id"]


def test_a_shift_spread_over_every_number_of_a_summarised_output_is_convicted():
    assert calls_through_a_probe(0, 6000, width=4000, mu=3) <= 4500


def test_the_same_shift_passes_a_claim_that_it_keeps():
    assert not dpwatch.audit(gradient(0, 4000, mu=3), mu=3, x=0, x_prime=1, max_calls=2000, seed=0).alarm


def test_a_shift_along_the_inputs_needs_no_learning():
    rng = np.random.default_rng(0)
    x = np.zeros((3, 20_000))
    x_prime = np.vstack([x, rng.choice([-3, 3], x.shape[1]) / x.shape[1] ** 0.5])
    result = dpwatch.audit(
        lambda rows: rows.sum(axis=0) + rng.standard_normal(x.shape[1]), mu=1, x=x, x_prime=x_prime, max_calls=400
    )
    assert result.alarm
    assert "along x′ − x" in result.event


def test_one_result_on_a_crowd_teaches_a_summary_where_to_look():
    rng, reader = np.random.default_rng(0), Reader()
    effect = rng.choice([-4, 4], WIDTH) / WIDTH**0.5

    def output(people):
        return people * effect + rng.normal(size=WIDTH)

    for side in (0, 1) * 4:
        reader.one(output(side), side)
    reader.teach(output(500))
    assert "along" not in reader.one(output(0), 0)[SUMMARY_KEY]
    reader.next_window()
    x, x_prime = (np.array([reader.one(output(at), at)[SUMMARY_KEY]["along"] for _ in range(30)]) for at in (0, 1))
    assert x_prime.mean() - x.mean() > 2.5 * x.std()


@pytest.mark.parametrize("extreme", [1e200, np.inf, np.nan])
def test_inputs_too_far_apart_to_measure_give_no_direction_and_no_warning(extreme, recwarn):
    assert Difference(lambda: [[extreme, 0.0]], lambda: [[extreme, extreme]]).directions == {}
    assert not recwarn.list


def test_a_real_number_copied_into_a_synthetic_column_is_counted():
    rng = np.random.default_rng(0)

    def synthetic(rows):
        return rng.permutation(np.append(rng.normal(size=WIDTH), rows[-1]))

    x, x_prime = Sampler(synthetic, Pair("p", [0.25, 0.5], [0.25, 0.75])).draw(2)
    assert [output[SUMMARY_KEY]["copies"] for output in (*x, *x_prime)] == [0, 0, 1, 1]


@pytest.mark.parametrize("copied", [True, False])
def test_a_real_row_in_a_large_synthetic_table_is_convicted(copied):
    rng = np.random.default_rng(0)

    def synthetic(x):
        columns = rng.integers(100, 104, (10, 2000))
        if copied and x:
            columns[:, rng.integers(2000)] = 101
        return dict(zip("abcdefghij", columns, strict=True))

    assert bool(dpwatch.audit(synthetic, epsilon=1, x=0, x_prime=1, max_calls=300).alarm) == copied


def test_the_order_of_many_rows_is_seen_in_each_of_many_tables():
    rng = np.random.default_rng(0)

    def tables(x):
        order = [*range(60, 100), *range(60)]
        frames = {f"t{at}": {"city": [f"c{row}" for row in order], "n": rng.normal(size=100)} for at in range(50)}
        frames["t20"]["city"][-2:] = ["c58", "c59"][:: 1 - 2 * x]
        return frames

    sampler = Sampler(tables, Pair("p", 0, 1))
    sampler.draw(20)
    assert '["t20"][city="c58"].position' in sampler.draw(1)[0][0][SUMMARY_KEY]["entries"]


def test_an_ignored_part_is_in_no_summary():
    sampler = Sampler(
        lambda x: {"weights": np.full(50_000, 0.1), "debug": np.full(500, x)}, Pair("p", 0, 1), ignore=["debug"]
    )
    x, x_prime = sampler.draw(2)
    assert x == x_prime


def test_places_that_never_come_back_do_not_pile_up():
    summariser = Summariser(Difference(list, list))
    keys = iter(range(10**9))
    for _ in range(40):
        summariser.learn()
        summariser.summarise({f"key {next(keys)}": 0.5 for _ in range(WIDTH)}, 0)
        assert 0 < summariser.places < 30 * WIDTH


cells = st.none() | st.integers() | st.floats() | st.text(max_size=3) | st.binary(max_size=2) | st.just("1,2")
parts = st.recursive(
    cells, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner), max_leaves=5
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=30)
@given(st.lists(parts, min_size=1, max_size=3), st.sampled_from([list, json.dumps, lambda rows: {"a": rows}]))
def test_any_large_result_gives_a_summary_that_a_monitor_takes(rows, wrap):
    reader, result = Reader(), [rows * 20, np.linspace(0, 1, WIDTH).tolist()]
    result = json.dumps(result, default=repr) if wrap is json.dumps else wrap(result)
    for side in (0, 1, 0):
        reader.next_window()
        output = reader.one(result, side)
        assert SUMMARY_KEY in output
        assert len(json.dumps(output)) < MAX_OUTPUT_BYTES
        assert parse(line([output], [0])).x == [output]
