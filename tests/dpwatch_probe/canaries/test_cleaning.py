"""Planting and cleaning tables in memory: the real rows come out whole and alone, or nothing does."""

import datetime
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dpwatch_probe import Canaries, FileSink, frames
from dpwatch_probe.canaries import cleaning
from dpwatch_probe.canaries.frames import as_records, traced

VIEWS = pd.DataFrame({"user": ["ann", "bob", "cy"], "page": ["Home", "Search", "Home"]})
KEYS = {"unit": "user", "group": "page", "count": 20, "seed": 0}
TEXTS = ["", "NA", 'a "b"', "naïve\n", "a text of more than twelve bytes"]
KINDS = [
    (pa.int8(), [-128, 0, 127]),
    (pa.int64(), [2**62 + 1, -5, 0]),
    (pa.float32(), [0.5, -0.0, 3.25]),
    (pa.float64(), [0.1, 1e-300, 7.0]),
    (pa.bool_(), [True, False]),
    (pa.string(), TEXTS),
    (pa.string_view(), TEXTS),
    (pa.binary(), [b"\xff", b""]),
    (pa.date32(), [datetime.date(9999, 12, 31), datetime.date(1, 1, 1)]),
    (pa.timestamp("us"), [datetime.datetime(9999, 12, 31), datetime.datetime(2020, 1, 1, 0, 0, 0, 1)]),
    (pa.timestamp("ms", "UTC"), [datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)]),
    (pa.decimal128(30, 2), [decimal.Decimal("0.10"), decimal.Decimal("12345678901234567890.12")]),
    (pa.dictionary(pa.int32(), pa.string()), TEXTS),
    (pa.list_(pa.int64()), [[], [1], [2, 3]]),
    (pa.struct([("a", pa.int64()), ("b", pa.string())]), [{"a": 1, "b": "x"}, {"a": None, "b": "y"}]),
]
KEY_KINDS = [pa.string(), pa.string_view(), pa.dictionary(pa.int32(), pa.string()), pa.int64()]
INDEXES = [
    pd.RangeIndex(6),
    pd.Index([9, 3, 3, 7, 1, 0], dtype="int32", name="row"),
    pd.date_range("2027-01-01", periods=6, name="at", tz="UTC"),
    pd.CategoricalIndex(list("abcabc")),
    pd.MultiIndex.from_product([["x", "y"], [1, 2, 3]], names=["a", None]),
]
FORMS = {
    "pandas": lambda table, rng: table.to_pandas().set_axis(INDEXES[rng.integers(len(INDEXES))]),
    "polars": lambda table, rng: pl.from_arrow(table),
    "lazy": lambda table, rng: pl.from_arrow(table).lazy(),
    "arrow": lambda table, rng: pa.concat_tables([table[:2], table[2:]]),
    "batch": lambda table, rng: table.to_batches()[0],
    "records": lambda table, rng: as_records({n: np.fromiter(c, object) for n, c in table.to_pydict().items()}),
    "columns": lambda table, rng: table.to_pydict(),
    "rows": lambda table, rng: table.to_pylist(),
}


def random_table(rng):
    columns = {}
    for name in ("user", "page"):
        kind = KEY_KINDS[rng.integers(len(KEY_KINDS))]
        columns[name] = pa.array([n if kind == pa.int64() else f"{name} {n}" for n in range(6)], kind)
    for at in rng.choice(len(KINDS), 5, replace=False):
        kind, values = KINDS[at]
        cells = [values[each] for each in rng.integers(len(values), size=6)]
        columns[f"c{at}"] = pa.array([*cells[:5], None if rng.random() < 0.5 else cells[5]], kind)
    return pa.table(columns)


def assert_same(public, real):
    assert type(public) is type(real)
    public, real = frames.collected(public), frames.collected(real)
    if isinstance(real, pd.DataFrame):
        pd.testing.assert_frame_equal(public, real, check_exact=True, check_freq=False)
    elif frames.is_frame(real):
        assert public.schema == real.schema
        assert repr(frames.records(public)) == repr(frames.records(real))
    else:
        assert repr(public) == repr(real)


