import re
from pathlib import Path

import numpy as np
import pytest

from dpwatch.config.inputs import inputs_of
from dpwatch.inputs.describing import tried_in_words

VISITS = [{"user": 1, "spend": 2.5, "city": "Oslo"}, {"user": 2, "spend": 4.0, "city": "Rome"}]
RANGE = {"min": 0, "max": 9}
OPEN = {"beyond": True, "missing": True}


def line(x, neighbours, domain, kinds=("rows all alike",), **keys):
    inputs = inputs_of({"x": x, "neighbours": neighbours, "domain": domain, **keys}, Path())
    return tried_in_words(kinds, inputs.space(inputs.layout()).domain)


def test_a_pass_says_what_was_tried_and_what_was_ruled_out():
    assert line(VISITS, "add_remove", RANGE, ["rows all alike", "a person with 1,000 rows", "rows all alike"]) == (
        "Tried: rows all alike; a person with 1,000 rows. Not tried, so allow what the claim covers: "
        "other sizes (`rows`), values past the range or new labels (`beyond`), missing values (`missing`), "
        "other orders (`any_order`), several rows a person (`unit`)."
    )


@pytest.mark.parametrize(
    ("x", "neighbours", "domain", "keys"),
    [
        ([1.0, 2.0], "replace", RANGE, "rows beyond missing any_order"),
        ([1.0, 2.0], "replace", RANGE | OPEN | {"rows": [2, 2], "any_order": True}, "rows"),
        ([1.0, 2.0], "one_entry", RANGE | OPEN, "rows"),
        (np.array([1, 2]), "add_remove", RANGE | {"rows": [1, 9]}, "beyond any_order"),
        (np.array([True, False]), "replace", {}, "rows any_order"),
        (VISITS, "any", RANGE, "rows beyond missing"),
        (VISITS[0], "any", RANGE, "beyond missing"),
        (1.0, "replace", RANGE | {"beyond": True}, "missing"),
    ],
)
def test_only_keys_that_would_allow_more_are_named(x, neighbours, domain, keys):
    assert re.findall("`(.*?)`", line(x, neighbours, domain)) == keys.split()


@pytest.mark.parametrize(("column", "words"), [("spend", "new labels"), ("city", "values past the range")])
def test_beyond_is_named_for_the_columns_that_lack_it(column, words):
    assert f", {words} (`beyond`)" in line(VISITS, "add_remove", {"columns": {column: OPEN}}, unit="user")


def test_a_domain_that_rules_nothing_out_gets_no_advice():
    domain = {"columns": {"spend": RANGE | OPEN, "city": OPEN}, "rows": [1, 99], "any_order": True}
    assert line(VISITS, "add_remove", domain, unit="user") == "Tried: rows all alike."
    assert line(VISITS, "add_remove", domain, kinds=[], unit="user") == ""
