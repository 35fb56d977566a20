"""Both inputs of every pair have the types of x all the way down, and are neighbours as the mechanism gets them."""

import collections
import itertools
import types
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpwatch
from dpwatch.config.pairs import load_inputs
from dpwatch.config.schema import monitor_config
from dpwatch.inputs.change import Change
from dpwatch.limits import MAX_PAIRS

Point = collections.namedtuple("Point", "a b")


class Batch(list):
    pass


def masked(cells, dtype):
    return np.ma.array(cells, dtype, mask=np.arange(np.size(cells)).reshape(np.shape(cells)) == 1, fill_value=99)


ROWS = {
    "int": lambda a, b: a,
    "float": lambda a, b: a / 4,
    "float32": lambda a, b: np.float32(a / 10),
    "uint8": lambda a, b: np.uint8(a),
    "tuple": lambda a, b: ("ab"[a % 2], b),
    "named": lambda a, b: Point(np.int16(a), (b / 4, [np.str_("t"), True])),
    "ordered": lambda a, b: collections.OrderedDict(a=a, b=Point(b, b / 2)),
    "default": lambda a, b: collections.defaultdict(int, a=a, b=()),
    "arrays": lambda a, b: (np.full((2, 1), a / 10, np.float32), np.array(b, np.int8)),
    "masked": lambda a, b: {"v": masked([a, b, a], np.float32)},
}
TABLES = {
    "float32": lambda rows: np.array(rows, np.float32) / np.float32(10),
    "three axes": lambda rows: np.array(rows, np.uint8)[:, :, None],
    "masked": lambda rows: masked([a for a, _ in rows], np.int16),
    "masked table": lambda rows: masked(rows, np.float32),
    "records": lambda rows: np.rec.array(rows, [("a", "i2"), ("b", "f4")]),
    "columns": lambda rows: collections.OrderedDict(a=tuple(a for a, _ in rows), b=np.array(rows, "f2")[:, 1]),
    "named columns": lambda rows: Point(np.array(rows, "f4"), [b for _, b in rows]),
    "X, y": lambda rows: (np.array(rows, "f4"), np.array(rows, "i1")[:, 0]),
    "series": lambda rows: pd.Series([a for a, _ in rows], dtype="Int16", name="n"),
    "pandas": lambda rows: pd.DataFrame(rows, columns=["a", "b"]).astype({"a": "uint8", "b": "float32"}),
    "polars": lambda rows: pl.DataFrame(rows, {"a": pl.Int8, "b": pl.Float32}, orient="row"),
    "arrow": lambda rows: pa.table({"a": np.array(rows, "i1")[:, 0], "b": np.array(rows, "f4")[:, 1]}),
}
TABLES |= {
    f"{container.__name__} of {name}": lambda rows, row=row, container=container: container(row(*r) for r in rows)
    for (name, row), container in zip(ROWS.items(), itertools.cycle([list, tuple, Batch]), strict=False)
}
SINGLES = {f"one {name}": lambda rows, row=ROWS[name]: row(*rows[0]) for name in ("int", "float32", "named", "ordered")}
SINGLES |= {
    "no axes": lambda rows: np.array(rows[0][0], np.float32),
    "counter": lambda rows: collections.Counter(a=rows[0][0], b=rows[0][1]),
    "read-only": lambda rows: types.MappingProxyType({"a": rows[0][0], "b": [0.5]}),
}
MOVING = ["one_entry", "every_entry"]


def loaded(**keys):
    return load_inputs(monitor_config("m", {"epsilon": 1, **keys}), Path())


def typed(value):
    """All that a mechanism can tell of a value but its entries and its number of rows."""
    if isinstance(value, pd.DataFrame | pl.DataFrame):
        return type(value), tuple(value.columns), tuple(value.dtypes)
    if isinstance(value, pa.Table):
        return type(value), value.schema
    if hasattr(value, "dtype"):
        return type(value), value.dtype, value.shape[1:], getattr(value, "fill_value", 0), getattr(value, "name", "")
    if hasattr(value, "keys"):
        return type(value), getattr(value, "default_factory", None), *((key, typed(value[key])) for key in value)
    if isinstance(value, list | tuple):
        return type(value), *dict.fromkeys(map(typed, value))
    return type(value)


def numbers(value):
    """In order, with NaN for a masked one."""
    value = value.to_pandas() if isinstance(value, pa.Table) else value
    if hasattr(value, "to_numpy"):
        return np.asarray(value.to_numpy(), float).ravel().tolist()
    if isinstance(value, np.ndarray):
        return numbers(value.tolist())
    if hasattr(value, "keys") or isinstance(value, list | tuple):
        return [number for part in (value.values() if hasattr(value, "keys") else value) for number in numbers(part)]
    return [] if isinstance(value, str) else [np.nan if value is None else float(value)]


@pytest.mark.parametrize("form", [*TABLES, *SINGLES])
@settings(max_examples=2)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), max_size=4))
def test_every_kind_of_input_keeps_its_types(form, rows):
    x, sensitivity = (TABLES | SINGLES)[form]([(7, 5), (0, 1), (9, 3), (4, 0), *rows]), 1.3
    kinds = [*MOVING, "zero_out", *["add_remove", "replace", "any"] * (form in TABLES)]
    for kind, domain in itertools.product(kinds, [None, {"min": 0, "max": 9.7}]):
        if "masked" in form and "of" in form and domain:
            domain["missing"] = True
        made = loaded(x=x, neighbours=kind, sensitivity=sensitivity, domain=domain)
        more = itertools.islice(made.space.sample(), 0, 12, 3) if domain else ()
        for _, first, second in [*made.pairs, *(made.space.pair("", change) for change in more)]:
            assert typed(first) == typed(second) == typed(x)
            if not domain:
                np.testing.assert_array_equal(numbers(first), numbers(x))
            if kind in MOVING:
                assert np.isnan(numbers(first)).tolist() == np.isnan(numbers(second)).tolist()
                moves = np.nan_to_num(np.abs(np.subtract(numbers(first), numbers(second))))
                assert 0 < moves.max() <= sensitivity
                assert kind == "every_entry" or np.count_nonzero(moves) == 1


