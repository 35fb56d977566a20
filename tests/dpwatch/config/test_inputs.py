from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dpwatch.config.config_file import load
from dpwatch.config.pairs import load_inputs
from dpwatch.config.schema import monitor_config
from dpwatch.errors import DpwatchError

ROWS = [{"user": 1, "spend": 2.5, "city": "Oslo"}, {"user": 2, "spend": 70.0, "city": "Rome"}]
CSV = "user,spend,city\n1,2.5,Oslo\n2,70.0,Rome\n"
SPREADSHEET = '\ufeffVisits in May;;\r\n;;\r\nuser;spend;city\r\n1;"2,5";Oslo\r\n;;\r\n2;70,0;Rome\r\n'


def loaded(folder=Path(), **keys):
    return load_inputs(monitor_config("m", {"epsilon": 1, "neighbours": "replace", **keys}), folder)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x": [5, 101], "domain": {"min": 0, "max": 100}}, r"domain: x has 101, which is outside \[0, 100\]"),
        ({"x": "edge", "domain": {"values": ["chrome"]}}, "x has 'edge', which is not among `values`"),
        ({"x": [1.0, np.nan], "domain": {}}, "x has a missing value; add `missing = true`"),
        ({"x": ["a"], "domain": {"min": 0}}, "`min` and `max` are for numbers, but x has 'a'"),
        ({"x": [1], "domain": {"min": 2, "max": 0}}, "`min` is above `max`"),
        ({"x": [1], "domain": {"min": np.nan}}, "cannot be nan"),
        ({"x": [1], "domain": {"values": [1, 0.5]}}, "lists 0.5, which does not fit the integer entries"),
        ({"x": [1], "domain": {"values": []}}, "no value to choose from"),
        ({"x": np.array([1]), "domain": {"missing": True}}, "int64, which has no missing value"),
        ({"x": [1, 2], "domain": {"rows": [3, 9]}}, "domain.rows: x has 2 rows, which is not from 3 to 9"),
        ({"x": [1, 2], "domain": {"rows": [9, 1]}}, r"expected \[fewest, most\]"),
        ({"x": 1, "domain": {"rows": [1, 9]}}, "a single value, which has no rows"),
        ({"x": 1, "domain": {"any_order": True}}, "domain.any_order: x is a single value"),
        ({"x": [[1], [2, 3]], "neighbours": "zero_out"}, "rows that all have one shape"),
        ({"x": [1], "domain": {"maximum": 3}}, "domain.maximum: unknown key; the nearest known one is `max`"),
        ({"x": [1], "domain": 3}, "domain: expected a table"),
        ({"x": [1], "domain": {"columns": {"a": {}}}}, "x has no columns"),
        ({"x": ROWS, "domain": {"columns": {"spent": {}}}}, "x has no column 'spent'; it has user, spend, city"),
        ({"x": ROWS, "domain": {"columns": {"spend": {"max": 50}}}}, "domain.columns.spend: x has 70.0"),
        ({"x": ROWS, "domain": {"columns": {"spend": {}}, "beyond": True}}, "put it in each column"),
        ({"x": ROWS, "unit": "person"}, "unit: x has no column 'person'; it has user, spend, city"),
        ({"x": [[1, 2]], "unit": 2}, "unit: x has no column '2'; it has 0, 1"),
        ({"x": [{"user": None, "a": 1}], "unit": "user"}, "belongs to nobody"),
        ({"x": ROWS, "unit": "user", "neighbours": "one_entry"}, "does not move people"),
        ({"x": 3, "neighbours": "add_remove", "domain": {}}, "needs x to have a row for each person"),
        ({"x": "chrome", "neighbours": "any"}, "found no neighbour: it needs other values, from a `domain`"),
        ({"x": [1], "neighbours": "add_remove", "domain": {"rows": [1, 1]}}, "found no neighbour"),
        ({"x": [1], "neighbours": "one_entry", "sensitivity": 0.5, "domain": {}}, "found no neighbour"),
        ({"x": 1, "x_prime": 2, "neighbours": None, "domain": {}}, "domain: it is for pairs that dpwatch makes"),
        ({"x": [1], "domain": {}, "valid": lambda x: False}, "valid: it is false for x itself"),
        ({"x": [1], "domain": {}, "valid": lambda x: x["a"]}, "`valid` raised TypeError"),
        ({"x": [1], "domain": {}, "valid": "no_such_module:f"}, "valid: cannot import 'no_such_module'"),
        ({"x": [1], "as": "pandas"}, "there is no `x_file`"),
        ({"x": [1], "x_file": "a.csv"}, "it stands in place of `x`"),
        ({"x_file": "absent.csv"}, "x_file: absent.csv: No such file"),
        ({"x": pd.DataFrame()}, "x: it has no columns"),
        ({"x": pd.DataFrame(ROWS).set_index("user")}, "reset_index"),
    ],
)
def test_a_key_that_cannot_work_is_named(keys, message):
    with pytest.raises(DpwatchError, match=message):
        loaded(**keys)


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("records", ROWS),
        ("pandas", pd.DataFrame(ROWS)),
        ("polars", pl.DataFrame(ROWS)),
        ("numpy", np.array([[1, 2.5, "Oslo"], [2, 70.0, "Rome"]], object)),
    ],
)
@pytest.mark.parametrize("text", [CSV, SPREADSHEET], ids=["plain", "spreadsheet"])
def test_a_file_becomes_what_the_mechanism_takes(write, tmp_path, text, form, expected):
    write("v.csv", text)
    x = loaded(tmp_path, x_file="v.csv", unit="user", **{"as": form}).pairs[0].x
    assert (type(x), repr(x)) == (type(expected), repr(expected))


