"""Whatever a reader of a release could see convicts, and each leak's sound twin passes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dpwatch
from dpwatch import DpwatchError

X = pd.DataFrame(
    {"user": ["ann", "bob"], "page": ["Home", "Search"], "country": ["fr", "de"], "at": ["10:00", "10:05"]}
)
KEYS = {"x": X, "unit": "user", "neighbours": "add_remove", "epsilon": 1, "delta": 1e-6, "alpha": 0.01, "seed": 0}


def audit(job, max_calls=3, group="page", ballast=18, **keys):
    """The job gets the rows, a generator, and the public list of pages."""
    rng = np.random.default_rng(0)

    def run(rows, canary_groups):
        return job(rows, rng, ["Home", "Search", *canary_groups["page"]])

    canaries = {"group": group, "ballast": ballast, "count": 2000}
    return dpwatch.audit(run, canaries=canaries, max_calls=max_calls, progress=False, **KEYS | keys)


def exact(rows, by="page"):
    return rows.drop_duplicates("user").groupby(by, observed=True).size().rename("n")


def noisy(counts, rng, scale=1.0, above=15):
    counts = counts + rng.laplace(0, scale, len(counts))
    return counts[counts > above]


def in_a_struct(counts, inner):
    return pa.table(
        {"page": list(counts.index), "n": counts.to_numpy(), "more": [{"n": n} for n in inner[counts.index]]}
    )


def with_categories(counts, categories):
    return counts.reset_index().astype({"page": pd.CategoricalDtype(categories)})


def with_subtotals(rows, rng, scale):
    """Beside three countries that the canaries are not in."""
    cells, totals = noisy(exact(rows), rng, 2, 28), exact(rows)
    totals = totals[cells.index] + rng.laplace(0, scale, len(cells))
    others = {country: noisy(0 * cells, rng, 2, -np.inf) for country in ("at", "be", "ch")}
    return pd.concat({**others, "fr": cells, "ALL": totals}, names=["country"]).sort_index(level="page").reset_index()


def by_rounded_then_true(rows, rng, pages):
    return noisy(exact(rows).sort_values(kind="stable"), rng).round().sort_values(kind="stable")


def first_page(rows):
    return rows[rows.page == rows.groupby("user").page.transform("first")]


def in_the_order_of_the_input(rows, rng, pages):
    listed = pd.Index([*rows.page.unique(), *pages], name="page").unique()
    return noisy(exact(rows).reindex(listed, fill_value=0), rng, above=-np.inf)


LEAKS = {
    "empty groups last": (in_the_order_of_the_input, "order of the rows"),
    "largest first": (
        lambda rows, rng, _: noisy(rows.drop_duplicates("user").page.value_counts(), rng),
        "order of the rows",
    ),
    "smallest first": (lambda rows, rng, _: noisy(exact(rows).sort_values(), rng), "order of the rows"),
    "ties in true order": (by_rounded_then_true, "order of the rows"),
    "a struct": (lambda rows, rng, _: in_a_struct(noisy(exact(rows), rng), exact(rows)), "has no noise"),
    "hidden categories": (
        lambda rows, rng, _: with_categories(noisy(exact(rows), rng), exact(rows).index),
        "name hidden groups",
    ),
    "ordered categories": (
        lambda rows, rng, _: with_categories(n := noisy(exact(rows), rng), exact(rows)[n.index].sort_values().index),
        "order of the categories",
    ),
    "exact zeros": (
        lambda rows, rng, pages: noisy(exact(rows), rng, above=-np.inf).reindex(pages, fill_value=0),
        "has no noise",
    ),
    "exact zeros among whole numbers": (
        lambda rows, rng, pages: noisy(exact(rows), rng, above=-np.inf).round().reindex(pages, fill_value=0),
        "has no noise",
    ),
    "another filler": (
        lambda rows, rng, pages: noisy(exact(rows), rng, above=-np.inf).reindex(pages, fill_value=-1),
        "has none",
    ),
    "distinct rows": (
        lambda rows, rng, _: noisy(first_page(rows).drop_duplicates().groupby("page").size(), rng),
        "does not bound a person's rows",
    ),
}
ORDERS = {
    "by key": lambda counts, rng: counts,
    "by key, backwards": lambda counts, rng: counts[::-1],
    "by key within parts": lambda counts, rng: pd.concat(
        counts[start : start + 700] for start in rng.permutation(20) * 700
    ),
    "by noisy count": lambda counts, rng: counts.sort_values(),
    "by rounded count": lambda counts, rng: counts.round().sort_values(kind="stable"),
    "shuffled": lambda counts, rng: counts.sample(frac=1, random_state=rng),
}
TWINS = {
    "a struct": lambda rows, rng, _: in_a_struct(n := noisy(exact(rows), rng), n.round()),
    "public categories": lambda rows, rng, pages: with_categories(noisy(exact(rows), rng), pages),
    "used categories": lambda rows, rng, _: with_categories(n := noisy(exact(rows), rng), n.sort_values().index),
    "clamped": lambda rows, rng, pages: noisy(exact(rows).reindex(pages, fill_value=0), rng, above=-np.inf).clip(0),
    "small counts as zero": lambda rows, rng, pages: noisy(exact(rows), rng).reindex(pages, fill_value=0),
    "rows added twice": lambda rows, rng, _: noisy(exact(pd.concat([rows, rows])), rng),
}


@pytest.mark.parametrize("name", LEAKS)
def test_a_leak_is_convicted_and_named(name):
    job, cause = LEAKS[name]
    result = audit(job)
    assert result.alarm
    assert cause in result.text


@pytest.mark.parametrize("name", TWINS)
def test_its_sound_twin_passes(name):
    result = audit(TWINS[name], 2)
    assert (result.alarm, result.warnings) == (False, ())


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("scale", "alarm"), [(1, False), (0.4, True)])
def test_a_sound_order_neither_makes_a_fault_nor_hides_one(order, scale, alarm):
    result = audit(lambda rows, rng, _: ORDERS[order](noisy(exact(rows), rng, scale), rng), 2)
    assert (result.alarm, "too little noise in" in result.text) == (alarm, alarm)


@pytest.mark.parametrize(("scale", "alarm"), [(0, True), (2, False)])
def test_subtotals_are_read(scale, alarm):
    assert audit(lambda rows, rng, _: with_subtotals(rows, rng, scale), 2, ["page", "country"], 34).alarm == alarm


def test_rows_added_twice_with_no_unit_get_no_verdict():
    def job(copies, scale):
        return lambda rows, rng, _: noisy(pd.concat([rows] * copies).groupby("page").size(), rng, scale)

    for scale in (1, 0):
        with pytest.raises(DpwatchError, match="counted 2 times"):
            audit(job(2, scale), unit=None)
    assert audit(job(1, 0.4), unit=None).alarm
    assert not audit(job(1, 1), unit=None).alarm


NOISES = {
    "geometric": lambda rng, n: np.subtract(*rng.geometric(1 - np.exp(-1), (n, 2)).T),
    "Gaussian": lambda rng, n: rng.normal(0, 5, n),
    "rounded Gaussian": lambda rng, n: rng.normal(0, 5, n).round(),
    "cents": lambda rng, n: rng.laplace(size=n).round(2),
}


def growing(noise, start, seeds):
    days = iter(enumerate(seeds))

    def job(rows, *_):
        day, seed = next(days)
        counts = pd.concat([pd.Series(100, [f"{start}{n}" for n in range(500 * day)], int), exact(rows)]).sort_index()
        counts = counts.rename("n").rename_axis("page") + NOISES[noise](np.random.default_rng(seed), len(counts))
        return counts[counts > 15 + 15 * ("Gaussian" in noise)]

    return audit(job, len(seeds), ballast=18 + 17 * ("Gaussian" in noise))


@pytest.mark.parametrize("noise", NOISES)
def test_a_fixed_seed_shows_while_the_data_grows(noise):
    for start in ("a", "z"):
        with pytest.raises(DpwatchError, match="noise repeats"):
            growing(noise, start, [42, 42])
    assert not growing(noise, "a", [1, 2, 3]).alarm
