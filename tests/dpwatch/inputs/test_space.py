"""Whatever the search calls a mechanism on is inside the domain, typed like x, and paired with a true neighbour.

The checks read the built inputs for themselves, and share no code with what made them.
"""

import collections
import itertools
import math
import random
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dpwatch.config.pairs import load_inputs
from dpwatch.config.schema import monitor_config
from dpwatch.errors import DpwatchError
from dpwatch.inputs.search.choices import amounts, mixtures, redrawn, values
from dpwatch.inputs.search.shrinking import _simpler

Visit = collections.namedtuple("Visit", "user spend city")
NAMES = list(Visit._fields)
TABLES = {
    "records": lambda rows: [dict(zip(NAMES, row, strict=True)) for row in rows],
    "lists": lambda rows: [list(row) for row in rows],
    "named tuples": lambda rows: tuple(Visit(*row) for row in rows),
    "dict of lists": lambda rows: dict(zip(NAMES, map(list, zip(*rows, strict=True)), strict=True)),
    "pandas": lambda rows: pd.DataFrame(rows, columns=NAMES).astype({"user": "int16", "spend": "float32"}),
    "polars": lambda rows: pl.DataFrame(rows, {"user": pl.UInt8, "spend": pl.Float64, "city": pl.String}, orient="row"),
    "X, y": lambda rows: (np.array([row[:2] for row in rows]), np.array([row[2] for row in rows], object)),
}
ENTRIES = {
    "list": list,
    "tuple": tuple,
    "array": np.array,
    "narrow array": lambda cells: np.array(cells, {int: np.int8, float: np.float32}.get(type(cells[0]))),
    "pandas": pd.Series,
    "polars": pl.Series,
    "one value": lambda cells: cells[0],
}
CELLS = {
    "int": (st.integers(0, 9), {"min": -3, "max": 12}),
    "float": (st.sampled_from([0.25, 1.5, 4.0]), {"min": 0.1, "max": 7.3}),
    "listed": (st.sampled_from([1, 2, 5]), {"values": [1, 2, 3, 5]}),
    "text": (st.sampled_from(["ab", "cd"]), {"values": ["ab", "cd", "ef"]}),
    "bool": (st.booleans(), {}),
}
sizes = st.none() | st.tuples(st.integers(0, 1), st.integers(6, 40))


def rows_of(data):
    if isinstance(data, pd.DataFrame | pd.Series):
        return list(zip(*(column.tolist() for _, column in pd.DataFrame(data).items()), strict=True))
    if isinstance(data, pl.DataFrame | pl.Series):
        return pl.DataFrame(data).rows()
    if isinstance(data, dict):
        return list(zip(*data.values(), strict=True))
    if type(data) is tuple and data and isinstance(data[0], np.ndarray):
        return [(*features, label) for features, label in zip(data[0].tolist(), data[1], strict=True)]
    items = data.tolist() if isinstance(data, np.ndarray) else data if isinstance(data, list | tuple) else [data]
    return [tuple(r.values()) if type(r) is dict else tuple(r) if isinstance(r, list | tuple) else (r,) for r in items]


def comparable(data):
    return [tuple(None if cell != cell else cell for cell in row) for row in rows_of(data)]


def assert_typed_like(x, data):
    assert type(data) is type(x) or data is None
    if isinstance(x, pd.DataFrame | pl.DataFrame):
        assert (list(data.columns), list(data.dtypes)) == (list(x.columns), list(x.dtypes))
    elif hasattr(x, "dtype"):
        assert (data.dtype, data.shape[1:]) == (x.dtype, x.shape[1:])
    elif isinstance(x, dict):
        assert list(data) == list(x)
    elif isinstance(x, list | tuple) and isinstance(x[0], np.ndarray):
        list(map(assert_typed_like, x, data))
    elif isinstance(x, list | tuple):
        assert {type(row) for row in data} <= {type(x[0]), type(None)}


def assert_inside(cells, keys, example):
    for cell in cells:
        if cell is None:
            assert keys.get("missing")
            continue
        assert type(cell) is type(example[0])
        if keys.get("beyond"):
            continue
        if "min" in keys:
            assert keys["min"] <= cell <= keys["max"]
        elif type(cell) is not bool:
            assert cell in keys.get("values", example)


def assert_neighbours(x, x_prime, kind, sensitivity, by_user):
    assert x != x_prime
    if kind.endswith("entry"):
        cells = zip(itertools.chain(*x), itertools.chain(*x_prime), strict=True)
        moves = [abs(old - new) for old, new in cells if old != new]
        assert max(moves) <= sensitivity
        assert kind == "every_entry" or len(moves) == 1
    elif by_user:
        [user] = {
            row[0] for row in x + x_prime if [r for r in x if r[0] == row[0]] != [r for r in x_prime if r[0] == row[0]]
        }
        assert [row for row in x if row[0] != user] == [row for row in x_prime if row[0] != user]
        assert sum(any(row[0] == user for row in side) for side in (x, x_prime)) == (2 if kind == "replace" else 1)
    elif kind == "replace":
        assert sum(old != new for old, new in zip(x, x_prime, strict=True)) == 1
    elif kind == "add_remove":
        shorter, longer = sorted((x, x_prime), key=len)
        assert any(longer[:place] + longer[place + 1 :] == shorter for place in range(len(longer)))


