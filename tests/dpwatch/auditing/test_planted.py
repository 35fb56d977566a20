"""`audit` with canaries: each fault is convicted and named, and its sound twin passes."""

import sys

import numpy as np
import pytest

import dpwatch
from dpwatch import DpwatchError
from tests.rigs.daily import DOMAIN, FAULTS, VIEWS, Job
from tests.rigs.processes import ROOT

CLAIM, COUNT = {"rho": 0.5, "delta": 1e-6}, 2000
FAINT = ("half the noise", "threshold at a quarter")
SHOWN = [name for name in FAULTS if name != "threshold halved"]  # too faint here
KEYS = {"x": VIEWS, "unit": "user", "neighbours": "add_remove", "domain": DOMAIN, "seed": 0, **CLAIM}
REPLACED = ("half the noise", "no clip", "groups not bounded", "no threshold")


@pytest.mark.parametrize(
    ("name", "neighbours"), [*((name, "add_remove") for name in SHOWN), *((name, "replace") for name in REPLACED)]
)
def test_a_fault_is_convicted_and_named(name, neighbours):
    fault, kind, cause = FAULTS[name]
    result = Job(CLAIM, neighbours, **fault).audit(10 if name in FAINT else 3, count=COUNT)
    assert result.alarm
    assert f"canaries {kind}" in result.text
    assert cause in result.text


@pytest.mark.parametrize(("neighbours", "max_calls"), [("add_remove", None), ("replace", 3)])
def test_the_sound_twin_passes(neighbours, max_calls):
    result = Job(CLAIM, neighbours).audit(max_calls, count=COUNT)
    assert (result.alarm, result.calls, result.warnings) == (False, max_calls or 10, ())
    assert 0 < result.lower_bound < 0.5


def test_a_public_list_of_groups_and_an_assertion():
    rng = np.random.default_rng(0)

    def counts(views, canary_groups, noise=1.0):
        views = views.drop_duplicates("user")
        pages = views["page"].value_counts().reindex(["Home", *canary_groups["page"]], fill_value=0)
        return pages + rng.normal(0, noise, len(pages))

    keys = {**KEYS, "canaries": {"group": "page", "count": COUNT, "ballast": 1}, "max_calls": 2}
    dpwatch.assert_no_violation(counts, **keys)
    with pytest.raises(AssertionError, match="too little noise"):
        dpwatch.assert_no_violation(counts, options={"noise": 0.3}, **keys)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda views: {"Home": 1.5}, "no canary left a trace"),
        (lambda views: views["seconds"].astype(int), "raised IntCastingNaNError.*that is a leak too"),
        (lambda views: views.head(3).rename(columns={"page": "url"}), "no column 'page'"),
        (lambda views: None, "a release is a table"),
    ],
)
def test_no_verdict_where_nothing_could_be_seen(job, message):
    with pytest.raises(DpwatchError, match=message):
        dpwatch.audit(job, canaries={"group": "page", "count": COUNT, "ballast": 1}, max_calls=2, **KEYS)


def test_a_job_gets_files_and_its_release_is_read():
    job = [sys.executable, ROOT / "examples/daily/pandas_job.py", "{input}", "--out={output}", "--noise=0"]
    canaries = {"group": "page", "groups": 2, "count": COUNT, "ballast": 16}
    result = dpwatch.audit(job=job, canaries=canaries, max_calls=2, **KEYS)
    assert "has no noise" in result.text
