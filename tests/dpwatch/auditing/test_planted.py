"""`audit` with canaries: each fault is convicted and named, and its sound twin passes."""

import string
import sys

import numpy as np
import pandas as pd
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


def by_page(more, noise=1.0, views=VIEWS):
    """Audits sound counts over a public list of pages, beside the column `more(rows, noisy counts)`."""
    rng = np.random.default_rng(0)

    def job(views, canary_groups):
        rows = views.drop_duplicates("user")
        counts = rows["page"].value_counts().reindex(["Home", *canary_groups["page"]], fill_value=0)
        counts += rng.normal(0, noise, len(counts))
        return counts.to_frame().assign(more=more(rows.groupby("page"), counts)).reset_index()

    return dpwatch.audit(job, canaries={"group": "page", "count": COUNT}, max_calls=3, **KEYS | {"x": views})


def in_words(counts):
    return counts.map("{:,.0f} users".format)


@pytest.mark.parametrize(
    ("leak", "twin"),
    [
        (lambda rows: rows["seconds"].max(), lambda counts: counts.where(counts > 0.5)),
        (lambda rows: in_words(rows.size()), in_words),
        (lambda rows: rows.size().map({1: "few"}), lambda counts: (counts > 0.5).map({True: "few"})),
    ],
    ids=["missing where empty", "a number in text", "a label"],
)
def test_a_column_that_is_not_all_numbers_is_read(leak, twin):
    assert "canaries at the limits" in by_page(lambda rows, counts: leak(rows)).text
    assert not by_page(lambda rows, counts: twin(counts)).alarm


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("shown", ["last", list])
def test_ids_in_the_release_are_convicted(whole, shown):
    views = VIEWS.assign(user=np.arange(400) // 2) if whole else VIEWS
    result = by_page(lambda rows, counts: rows["user"].agg(shown), views=views)
    assert result.alarm
    assert "shows people's ids" in result.text


@pytest.mark.parametrize(("noise", "alarm"), [(0.3, True), (1.0, False)])
def test_a_serial_number_neither_hides_a_fault_nor_makes_one(noise, alarm):
    assert by_page(lambda rows, counts: np.arange(len(counts)), noise).alarm == alarm


@pytest.mark.parametrize("coarse", [lambda counts: counts > 0.5, lambda counts: 3 + (counts > 1.5)])
def test_a_flag_on_the_noisy_count_neither_hides_a_fault_nor_takes_the_blame(coarse):
    assert "too little noise" in by_page(lambda rows, counts: coarse(counts).astype(int), 0.45).text


def test_rounding_with_no_noise_never_passes():
    def tens(views):
        return views.drop_duplicates("user")["page"].value_counts().sort_index().round(-1)

    with pytest.raises(DpwatchError, match="came out alike"):
        dpwatch.audit(tens, canaries={"group": "page", "count": COUNT, "ballast": 20}, max_calls=1, **KEYS)
    assert dpwatch.audit(tens, canaries={"group": "page", "count": COUNT, "ballast": 25}, max_calls=2, **KEYS).alarm


def test_a_job_that_never_reads_the_canaries_does_not_pass():
    rng = np.random.default_rng(0)

    def deaf(views, canary_groups):
        return canary_groups.assign(**{name: rng.normal(size=len(canary_groups)) for name in string.ascii_letters})

    with pytest.raises(DpwatchError, match="did the job read them"):
        dpwatch.audit(deaf, canaries={"group": "page", "count": COUNT}, max_calls=10, **KEYS)


def counted(views):
    return views.drop_duplicates("user")["page"].value_counts().sort_index()


def thresholded(job, max_calls=2):
    """Audits a job on the counts of users, of which Laplace noise of scale 1 and a threshold of 15 spend the claim."""
    keys = {"x": VIEWS, "unit": "user", "neighbours": "add_remove", "epsilon": 1, "delta": 1e-6}
    canaries = {"group": "page", "count": COUNT, "ballast": 18}
    return dpwatch.audit(lambda views: job(counted(views)), canaries=canaries, max_calls=max_calls, alpha=0.01, **keys)


def noisy(counts, rng, scale=1.0):
    counts = counts + scale * rng.laplace(size=len(counts))
    return counts[counts > 15]


@pytest.mark.parametrize("label", [["users", "rating"], [2, 1]])
@pytest.mark.parametrize(("scale", "alarm"), [(0.4, True), (1.0, False)])
def test_every_row_of_a_long_table_is_read_in_any_order(label, scale, alarm):
    rng = np.random.default_rng(0)

    def job(counts):
        users = noisy(counts, rng, scale).rename("value").reset_index().assign(statistic=label[0])
        ratings = users.assign(statistic=label[1], value=rng.normal(19, 9, len(users)))
        return pd.concat([users, ratings]).sample(frac=1, random_state=rng)

    result = thresholded(job)
    assert (result.alarm, result.warnings) == (alarm, ())


@pytest.mark.parametrize(("scale", "alarm"), [(0.4, True), (1.0, False)])
def test_a_job_that_crosses_its_keys_is_judged_by_the_rows_that_were_planted(scale, alarm):
    rng = np.random.default_rng(0)

    def job(views):
        counts = views.drop_duplicates("user").groupby(["page", "day"]).size()
        pages = noisy(counts, rng, 0).index.get_level_values("page")  # those with ballast, whatever the coins
        every = pd.MultiIndex.from_product([pages, ["sun", "mon", "tue"]], names=["page", "day"])
        return noisy(counts.reindex(every, fill_value=15), rng, scale)

    keys = {"x": VIEWS.assign(day="mon"), "unit": "user", "neighbours": "add_remove", "epsilon": 1, "delta": 1e-6}
    canaries = {"group": ["page", "day"], "count": COUNT, "ballast": 18}
    result = dpwatch.audit(job, canaries=canaries, max_calls=2, alpha=0.01, **keys)
    assert (result.alarm, result.warnings, "(row" in result.text) == (alarm, (), False)


def test_a_job_that_writes_each_group_twice_spends_twice():
    rng = np.random.default_rng(0)
    result = thresholded(lambda counts: pd.concat([noisy(counts, rng), noisy(counts, rng)]))
    assert result.alarm
    assert "repeat a canary's group" in result.warnings[0]


def test_noise_that_skips_some_groups_is_convicted():
    rng = np.random.default_rng(0)
    result = thresholded(lambda counts: noisy(counts, rng, rng.random(len(counts)) > 0.1))
    assert "has no noise in some groups" in result.text


FINISHES = {
    "floats": lambda counts: counts,
    "cents": lambda counts: counts.round(2),
    "whole numbers": lambda counts: counts.round(),
}


@pytest.mark.parametrize("finish", FINISHES)
def test_a_job_with_a_fixed_seed_never_passes(finish):
    with pytest.raises(DpwatchError, match="noise repeats from release to release"):
        thresholded(lambda counts: FINISHES[finish](noisy(counts, np.random.default_rng(0))))


def test_nor_does_one_that_draws_for_its_groups_in_any_order():
    order = np.random.default_rng(1)
    with pytest.raises(DpwatchError, match="noise repeats from release to release"):
        thresholded(lambda counts: noisy(counts.sample(frac=1, random_state=order), np.random.default_rng(0)), 5)


@pytest.mark.parametrize("finish", [*FINISHES.values(), lambda counts: counts.rank(), lambda counts: counts // 7])
def test_fresh_noise_is_not_taken_for_a_fixed_seed(finish):
    rng = np.random.default_rng(0)
    assert not thresholded(lambda counts: finish(noisy(counts, rng)), max_calls=4).alarm