def test_parquet_keeps_its_types(tmp_path):
    frame = pl.DataFrame(ROWS, {"user": pl.UInt16, "spend": pl.Float32, "city": pl.Enum(["Oslo", "Rome"])})
    frame.write_parquet(tmp_path / "v.parquet")
    assert loaded(tmp_path, x_file="v.parquet", **{"as": "polars"}).pairs[0].x_prime.schema == frame.schema


def test_a_consumer_needs_neither_the_file_nor_the_module(write):
    text = """[monitors.m]
    epsilon = 1
    x_file = "absent.csv"
    valid = "absent:valid"
    neighbours = "add_remove"
    unit = "user"
    domain.columns.spend = { min = 0, max = 50, beyond = true, missing = true }
    """
    names = load(write("m.toml", text)).monitors["m"].rules.pairs
    assert names == ("edge", "above", "below", "missing", "many rows", "many alike", "search")


def test_a_monitor_with_its_own_pair_inherits_no_domain(write):
    text = '[defaults]\nepsilon = 1\nx = 0\nneighbours = "any"\ndomain = {}\n[monitors.m]\nx_prime = 1'
    assert load(write("m.toml", text)).monitors["m"].pairs == (("default", 0, 1),)


def test_an_empty_x_takes_its_type_from_the_domain():
    assert loaded(x=[], neighbours="add_remove", domain={"min": 0, "max": 9}).pairs[0][1:] == ([], [9])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {"x": [0, 5], "neighbours": "one_entry", "bounds": [0, 5]},
            {"entry 0 up": [1, 5], "entry 1 down": [0, 4]},
        ),
        (
            {"x": [{"a": 1}] * 2, "neighbours": "add_remove"},
            {"entry 0 removed": [{"a": 1}], "entry 0 added again": [{"a": 1}] * 3},
        ),
        (
            {"x": {"n": 1.5}, "neighbours": "every_entry", "sensitivity": 2},
            {"entry n up": {"n": 3.5}, "half up, half down": {"n": -0.5}},
        ),
    ],
)
def test_a_config_without_the_newer_keys_has_the_pairs_of_release_0_1(keys, expected):
    assert {pair.name: pair.x_prime for pair in loaded(**keys).pairs} == expected


def test_a_key_finds_its_column_however_the_header_is_capitalised(tmp_path):
    (tmp_path / "v.csv").write_text("User ID,Spend\n1,2.5\n1,3.5\n2,1.5\n")
    domain = {"columns": {"spend": {"min": 0, "max": 9}}}
    pairs = loaded(tmp_path, x_file="v.csv", unit="user_id", domain=domain).pairs
    assert all(list(row) == ["User ID", "Spend"] for pair in pairs for row in pair.x_prime)
    assert max(row["Spend"] for pair in pairs for row in pair.x_prime) >= 9
