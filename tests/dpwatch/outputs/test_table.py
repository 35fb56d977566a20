import json
import typing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dpwatch.discovery.learner import Discovery
from dpwatch.outputs import blind_spots
from dpwatch.outputs.features import Feature, Reading
from dpwatch.outputs.histogram import Histogram
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.reading.measures import entries_of
from dpwatch_probe.reading.numeric import Stacked
from dpwatch_probe.reading.paths import Row
from tests.rigs.batches import OUTPUTS, monitor

PATHS = [(), (0,), (-1,), ("a",), (1, "b"), (0, 1), ("numbers", 0), (Row(a=1),), (Row(a="1"), "b"), (Row(value=1),)]
PATHS += [(Row({"0": 1}), 1), (Row(), "a"), (Row(), 0, -1)]
FEATURES = [Feature(at, of) for at in PATHS for of in typing.get_args(Reading)]

CELLS = st.sampled_from([0, 1, 1.0, 2.5, True, "1", "k", None, {"$float": "nan"}, [1], 2**70])
RECORDS = st.lists(st.fixed_dictionaries({"a": CELLS}, optional={"b": CELLS}) | st.lists(CELLS, max_size=2), max_size=4)
COLUMNS = st.lists(st.tuples(CELLS, CELLS), max_size=3).map(
    lambda rows: {"a": [*dict(enumerate(rows))], "b": [b for _, b in rows]}
)
TEXTS = st.sampled_from(
    ["0110", "a,b\n1,2\n", "1;2", "n = 3.5", "[", {"$bytes": "5b315d"}, {"$unread": "why"}, {"$unread": 1}]
)
ANY = st.one_of(OUTPUTS, RECORDS, COLUMNS, TEXTS, (OUTPUTS | RECORDS).map(json.dumps))


def table_of(x, x_prime=None):
    return Table(Outputs(x, x if x_prime is None else x_prime))


def read(table, feature):
    """The key and the number of every output on x, in no order."""
    pairs = zip(table.keys(feature), table.numbers(feature).tolist(), table.weights[0].astype(int), strict=True)
    return sorted((isinstance(key, str), key, repr(number + 0.0)) for key, number, seen in pairs for _ in range(seen))


@settings(max_examples=80)
@given(ANY, st.lists(ANY, min_size=1, max_size=4))
def test_what_is_read_from_an_output_does_not_depend_on_the_rest_of_its_window(output, others):
    """Otherwise an event would not be a fixed set of outputs, and a bet on it would prove nothing."""
    alone, among = table_of([output] * len(others)), table_of([output] * len(others), others)
    for feature in FEATURES:
        assert read(alone, feature) == read(among, feature), feature


@settings(max_examples=35)
@given(arrays(st.sampled_from(["f8", "f4", "i8", "u1", "?"]), array_shapes(max_dims=3, max_side=4)))
def test_an_array_reads_exactly_as_its_lists(array):
    stacked, listed = table_of(Stacked(array)), table_of(list(Stacked(array)))
    for feature in FEATURES:
        assert read(stacked, feature) == read(listed, feature), feature


@pytest.mark.filterwarnings("error")
@settings(max_examples=50)
@given(st.lists(st.tuples(ANY, ANY), min_size=1, max_size=6))
def test_any_sample_is_surveyed_and_every_place_reads_as_its_column(pairs):
    table = table_of(*(list(side) * 20 for side in zip(*pairs, strict=True)))
    features, matrix = table.leaves()
    for feature, column in zip(features, matrix.T, strict=True):
        np.testing.assert_equal(entries_of(table.cells(feature.at), feature.of), column)
    discovery = Discovery()
    discovery.learn(table, monitor().rules)
    assert all(Histogram.of(table, each.feature).counts for each in discovery.features)
    assert all(isinstance(cause, str) for cause in blind_spots.unread(table))


@pytest.mark.parametrize("width", [5, 100])
def test_a_learned_feature_of_an_output_is_the_same_wherever_it_stands(width):
    rng, discovery = np.random.default_rng(0), Discovery()
    x, x_prime = rng.laplace([[[0]], [[0.3]]], 1, (2, 301, width)).tolist()
    discovery.learn(table_of(x, x_prime), monitor().rules)
    learned = [each.feature for each in discovery.features if not isinstance(each.feature, Feature)]
    assert learned
    for feature in learned:
        alone = [table_of([output]).numbers(feature)[0] for output in x[:40]]
        np.testing.assert_equal(table_of(x, x_prime).numbers(feature)[:40], alone)


CITIES = [{"city": "Oslo", "n": 3.5}, {"city": "Rome", "n": 7}]


@pytest.mark.parametrize(
    "output",
    [
        CITIES,
        {"city": ["Oslo", "Rome"], "n": [3.5, 7]},
        {"city": {"4": "Oslo", "2": "Rome"}, "n": {"4": 3.5, "2": 7}},
        json.dumps(CITIES),
        "\n".join(map(json.dumps, CITIES)),
        {"$bytes": json.dumps(CITIES).encode().hex()},
        "city,n\nOslo,3.5\nRome,7\n",
        '\ufeffcity;n\r\n"Oslo";3.5\r\n\r\nRome; 7',
        "city\tn\nOslo\t3.5\nRome\t7",
    ],
)
def test_a_table_reads_the_same_in_every_form(output):
    table, rome = table_of([output]), Row(city="Rome")
    features = [
        Feature((rome, "n")),
        Feature((rome,), "position"),
        Feature((Row(city="Bern"),), "count"),
        Feature((Row(), "n"), "sum"),
    ]
    assert [table.numbers(feature)[0] for feature in features] == [7, 1, 0, 10.5]


def test_a_string_of_bits_is_no_number():
    texts = [f"{number:012b}" for number in np.random.default_rng(0).integers(2**12, size=200)]
    discovery = Discovery()
    discovery.learn(table_of(texts[:100], texts[100:]), monitor().rules)
    assert any(Feature((11,)) in grid.features() for grid in discovery.proposer.grids)
    assert not any(each.feature == Feature() and hasattr(each.bins, "cuts") for each in discovery.features)
    assert Histogram.of(table_of(texts), Feature()).edges == []
