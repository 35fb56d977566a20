import collections
import dataclasses
import decimal
import enum
import itertools
import json
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpwatch.outputs.messages import parse
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.sampler import Pair, Sampler
from dpwatch_probe.reading.results import to_output
from tests.rigs.batches import line

NAN = {"$float": "nan"}
Colour = enum.Enum("Colour", "RED")


@dataclasses.dataclass
class Release:
    count: float


@pytest.mark.parametrize(
    ("result", "output"),
    [
        (0.1 + 0.2, 0.30000000000000004),
        (10**40, 10**40),
        (np.float32(0.5), 0.5),
        (np.int64(3), 3),
        (np.bool_(True), True),
        (np.array(2.5), 2.5),
        (np.array([[1, np.nan]]), [[1.0, NAN]]),
        (float("-inf"), {"$float": "-inf"}),
        (None, None),
        (b"\x00\xff", {"$bytes": "00ff"}),
        ((1, "a", None), [1, "a", None]),
        ({3, 1, "b"}, [1, 3, "b"]),
        ({1: 2, (3, 4): 5}, {"1": 2, "[3,4]": 5}),
        ({"$error": "mine"}, {"$$error": "mine"}),
        (collections.Counter("aab"), {"a": 2, "b": 1}),
        (ValueError("the input was 42"), {"$error": "ValueError"}),
        (pd.Series([1.5, None]), [1.5, NAN]),
        (pd.Series({"north": 3}), {"north": 3}),
        (pd.DataFrame({"n": [1, 2]}), {"n": [1, 2]}),
        (pd.DataFrame([[1, 2, 3]], columns=["n", "n", "n (2)"]), {"n": [1], "n (2)": [2], "n (2) (2)": [3]}),
        (pd.DataFrame([[1, 2]], columns=[0, "0"]), {"0": [1], "0 (2)": [2]}),
        (pa.table([[1], pa.array(["a"], pa.string_view())], ["n", "n"]), [{"n": 1, "n (2)": "a"}]),
        (pl.LazyFrame({"n": [1]}), [{"n": 1}]),
        (pd.NA, None),
        (decimal.Decimal("1.5"), 1.5),
        (Colour.RED, "RED"),
        (Release(2.0), {"count": 2.0}),
    ],
)
def test_a_result_becomes_its_output(result, output):
    assert json.dumps(to_output(result)) == json.dumps(output)


def test_an_oversized_output_keeps_its_identity_and_length():
    (first, again), (other, _) = Sampler(lambda x: np.arange(50_000) + x, Pair("p", 0, 1)).draw(2)
    assert first == again
    assert first["digest"] != other["digest"]
    assert first["length"] == 50_000
    assert len(json.dumps(first)) < 1000


def test_endless_results_end():
    circle = []
    circle.append(circle)
    for result in (circle, itertools.count()):
        assert len(parse(line([to_output(result)], [0])).x) == 1


def test_a_vectorised_result_gives_an_output_a_row():
    for mechanism, outputs in [
        (lambda x, n: np.array([1.0, np.nan][:n]), [1.0, 1.0, NAN]),
        (lambda x, n: pd.DataFrame({"n": [1, 2][:n]}), [{"n": 1}, {"n": 1}, {"n": 2}]),
        (lambda x, n: pl.LazyFrame({"n": [1, 2][:n]}), [{"n": 1}, {"n": 1}, {"n": 2}]),
        (lambda x, n: pa.table([[1] * n, [2] * n], ["n", "n"]), [{"n": 1, "n (2)": 2}] * 3),
        (lambda x, n: pd.DataFrame([[1, 2]] * n, columns=["n", "n"]), [{"n": 1, "n (2)": 2}] * 3),
    ]:  # the first call asks for one output, to see how large it is
        assert list(Sampler(mechanism, Pair("p", 0, 1), vectorised=True).draw(3)[0]) == outputs


leaves = st.none() | st.integers() | st.floats() | st.text() | st.binary() | st.sampled_from(["$float", "$bytes"])


@given(st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(leaves, inner) | st.frozensets(leaves)))
def test_any_result_is_accepted_by_the_reader_unchanged(result):
    output = to_output(result)
    assert parse(line([output], [0])).x == [output]


class Result:
    def __init__(self):
        self.count, self._exact, self._token, self._rng = 3, 2.5, "secret", np.random.default_rng(0)
        self._lock, self.parent, self.noise = threading.Lock(), self, lambda: 0

    @property
    def doubled(self):
        return 2 * self.count

    @property
    def broken(self):
        raise KeyError


def test_an_object_is_read_as_its_caller_could_but_keeps_its_secrets():
    output = to_output(Result())
    assert output.items() >= {"count": 3, "doubled": 6, "broken": {"$error": "KeyError"}, "_exact": 2.5}.items()
    assert (output["_rng"], output["parent"], output["noise"]) == ("Generator", "Result", "function")
    assert "secret" not in json.dumps(output)
    assert output == to_output(Result())


def test_properties_that_make_new_objects_without_end_are_cut_short():
    class Matrix:
        transposed = property(lambda self: Matrix())
        inverse = property(lambda self: Matrix())

    assert len(json.dumps(to_output(Matrix()))) < 500


def test_a_default_that_all_results_share_is_not_part_of_one():
    class Ledger:
        pass

    Ledger.default = Ledger()
    Ledger.default.spent = [1, 1, 1]
    assert to_output(Release(Ledger.default)) == {"count": "Ledger"}


def test_a_model_is_asked_about_the_rows_in_which_the_inputs_differ():
    class Echo:
        n_features_in_ = 1

        def predict(self, rows):
            return rows[:, 0]

    x = pd.DataFrame({"age": np.arange(100.0), "label": 0})
    x_prime = x.assign(label=x["age"] == 77).astype({"label": int})
    [on_x], [on_x_prime] = Sampler(lambda data: Echo(), Pair("p", x, x_prime)).draw(1)
    assert on_x["predict()"] == on_x_prime["predict()"] == [[77, 0, 1, 2]] * 2


@given(st.lists(st.dictionaries(leaves, leaves, max_size=3) | st.tuples(leaves, leaves), min_size=1, max_size=2))
def test_many_rows_are_read_as_each_would_be_alone(rows):
    assert repr(to_output(rows * 6)) == repr([to_output(row) for row in rows] * 6)


@pytest.mark.parametrize(
    ("output", "ignore", "rest"),
    [
        ({"id": 1, "meta": {"took": 2, "n": 3}}, ["id", ["meta", "took"]], {"meta": {"n": 3}}),
        ([5, 6, 7], [0, -1, 9], [None, 6, None]),
        ([{"id": 1, "n": 2}, {"id": 3, "n": 4}], ["id"], [{"n": 2}, {"n": 4}]),
        ([{"city": "Oslo"}, {"city": "total"}], [{"city": "total"}], [{"city": "Oslo"}]),
        ({"city": ["Oslo", "total"], "n": [1, 2]}, [{"city": "total"}], {"city": ["Oslo"], "n": [1]}),
        ('{"id": 1, "n": 2}', ["id"], {"n": 2}),
        ("id,n\n1,2", ["id"], [{"n": 2}]),
        ('{"n": 2}', ["id"], '{"n": 2}'),
        ({"id": 1, "$bytes": "zz"}, ["id"], {"$$bytes": "zz"}),
    ],
)
def test_ignored_parts_are_taken_out_of_a_copy(output, ignore, rest):
    before = json.dumps(output)
    once = Outputs([output], [output]).ignoring(ignore)
    assert once.x == once.ignoring(ignore).x == [rest]
    assert json.dumps(output) == before