@pytest.mark.parametrize("form", FORMS)
def test_cleaning_undoes_planting_for_any_schema(form):
    rng = np.random.default_rng(list(FORMS).index(form))
    for _ in range(12):
        real = FORMS[form](random_table(rng), rng)
        canaries = Canaries("m", x=real, **KEYS)
        public = canaries.clean(canaries.plant(real))
        assert_same(public, real)
        assert b"dpwatch" not in pickle.dumps(public)


def counts(rows):
    return rows.groupby("page").size().rename("n")


@pytest.mark.parametrize(
    "job",
    [
        lambda rows: rows.groupby("page")["page"].count(),
        lambda rows: rows.groupby("/" + rows.page).size(),
        lambda rows: rows.groupby(rows.page.str.upper()).size(),
        lambda rows: counts(rows).reset_index().astype({"page": "category"}),
        lambda rows: counts(rows.astype({"page": "category"})),
        lambda rows: rows.astype({"page": "category"}).groupby(["page", rows.user.str.len() > 0]).size(),
        lambda rows: pd.concat([counts(rows), counts(rows)], axis=1),
        lambda rows: rows.drop_duplicates("page").astype("category").set_index("page", drop=False),
        lambda rows: pl.from_pandas(rows).lazy().group_by("page").len(),
        lambda rows: pl.from_pandas(counts(rows).reset_index()).cast({"page": pl.Enum(rows.page.unique().tolist())}),
        lambda rows: pl.from_pandas(rows).group_by("page").agg("user"),
        lambda rows: pa.table([list(counts(rows).index), *[counts(rows).to_numpy()] * 2], ["page", "n", "n"]),
    ],
)
def test_a_release_comes_out_as_if_nothing_was_planted(job):
    canaries = Canaries("m", x=VIEWS, **KEYS)
    public, real = canaries.clean(job(canaries.plant(VIEWS))), job(VIEWS)
    assert b"dpwatch" not in pickle.dumps(public).lower()
    if isinstance(real, pl.DataFrame | pl.LazyFrame):
        assert public.lazy().sort("page").collect().equals(real.lazy().sort("page").collect())
    else:
        assert public.equals(real)


def with_attrs(table, name):
    table.attrs["top"] = name
    return table


@pytest.mark.parametrize(
    "spoiled",
    [
        lambda table, name: table.assign(top=f"see /{name.upper()}"),
        lambda table, name: table.assign(top=[{"pages": np.array(["a"] * 900 + [name] + ["a"] * 900)}] * len(table)),
        lambda table, name: table.set_axis([name] * len(table)),
        lambda table, name: table.assign(**{name: 1}),
        lambda table, name: pl.from_pandas(table).with_columns(top=pl.struct(pages=pl.lit([name]))),
        lambda table, name: pa.table(table).replace_schema_metadata({"top": name}),
        lambda table, name: {"Home": {"n": 1, "top": [name]}},
        with_attrs,
    ],
)
@pytest.mark.parametrize("column", ["page", "user"])
def test_a_name_that_cannot_be_taken_out_is_a_refusal(spoiled, column):
    canaries = Canaries("m", x=VIEWS, **KEYS)
    table = counts(rows := canaries.plant(VIEWS)).reset_index()
    with pytest.raises(ValueError, match="canary's name") as refusal:
        canaries.clean(spoiled(table, rows[column].iloc[-1]))
    assert "Home" not in str(refusal.value)
    assert len(canaries.clean(spoiled(table, "Search"))) in (1, 2)


@pytest.mark.parametrize(
    "fault",
    [lambda t: t[1:], lambda t: t.astype({"n": "int32"}), lambda t: t[::-1], lambda t: t.reset_index(drop=True)],
)
def test_a_library_that_changes_a_real_row_is_noticed(monkeypatch, fault):
    canaries, filtered = Canaries("m", x=VIEWS, **KEYS), frames.filtered
    monkeypatch.setattr(cleaning.frames, "filtered", lambda *arguments: fault(filtered(*arguments)))
    with pytest.raises(ValueError, match="would change a real value"):
        canaries.clean(counts(canaries.plant(VIEWS)).reset_index()[::-1])