def loaded(**keys):
    return load_inputs(monitor_config("m", {"epsilon": 1, **keys}), Path())


def proposals(space, rng):
    """Pairs from every source that a search has, and the single inputs that it calls on its way to them."""
    relation, domain = space.relation, space.domain
    changes = [*itertools.islice(space.edges(), 25), *space.watched(["above", "missing", "many rows"]).values()]
    changes += [space.drawn(rng) for _ in range(15)]
    for change in list(filter(space.admits, changes))[::2]:
        changes += itertools.islice(_simpler(change, domain), 0, None, 3)
        changes.append(redrawn(space, change, rng))
    swept = [path for path in (*amounts(space), *dict(values(domain, rng))) if path.length > 0]
    inputs = [path.point(rng.randint(0, path.length)) for path in swept]
    changes += [change for rows in inputs for change in relation.around(rows)]
    for path, _ in itertools.islice(mixtures(space, rng), 7):
        if path.length > 0:
            step = rng.randrange(path.length)
            inputs.append(path.point(step))
            changes += relation.across(path.point(step), path.point(step + 1))
    return list(filter(space.admits, changes)), list(filter(space.accepts, inputs))


def check(keys, columns, seed):
    x, rows = keys["x"], keys["domain"].get("rows")
    try:
        space = loaded(**keys).space
    except DpwatchError as error:
        assume(not any(cause in str(error) for cause in ("no missing value", "single value", "a row for each person")))
        raise
    example, (changes, inputs) = comparable(x), proposals(space, random.Random(seed))
    pairs = [space.pair("", change) for change in changes]
    assert pairs
    for data in [*map(space.layout.build, inputs), *(side for pair in pairs for side in pair[1:])]:
        assert_typed_like(x, data)
        assert not rows or rows[0] <= len(rows_of(data)) <= rows[1]
        for index, own in columns.items():
            assert_inside({row[index] for row in comparable(data)}, own, [row[index] for row in example])
    for _, first, second in pairs:
        assert rows or len(rows_of(first)) == len(example)
        assert rows or keys["neighbours"] == "add_remove" or len(rows_of(second)) == len(example)
        assert_neighbours(
            comparable(first), comparable(second), keys["neighbours"], keys["sensitivity"], "unit" in keys
        )


@pytest.mark.parametrize("form", ENTRIES)
@pytest.mark.parametrize("kind", ["one_entry", "every_entry", "add_remove", "replace", "any"])
@settings(max_examples=4)
@given(data=st.data())
def test_entries(form, kind, data):
    if form == "one value" and kind == "add_remove":
        form = "list"
    cell, own = CELLS[data.draw(st.sampled_from(list(CELLS)[: 3 if kind.endswith("entry") else None]))]
    own = own | {flag: True for flag in ("beyond", "missing") if data.draw(st.booleans())}
    rows = None if form == "one value" else data.draw(sizes)
    keys = {
        "x": ENTRIES[form](data.draw(st.lists(cell, min_size=1, max_size=6))),
        "neighbours": kind,
        "sensitivity": data.draw(st.sampled_from([2, 2.7])),
        "domain": own | ({"rows": rows} if rows else {}),
    }
    check(keys, {0: own}, data.draw(st.integers(0, 99)))


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize(
    "kind", ["one_entry", "every_entry", "add_remove", "replace", "any", "add_remove user", "replace user"]
)
@settings(max_examples=2)
@given(data=st.data())
def test_tables(form, kind, data):
    visits = data.draw(
        st.lists(st.tuples(st.integers(1, 3), CELLS["float"][0], CELLS["text"][0]), min_size=1, max_size=6)
    )
    flags = st.fixed_dictionaries({}, optional={"beyond": st.just(True), "missing": st.just(True)})
    columns = {1: CELLS["float"][1] | data.draw(flags), 2: data.draw(flags)}
    names, rows = range(3) if form in ("lists", "X, y") else NAMES, data.draw(sizes)
    keys = {
        "x": TABLES[form](visits),
        "neighbours": kind.split()[0],
        "sensitivity": 0.7,
        "domain": {"columns": {names[index]: own for index, own in columns.items()}} | ({"rows": rows} if rows else {}),
    }
    if "user" in kind:
        keys["unit"] = names[0]
    elif not kind.endswith("entry"):
        columns[0] = {}
    check(keys, columns, data.draw(st.integers(0, 99)))


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("kind", ["add_remove", "replace"])
def test_without_a_domain_x_stays_and_whole_users_move(form, kind):
    x = TABLES[form]([(1, 0.25, "ab"), (2, 1.5, "cd"), (1, 4.0, "cd"), (3, 1.5, "ab"), (1, 0.25, "ab")])
    pairs = loaded(x=x, neighbours=kind, unit=0).pairs
    assert len(pairs) > 5
    for pair in pairs:
        assert_typed_like(x, pair.x_prime)
        assert comparable(pair.x) == comparable(x)
        assert {row[1] for row in rows_of(pair.x_prime)} <= {0.25, 1.5, 4.0}
        assert_neighbours(comparable(x), comparable(pair.x_prime), kind, 1, by_user=True)


