"""Canaries look like real rows, and real rows are never taken for them."""

import datetime

import numpy as np
import pandas as pd
import pytest

import dpwatch
from dpwatch_probe import Canaries, FileSink

X = pd.DataFrame({"user": ["ann", "bob"], "page": ["Home", "Search"]})
DEVICES = ["phone", "tablet", "desktop"]


def canaries(x, **keys):
    return Canaries("m", x=x, **{"unit": "user", "group": "page", "count": 100, "ballast": 2, "seed": 0} | keys)


def test_flags_and_codes_keep_the_first_value_and_amounts_go_to_their_limits():
    x = X.assign(status=[200, 404], bot=[False, True], test=[0, 1], clicks=[1, 9], seconds=[2.5, 3.0], age=[30, 60])
    rows = canaries(x, domain={"columns": {"age": {"max": 99}}}).rows()
    found = {name: sorted(set(rows[name])) for name in x.columns[2:]}
    assert found == {
        "status": [200],
        "bot": [False],
        "test": [0],
        "clicks": [1, 9],
        "seconds": [2.5, 3.0],
        "age": [30, 99],
    }


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("a", "10:00"),
        ("a", "2027-01-02T23:59:58Z"),
        ("a", datetime.datetime(2027, 1, 2, 23, 59, 59)),
        ("ts", 1_800_000_000),
        ("a", "10.0.0.255"),
        ("a", "2001:db8::1"),
        ("session", "s1"),
        ("session_id", 7),
    ],
)
def test_a_heavy_persons_rows_differ(name, first):
    x = X.assign(country=["fr", "de"], **{name: [first, first]})
    for rows in (canaries(x, rows=2, groups=2).rows(), canaries(x, unit=None).rows().drop(columns="user")):
        assert not rows.duplicated(["user", name] if "user" in rows else ["page", name]).any()
        assert set(rows["country"]) == {"fr"}
        assert "2027" not in str(first) or rows[name].astype(str).str.startswith("2027-01-02").all()


def one_device(rows):
    return (rows[DEVICES].sum(axis=1) == 1).all()


def test_every_row_is_valid():
    x = X.assign(phone=[1, 0], tablet=[0, 1], desktop=[0, 0], seconds=[1.0, 2.0])
    rows = canaries(x, valid=one_device, domain={"min": 0, "max": 1, "beyond": True}).rows()
    assert one_device(rows)
    assert rows["seconds"].max() == 1000


def test_no_person_has_more_rows_than_valid_allows():
    assert canaries(X).rows()["user"].value_counts().max() == 20
    assert canaries(X, valid=lambda rows: rows["user"].is_unique).rows()["user"].is_unique
    with pytest.raises(ValueError, match="`valid` is false for the first row"):
        canaries(X, valid=lambda rows: False)


@pytest.mark.parametrize(("scale", "alarm"), [(1, False), (0.3, True)])
def test_an_audit_takes_valid(scale, alarm):
    rng = np.random.default_rng(0)

    def job(rows, canary_groups):
        totals = rows.groupby("page")[DEVICES].sum().reindex(["Home", "Search", *canary_groups.page], fill_value=0)
        return totals + rng.laplace(0, scale, totals.shape)

    x = pd.DataFrame(np.eye(3, dtype=int), columns=DEVICES).assign(page=["Home", "Search", "Home"])
    keys = {"neighbours": "add_remove", "epsilon": 1, "bounds": (0, 1), "seed": 0, "max_calls": 3}
    assert dpwatch.audit(job, x=x, valid=one_device, canaries={"group": "page", "count": 2000}, **keys).alarm == alarm


@pytest.mark.parametrize("column", ["user", "page"])
def test_real_keys_in_the_reserved_range_are_refused(column):
    x = pd.DataFrame({"user": [1, 2], "page": [17, 18]})
    with pytest.raises(ValueError, match="`reserved` range"):
        canaries(x).plant(x.assign(**{column: [1, 2_000_000_000]}))
    release = canaries(x).plant(x).groupby("page").size().rename("n")
    assert list(canaries(x).clean(release).index) == [17, 18]
    with pytest.raises(ValueError, match="`reserved` range"):
        canaries(x).clean(release.rename({17: 2_000_000_000}))


def test_a_name_is_found_in_any_case_and_among_other_text():
    naming = canaries(X)._set.naming
    [name] = naming.groups(range(7, 8))
    assert naming.find([name.upper(), f"/{name}?a=1", "Home", None]).tolist() == [7, 7, -1, -1]
    assert naming.find([name.replace("-007", "-7")]).tolist() == [7]  # as a stored key's canaries may be spelled
    texts = [f"1,{name.upper()},2".encode(), "dpwatch-0123abcd-p7", "dpwatch-docs"]
    assert list(map(naming.mentions, texts)) == [True, True, False]


def test_no_message_repeats_a_header_that_may_be_a_row(tmp_path):
    headerless = pd.DataFrame({"rare-illness": ["bob"], "100.5": [1.0]})
    for step in (canaries(X).plant, lambda table: canaries(X).score(table, FileSink(tmp_path / "e.jsonl"))):
        with pytest.raises(ValueError, match="column") as caught:
            step(headerless)
        assert "rare-illness" not in str(caught.value)
