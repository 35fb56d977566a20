"""A release is read alike in every form. Its clean copy lacks the canaries and nothing else, or is not written."""

import datetime
import gzip
import json
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpwatch.errors import DpwatchError
from dpwatch.jobs.release_files import read_release, staged_clean
from dpwatch_probe import Canaries

CANARIES = Canaries("m", x=[{"page": "Home"}], group="page", count=20, seed=0)
NUMBERED = Canaries("m", x=[{"page": 7}], group="page", count=20, seed=0)
PAGES, KEYS = ([row["page"] for row in canaries.groups()] for canaries in (CANARIES, NUMBERED))
VIEWS = np.arange(len(PAGES)) + 0.5
REAL = 'Home,1.50\n"a, ""b""\nc",2e3\ndpwatch-guide,007\nTotal,\n'
OWN = "".join(f"{page},{views}\n" for page, views in zip(PAGES, VIEWS, strict=True))
OWN_KEYS = "".join(f"{key},{views}\n" for key, views in zip(KEYS, VIEWS, strict=True))
TABLE = pd.DataFrame({"page": ["Home", *PAGES, None], "views": [1.5, *VIEWS, 2.0]})
ARROW = pa.table({"page": ["Home", *PAGES, None], "views": [1.5, *VIEWS, 2.0]})
FORMS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "a title, and bytes that are not UTF-8": lambda text: f"Café\n\n{text}".replace("page,", "Page,").encode("cp1252"),
    "keys in capitals": lambda text: text.replace("dpwatch", "DPWATCH").encode(),
}


@pytest.fixture
def files(tmp_path):
    """Writes text, bytes or an Arrow table under each name, and gives the first step of the first."""

    def files(contents, **options):
        for name, content in contents.items():
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, pa.Table):
                pq.write_table(content, path, **options)
            else:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / next(iter(contents)).split("/")[0]

    return files