@pytest.mark.parametrize(
    "domain", [None, {"columns": {"spend": {"min": 1, "max": 5, "missing": True}}, "rows": [1, 9]}]
)
def test_zero_out_zeroes_the_numbers_of_one_person(domain):
    x = TABLES["records"]([(1, 1.25, "ab"), (2, 1.5, "cd"), (1, 4.0, "cd")])
    space = loaded(x=x, neighbours="zero_out", unit="user", domain=domain).space
    pairs = [space.pair("", change) for change in proposals(space, random.Random(0))[0]]
    assert pairs
    for _, first, second in pairs:
        [user] = {old["user"] for old, new in zip(first, second, strict=True) if old != new}
        assert second == [row | {"spend": 0.0} if row["user"] == user else row for row in first]


@pytest.mark.parametrize("kind", ["add_remove", "replace"])
def test_under_any_order_the_inputs_differ_in_one_person_and_in_order(kind):
    x = TABLES["lists"]([(1, 1.25, "ab"), (2, 1.5, "cd"), (1, 4.0, "cd"), (3, 2.0, "ab")])
    domain = {"columns": {1: {"min": 0, "max": 5}}, "rows": [1, 50]}
    ordered, free = (
        loaded(x=x, neighbours=kind, unit=0, domain=domain | {"any_order": b}).space for b in (False, True)
    )
    changes = proposals(free, random.Random(0))[0]
    for change in changes:
        first, second = (collections.Counter(map(tuple, side)) for side in free.pair("", change)[1:])
        assert len({row[0] for row in (first - second) + (second - first)}) <= 1
        assert ordered.admits(change) == (not change.order)
    assert len({change.order for change in changes}) > 2


def test_features_and_labels_move_together():
    x = np.arange(8.0).reshape(4, 2), np.array([0, 1, 1, 0], np.int8)
    for _, _, (features, labels) in loaded(x=x, neighbours="add_remove").pairs:
        assert (len(features), labels.dtype) == (len(labels), np.int8)
        assert len(labels) in (3, 5)


def test_weights_move_with_their_rows():
    pairs = loaded(x=(np.eye(4), np.arange(4), np.ones(4)), neighbours="add_remove").pairs
    assert {tuple(map(len, pair.x_prime)) for pair in pairs} == {(3, 3, 3), (5, 5, 5)}


def test_what_is_said_of_entries_leaves_labels_and_ids_alone():
    x = np.array([[7, 0.5], [8, 0.2]]), np.array([0, 1])
    space = loaded(x=x, neighbours="replace", unit=0, domain={"min": -1, "max": 1, "beyond": True}).space
    pairs = [space.pair("", change) for change in itertools.islice(space.sample(), 200)]
    assert {label for pair in pairs for label in pair.x_prime[1]} == {0, 1}
    assert math.inf in {row[1] for pair in pairs for row in pair.x_prime[0]}


def test_a_categorical_column_keeps_to_its_categories():
    x = pd.DataFrame({"plan": pd.Categorical(["free", "paid"], ["free", "paid", "trial"]), "age": pd.array([30, None])})
    columns = {"plan": {"values": ["free", "paid"], "beyond": True}, "age": {"min": 0, "max": 99, "missing": True}}
    space = loaded(x=x, neighbours="replace", domain={"columns": columns}).space
    frames = [space.pair("", change).x_prime for change in itertools.islice(space.sample(), 60)]
    assert all(list(frame.dtypes) == list(x.dtypes) for frame in frames)
    assert set(pd.concat(frames).plan) == {"free", "paid", "trial"}


def test_nested_rows_keep_their_shape():
    x = [{"user": "u1", "vector": np.ones(2, np.float32)}, {"user": "u2", "vector": np.zeros(2, np.float32)}]
    domain = {"columns": {"vector": {"min": -1, "max": 1}}}
    added = loaded(x=x, neighbours="add_remove", unit="user", domain=domain).pairs[0].x_prime[-1]
    assert (added["user"], added["vector"].dtype, added["vector"].tolist()) == ("new-1", np.float32, [1, 1])


def test_an_input_that_is_not_valid_is_never_used():
    space = loaded(x=[1, 2, 3], neighbours="replace", domain={"min": 0, "max": 9}, valid=lambda x: x == sorted(x)).space
    changes, inputs = proposals(space, random.Random(0))
    assert changes
    assert all(list(rows) == sorted(rows) for rows in [*inputs, *(c.x for c in changes), *(c.x_prime for c in changes)])


def test_valid_also_filters_the_pairs_around_a_plain_x():
    pairs = loaded(x=[1, 1], neighbours="one_entry", valid=lambda x: sum(x) <= 2).pairs
    assert [pair.x_prime for pair in pairs] == [[0, 1], [1, 0]]