@settings(max_examples=30)
@given(st.lists(st.floats(0, 5), min_size=1, max_size=30), st.sampled_from([*MOVING, "add_remove"]))
def test_the_pairs_around_a_plain_x_have_names_of_their_own_and_keep_to_the_bounds(x, kind):
    pairs = loaded(x=x, neighbours=kind, sensitivity=0.1, bounds=(0, 5)).pairs
    assert len({pair.name for pair in pairs}) == len(pairs) <= MAX_PAIRS
    for _, _, x_prime in pairs:
        assert 0 <= min(x_prime) <= max(x_prime) <= 5
        before, after = collections.Counter(x), collections.Counter(x_prime)
        assert kind in MOVING or ((before - after) + (after - before)).total() == 1


def test_a_ragged_x_keeps_the_type_of_each_part():
    x = [(1, np.float32(2)), [3.5], {"n": 4}]
    assert [repr(pair.x_prime) for pair in loaded(x=x, neighbours="one_entry").pairs[:2]] == [
        "[(2, np.float32(2.0)), [3.5], {'n': 4}]",
        "[(1, np.float32(3.0)), [3.5], {'n': 4}]",
    ]
    assert repr(loaded(x=x, neighbours="add_remove").pairs[1].x_prime) == repr(x[::2])


def test_a_named_tuple_of_people_is_a_plain_tuple_in_both_inputs():
    pairs = loaded(x=Point(3, 5), neighbours="add_remove").pairs
    assert {type(each) for _, *both in pairs for each in both} == {tuple}
    assert [pair.x_prime for pair in pairs[:2]] == [(5,), (3,)]


def test_whole_numbers_that_must_move_by_a_fraction_are_floats_in_both_inputs():
    assert repr(loaded(x=[1, 2], neighbours="one_entry", sensitivity=0.5).pairs[0][1:]) == "([1.0, 2.0], [1.5, 2.0])"


def test_under_a_domain_a_whole_number_beside_floats_is_a_float_in_both_inputs():
    pairs = loaded(x=[1, 2.5], neighbours="one_entry", domain={}).pairs
    assert {type(cell) for pair in pairs for cell in pair.x + pair.x_prime} == {float}


def test_an_array_of_texts_has_room_for_a_longer_value_in_both_inputs():
    pair = loaded(x=np.array(["a", "b"]), neighbours="replace", domain={"values": ["a", "b", "long"]}).pairs[0]
    assert (pair.x.dtype, pair.x_prime.dtype, pair.x_prime[-1]) == ("U4", "U4", "long")


def test_a_histogram_keeps_its_index():
    pairs = loaded(x=pd.Series({"Oslo": 3, "Rome": 5}), neighbours="one_entry").pairs
    assert {tuple(side.index) for pair in pairs for side in pair[1:]} == {("Oslo", "Rome")}


@pytest.mark.parametrize(("dtype", "cell"), [("f4", 1e6 + 0.1), ("i4", 1e6 + 0.5), ("i4", 2**31), ("i4", None)])
def test_a_pair_that_the_cast_would_change_is_refused(dtype, cell):
    space = loaded(x=np.array([10**6], dtype), neighbours="replace", domain={}).space
    assert [space.admits(Change((), ((10**6,),), ((new,),))) for new in (cell, 10**6 + 1)] == [False, True]


@pytest.mark.parametrize("domain", [None, {"columns": {"spend": {"min": 0, "max": 9}}}])
@pytest.mark.parametrize("unit", [None, "user"])
@pytest.mark.parametrize("size", [1, 3])
def test_no_input_is_empty_unless_rows_says_so(domain, unit, size):
    keys = {"x": [{"user": 1, "spend": 2.5}] * size, "neighbours": "add_remove", "unit": unit}
    made = loaded(domain=domain, **keys)
    assert all(pair.x and pair.x_prime for pair in made.pairs)
    assert not domain or all(change.x and change.x_prime for change in itertools.islice(made.space.sample(), 200))
    assert not all(change.x and change.x_prime for change in loaded(domain={"rows": [0, 5]}, **keys).space.edges())


@pytest.mark.parametrize(
    ("exact", "keys"),
    [
        (lambda rows: len(set(rows)), {"x": [("a", 41), ("b", 22), ("c", 35)], "neighbours": "add_remove"}),
        (lambda x: 10 * float(x[0]), {"x": np.array([1e6], "f4"), "neighbours": "one_entry", "sensitivity": 0.1}),
        (max, {"x": [0.5], "neighbours": "add_remove", "domain": {"min": 0, "max": 1}}),
    ],
    ids=["tuples", "float32", "empty"],
)
def test_a_sound_mechanism_that_relies_on_this_passes(exact, keys):
    rng = np.random.default_rng(0)
    result = dpwatch.audit(
        lambda x, n: exact(x) + rng.laplace(size=n), epsilon=1, vectorised=True, max_calls=20_000, seed=0, **keys
    )
    assert not result.alarm