def listing(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def read(path, clean=None, canaries=CANARIES, column="views"):
    traces = canaries._set.traces()
    if clean:
        with staged_clean(path, traces, clean) as publish:
            publish()
    else:
        read_release(path, traces)
    assert traces.by_group.numbers[column].tolist() == VIEWS.tolist()
    return traces


def refused(release, message):
    """Every canary is still read, and no file changes."""
    before, traces = listing(release.parent), CANARIES._set.traces()
    with staged_clean(release, traces, release.parent / "public") as publish:
        assert traces.appeared.all()
        with pytest.raises(DpwatchError, match=message):
            publish()
    assert listing(release.parent) == before


@pytest.mark.parametrize("saved", FORMS.values(), ids=FORMS)
def test_real_rows_are_copied_byte_for_byte(saved, write, tmp_path):
    traces = read(write("r.csv", saved(f"page,views\n{REAL}{OWN}{REAL}")), tmp_path / "clean.csv")
    assert (tmp_path / "clean.csv").read_bytes() == saved(f"page,views\n{REAL}{REAL}")
    assert "2 row(s) of the release start with the `prefix` 'dpwatch-' but are not canaries" in traces.check()[0]


@pytest.mark.parametrize(("mark", "first", "last"), [(",", r'"24\""', r'"tv 55\""'), ("\t", '"cheap', 'tv 55"')])
def test_quotes_in_real_keys_hide_no_canary(mark, first, last, write, tmp_path):
    top, bottom = f"page{mark}views\n{first}{mark}1\n", f"{last}{mark}2\n"
    read(write("r", top + OWN.replace(",", mark) + bottom), tmp_path / "clean")
    assert (tmp_path / "clean").read_text() == top + bottom


def test_json(write, tmp_path):
    lines = [json.dumps({"page": page, "n": {"views": views}}) + "\n" for page, views in TABLE[:-1].to_numpy()]
    read(write("r.jsonl.gz", gzip.compress("".join(lines).encode())), tmp_path / "clean.jsonl", column="n.views")
    assert (tmp_path / "clean.jsonl").read_text() == lines[0]
    read(document := write("r.json", TABLE.to_json(orient="records", indent=1)))
    refused(document, "one JSON document")


def test_a_column_that_repeats_a_name_is_read(files):
    read(files({"r.csv": "page,views,views\n" + OWN.replace(",", ",0,")}), column="views (2)")
    twice = pa.table([ARROW["page"], np.zeros(len(ARROW)), ARROW["views"]], names=["page", "views", "views"])
    read(files({"r.parquet": twice}), column="views (2)")


@pytest.mark.parametrize(("header", "column"), [("page,views\n", "views"), ("", "column 2")])
def test_parts_with_no_header(header, column, files, tmp_path):
    release = files({"r/000": f"{header}Home,1", "r/001": f"page,2\n{OWN}Search,3\n"})
    read(release, tmp_path / "clean.csv", column=column)
    assert (tmp_path / "clean.csv").read_text() == f"{header}Home,1\npage,2\nSearch,3\n"


@pytest.mark.parametrize("clean", ["public", "public.parquet"])
def test_a_folder_of_parquet_parts(clean, files, tmp_path):
    parts = {f"out/part-{part}.parquet": ARROW[part::3] for part in range(3)}
    read(files(parts | {"out/_SUCCESS": "", "out/.part-0.crc": "x"}), tmp_path / clean)
    copy = pq.read_table(tmp_path / clean)
    assert copy.sort_by("views").to_pydict() == {"page": ["Home", None], "views": [1.5, 2.0]}


def test_a_folder_for_each_group(tmp_path):
    TABLE[:-1].to_parquet(tmp_path / "out", partition_cols=["page"], index=False)
    read(tmp_path / "out", tmp_path / "public")
    assert [path.name for path in (tmp_path / "public").iterdir()] == ["page=Home"]


def test_every_partition_is_published_and_no_manifest(files, tmp_path):
    real, manifest = f"page,views\n{REAL}", json.dumps({"entries": [{"url": PAGES[0]}]})
    parts = {"r/day=1/part": real + OWN, "r/_day=2/part": real, "elsewhere/part": real, "r/day=4/part": ""}
    release = files(parts | {"r/manifest": manifest, "r/_SUCCESS": manifest, "r/_metadata": ARROW})
    (release / "day=3").symlink_to("../elsewhere")
    read(release, tmp_path / "public")
    kept = dict.fromkeys(["day=1/part", "_day=2/part", "day=3/part"], real.encode())
    assert listing(tmp_path / "public") == kept | {"day=4/part": b"", "_SUCCESS": b""}


FAR, FINE = pa.scalar(datetime.datetime(9999, 12, 31)), pa.scalar(10**18 + 1, pa.timestamp("ns"))


@pytest.mark.parametrize("time", [FAR, FINE, pa.scalar(datetime.datetime(1, 1, 1, 12)), pa.scalar([FAR.as_py()])])
def test_timestamps_as_spark_and_hive_write_them_are_kept(time, files, tmp_path):
    table = ARROW.append_column("until", pa.repeat(time, len(ARROW)))
    read(files({"r": table}, use_deprecated_int96_timestamps=True, store_schema=False), tmp_path / "clean")
    copy = pq.ParquetFile(tmp_path / "clean", coerce_int96_timestamp_unit="ns" if time is FINE else "us")
    assert list(copy.read()["until"]) == [time] * 2
    assert copy.schema.column(2).physical_type == "INT96"


def test_timestamps_that_no_unit_holds_are_refused(files):
    table = ARROW.append_column("a", pa.repeat(FAR, len(ARROW))).append_column("b", pa.repeat(FINE, len(ARROW)))
    refused(files({"r": table}, use_deprecated_int96_timestamps=True), "INT96")


def test_real_categories_keep_their_order_and_canaries_leave_them(tmp_path):
    kind = pd.CategoricalDtype(["Unused", *PAGES, "Home"], ordered=True)
    TABLE.astype({"page": kind}).to_parquet(tmp_path / "r", compression=None)
    read(tmp_path / "r", tmp_path / "clean")
    assert pd.read_parquet(tmp_path / "clean")["page"].dtype == pd.CategoricalDtype(["Unused", "Home"], ordered=True)
    assert b"dpwatch" not in (tmp_path / "clean").read_bytes()


def test_groups_that_only_a_dictionary_shows_are_traced(files):
    codes, traces = pa.array([0, 1]), CANARIES._set.traces()
    read_release(files({"r": pa.table({"page": pa.DictionaryArray.from_arrays(codes, ["Home", *PAGES])})}), traces)
    assert traces.appeared.sum() == 1
    assert traces.dictionaries["page"].argsort().tolist() == list(range(len(PAGES)))
    assert not np.isnan(traces.dictionaries["page"]).any()


def with_top(cell):
    return ARROW.append_column("top", pa.array([cell] * len(ARROW)))


LEFT = {
    "another cell": {"r": f"page,views\n{OWN}Top,{PAGES[0].upper()}\n"},
    "a title": {"r": f"Led by {PAGES[0]}\npage,views\n{OWN}"},
    "JSON": {"r": TABLE.assign(top=PAGES[0]).to_json(orient="records", lines=True)},
    "a nested cell": {"r": with_top({"pages": ["Home", f"/{PAGES[0].upper()}"]})},
    "bytes": {"r": with_top(PAGES[0].encode())},
    "metadata": {"r": ARROW.replace_schema_metadata({"top": PAGES[0]})},
    "a field's metadata": {"r": ARROW.cast(ARROW.schema.set(1, pa.field("views", "f8", metadata={"a": PAGES[0]})))},
    "a folder": {f"r/top={PAGES[0]}/part": ARROW},
}


@pytest.mark.parametrize("contents", LEFT.values(), ids=LEFT)
def test_a_name_that_would_be_left_is_a_refusal(contents, files):
    refused(files(contents), "a canary's name would be left")


def test_a_copy_that_differs_is_a_refusal(files, monkeypatch):
    release, write = files({"r": ARROW}), pq.ParquetWriter.write_batch
    monkeypatch.setattr(pq.ParquetWriter, "write_batch", lambda self, rows: write(self, rows[::-1]))
    refused(release, "exactly as the release has them")


@pytest.mark.parametrize("real", [KEYS[-1] + 1, KEYS[3], "2.0e9"])
@pytest.mark.parametrize("saved", ["csv", "parquet"])
def test_real_keys_that_may_collide_are_a_refusal(real, saved, write, tmp_path):
    release = write("r", f"page,views\n7,2000000001\n{OWN_KEYS}{real},9\n")
    if saved == "parquet":
        pd.read_csv(release).to_parquet(release)
    with pytest.raises(DpwatchError, match="`reserved` range"):
        read(release, tmp_path / "clean", NUMBERED)
    assert os.listdir(tmp_path) == ["r"]


def test_real_keys_outside_the_reserved_range_are_kept(write, tmp_path):
    real = "page,views\n7,2000000001\n4000000000,1\n"
    read(write("r", real + OWN_KEYS), tmp_path / "clean", NUMBERED)
    assert (tmp_path / "clean").read_text() == real


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"r": ""}, "the file is empty"),
        ({"r": "secret,views\nHome,1\n"}, "no column 'page', which `group` names"),
        ({"r": f"page,views\n{OWN}{PAGES[0]}"}, "not one whole row"),
        ({"r": f'note,page\n"secret\nnote",{PAGES[0]}\n'}, "not one whole row"),
        ({"r/a": f"page,views\n{OWN}", "r/secret=1/b": "secret\n"}, "part 2 of 2: it has no header"),
        ({"r": "page,views\ndpwatch-0123abcd-7,1\n"}, "planted with another key"),
        ({"r": b"PAR1 and no more"}, "cut off or damaged"),
        ({"r": gzip.compress(f"page,views\n{OWN}".encode(), mtime=0)[:-20]}, "cut off or damaged"),
        ({"r": "page" + ",secret" * 200_000}, "columns"),
        ({"r": gzip.compress(b"secret" * 10**5) * 2000}, "a line is over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_leaves_no_copy(contents, message, files, tmp_path):
    with pytest.raises(DpwatchError, match=message) as raised:
        read(files(contents), tmp_path / "clean")
    assert "secret" not in str(raised.value)
    assert os.listdir(tmp_path) == ["r"]


def test_a_footer_that_contradicts_itself_is_refused_and_ends_no_process(write, tmp_path):
    sound = TABLE.to_parquet(index=False)
    damaged = sound.replace(b"\x25\x02\x18\x04page", b"\x25\x00\x18\x04page")  # the column may hold no null
    assert damaged != sound
    with pytest.raises(DpwatchError, match="cut off or damaged"):
        read(write("r", damaged), tmp_path / "clean")


def test_nothing_changes_until_the_copy_is_published(files, tmp_path):
    release, clean = files({"r": f"page,views\n{OWN}"}), files({"clean": "yesterday"})
    clean.chmod(0o640)
    with staged_clean(release, CANARIES._set.traces(), clean):
        [draft] = tmp_path.glob(".*")
        assert draft.stat().st_mode & 0o077 == 0
    assert (clean.read_text(), sorted(os.listdir(tmp_path))) == ("yesterday", ["clean", "r"])
    (tmp_path / "latest").symlink_to("clean")
    read(release, tmp_path / "latest")
    assert (clean.read_text(), clean.stat().st_mode & 0o777) == ("page,views\n", 0o640)


def test_a_full_disk_still_gives_the_traces(files, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    release = files({"r/a": ARROW[:5], "r/b": ARROW[5:]})
    monkeypatch.setattr(pq.ParquetWriter, "write_batch", full)
    refused(release, "No space left")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (
            "part-00007-0b1c2d3e-aaaa-4bcd-9e0f-123456abcdef-c000.csv",
            "part-00000-f00dfeed-1a2b-4c3d-beef-a1b2c3d4e5f6-c000.csv",
        ),
        ("day=1/20270101_070408_00012_kqzxw_0b1c2d3e", "day=2/20270102_070409_00345_m3n4p_ffffffff"),
    ],
)
def test_yesterdays_parts_are_replaced_and_no_other_files(old, new, files, tmp_path):
    release, public = (
        files({f"r/{new}": f"page,views\n{OWN}"}),
        files({f"public/{old}": "", "public/notes.csv": "mine"}),
    )
    refused(release, "files that are not a release's")
    (public / "notes.csv").unlink()
    read(release, public)
    assert listing(public) == {new: b"page,views\n"}
    with pytest.raises(DpwatchError, match="apart from the release"):
        read(release, release / "clean")
