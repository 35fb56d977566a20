"""`Canaries`, inside a job."""

import collections
import dataclasses
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dpwatch_probe import Canaries, FileSink
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.coins import Key

ROWS = [{"user": "ann", "page": "Secret page", "spend": 2.5}, {"user": "bob", "page": "Home", "spend": 9.0}]
KEYS = {"unit": "user", "group": "page", "groups": 2, "count": 120, "ballast": 2, "seed": 0}
COLUMNS = pd.DataFrame(ROWS).to_dict("list")
Visit = collections.namedtuple("Visit", "user page spend")
Spent = dataclasses.make_dataclass("Spent", ["user", "page", "spend"])
TABLES = {
    "records": ROWS,
    "named tuples": tuple(Visit(**row) for row in ROWS),
    "dataclasses": [Spent(**row) for row in ROWS],
    "columns": COLUMNS,
    "structured array": frames.as_records(COLUMNS),
    "pandas": pd.DataFrame(ROWS).astype({"page": "category", "spend": "float32"}),
    "polars": pl.DataFrame(ROWS),
    "arrow": pa.table(COLUMNS),
}


def counted(rows):
    return dict(collections.Counter(row["page"] for row in rows))


def sent(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_planting_keeps_the_type_and_cleaning_undoes_it(table):
    canaries = Canaries("m", x=table, **KEYS)
    planted = canaries.plant(table)
    assert type(planted) is type(table) is type(canaries.rows())
    assert (
        frames.sample_of(planted, None).cells == frames.sample_of(Canaries("m", x=ROWS, **KEYS).plant(ROWS), None).cells
    )
    assert frames.sample_of(canaries.clean(planted)).cells == COLUMNS
    if not isinstance(table, np.ndarray):  # whose texts get longer
        assert frames.sample_of(planted).dtypes == frames.sample_of(table).dtypes


@pytest.mark.parametrize("neighbours", ["add_remove", "replace"])
def test_a_coin_changes_one_person_and_nothing_else(monkeypatch, neighbours):
    keys = KEYS | {"neighbours": neighbours, "rows": 2, "domain": {"min": 0, "max": 10, "beyond": True}}
    coins = np.random.default_rng(0).random(120) < 0.5

    def rows(flipped):
        monkeypatch.setattr(Key, "coins", lambda self: coins ^ (np.arange(120) == flipped))
        return [tuple(row.values()) for row in Canaries("m", x=ROWS, **keys).rows()]

    usual = rows(-1)
    for canary in range(5, 120, 10):  # one of every kind
        other = rows(canary)
        [person] = {row[0] for row in set(usual) ^ set(other)}
        assert [row for row in usual if row[0] != person] == [row for row in other if row[0] != person]
        assert sum(any(row[0] == person for row in side) for side in (usual, other)) == 1 + (neighbours == "replace")


@pytest.mark.parametrize(
    "form",
    [
        lambda counts: list(counts.items())[::-1],
        lambda counts: pd.Series(counts),
        lambda counts: {(page,): {"n": n} for page, n in counts.items()},
        lambda counts: pl.DataFrame({"Page": list(counts), "n": list(counts.values())}),
    ],
)
def test_every_form_of_a_release_gives_the_same_counts_and_no_secret(form, tmp_path):
    path, key = tmp_path / "sent", tmp_path / "key"
    for reform in (form, dict):
        canaries = Canaries("m", x=ROWS, key=key, **KEYS)
        release = reform(counted(canaries.plant(ROWS)))
        assert Canaries.load(key).score(release, FileSink(path), version="7")
        assert len(canaries.clean(release)) == 2
    first, second = sent(path)
    assert [each["ranked"] for each in first["tallies"]] == [each["ranked"] for each in second["tallies"]]
    assert first["version"] == "7"
    for secret in ("Secret page", "dpwatch-", json.loads(key.read_text())["secret"]):
        assert secret not in path.read_text()


def test_evidence_that_was_not_delivered_goes_with_the_next(tmp_path):
    for sink, delivered in ((tmp_path / "no such folder/sent", False), (tmp_path / "sent", True)):
        canaries = Canaries("m", x=ROWS, key=tmp_path / "key", **KEYS | {"seed": None})
        assert canaries.score(counted(canaries.plant(ROWS)), FileSink(sink)) == delivered
    assert len({release["coins"] for release in sent(tmp_path / "sent")}) == 2


def test_whole_numbers_take_the_reserved_range():
    table = pd.DataFrame({"user": [1, 2], "page": [5, 6], "day": "2026-01-31"}).astype({"page": "int32"})
    canaries = Canaries("m", x=table, **KEYS | {"group": ["day", "page"]})
    planted = canaries.plant(table)
    assert planted[["user", "page"]][2:].min().min() >= 2_000_000_000
    assert canaries.clean(planted.groupby(["day", "page"]).size()).to_dict() == {("2026-01-31", n): 1 for n in (5, 6)}
    with pytest.raises(ValueError, match="plant them once"):
        canaries.plant(planted)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"group": "url"}, "`group` names 'url'"),
        ({"group": []}, "need `group`"),
        ({"group": "spend"}, "text or whole numbers"),
        ({"unit": None}, "needs `unit`"),
        ({"balast": 3}, "unknown field `balast`"),
        ({"x": [1, 2]}, "a table with named columns"),
        ({"x": pd.DataFrame({"user": ["a"], "page": np.int16(3)})}, "choose another `reserved`"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Canaries("m", **{"x": ROWS, **KEYS, **keys})