def test_real_keys_in_the_reserved_range_are_a_refusal():
    real = pd.DataFrame({"user": [1, 2], "page": [5, 6]})
    canaries = Canaries("m", x=real, **KEYS)
    for column in real:
        with pytest.raises(ValueError, match="`reserved` range"):
            canaries.plant(real.assign(**{column: [1, 2_000_000_000]}))
    release = counts(canaries.plant(real))
    with pytest.raises(ValueError, match="`reserved` range"):
        canaries.clean(pd.concat([release, pd.Series({2_000_000_000: 3})]))
    with pytest.raises(ValueError, match="canary's name"):
        canaries.clean(release.to_frame().assign(top=release.index[-1]))


def test_a_lazy_plan_is_run_once(tmp_path):
    runs = []

    def noted(frame):
        runs.append(len(frame))
        return frame

    canaries = Canaries("m", x=VIEWS, **KEYS | {"count": 200, "ballast": 2})
    plan = canaries.plant(pl.from_pandas(VIEWS).lazy().map_batches(noted)).group_by("page").len()
    noisy = pl.col("len").map_batches(lambda n: n + np.random.default_rng(0).laplace(0, 5, len(n)), pl.Float64)
    plan = plan.sort("page").with_columns(noisy).map_batches(noted)
    canaries.score(plan, FileSink(tmp_path / "sent"))
    assert canaries.clean(plan).collect().height == 2
    assert len(runs) == 2  # the input, and the release


def test_a_level_that_is_also_a_column_follows_it():
    real = VIEWS.set_index("user", drop=False)
    planted = Canaries("m", x=real, **KEYS).plant(real)
    assert planted.index.name == "user"
    assert planted.index.tolist() == planted.user.tolist()


@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.to_batches()[0], pl.from_arrow, pa.Table.to_pandas])
def test_nested_columns_are_traced_by_path(form):
    canaries = Canaries("m", x=VIEWS, **KEYS)
    true = counts(canaries.plant(VIEWS))
    debug = [{"exact": n, "pair": [n, 1]} for n in true]
    table = pa.table({"page": list(true.index), "debug": debug, "long": [list(range(n + 40)) for n in true]})
    numbers = traced(form(table), canaries._set.traces()).by_group.numbers
    for name, more in {"debug.exact": 0, "debug.pair.0": 0, "long.size": 40}.items():
        assert np.nansum(numbers[name] - more) == true.sum() - len(VIEWS)


@pytest.mark.parametrize("form", [lambda t: t, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("kept", [slice(0), slice(3, None)], ids=["no rows", "only canaries"])
def test_a_release_with_no_real_row_comes_out_empty(form, kept):
    canaries = Canaries("m", x=VIEWS, **KEYS)
    assert len(canaries.clean(form(canaries.plant(VIEWS)[kept].astype({"user": "category"})))) == 0


@pytest.mark.parametrize(
    "real",
    [
        pd.concat([VIEWS, VIEWS.user.str.len().rename("n"), VIEWS.page.str.len().rename("n")], axis=1),
        pa.table([VIEWS.user.tolist(), VIEWS.page.tolist(), [1, 2, 3], [4, 5, 6]], ["user", "page", "n", "n"]),
        VIEWS.set_axis(pd.Index([7, 8, 9], name="user")),
        pl.from_pandas(VIEWS).cast({"page": pl.Enum(["Search", "unused", "Home"])}),
        VIEWS.astype({"page": pd.CategoricalDtype(["Search", "unused", "Home"], ordered=True)}),
        VIEWS.assign(n=pd.array([1, None, 2**62 + 1], "Int64"), t=pd.to_datetime([1, None, 3])),
    ],
)
def test_unusual_names_and_dtypes_are_kept(real):
    canaries = Canaries("m", x=real, **KEYS)
    assert_same(canaries.clean(canaries.plant(real)), real)
