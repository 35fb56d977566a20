"""A release is read alike in every form, and its clean copy lacks the canaries and nothing else."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

from dpwatch.errors import DpwatchError
from dpwatch.jobs.release_files import read_release, staged_clean
from dpwatch_probe import Canaries

CANARIES = Canaries("m", x=[{"page": "Home"}], group="page", count=20, seed=0)
PAGES = [row["page"] for row in CANARIES.groups()]
VIEWS = np.arange(len(PAGES)) + 0.5
REAL = 'Home,1.50\n"a, ""b""\nc",2e3\ndpwatch-guide,007\nTotal,\n'
OWN = "".join(f"{page},{views}\n" for page, views in zip(PAGES, VIEWS, strict=True))
TABLE = pd.DataFrame({"page": ["Home", *PAGES, None], "views": [1.5, *VIEWS, 2.0]})
FORMS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "a title, and bytes that are not UTF-8": lambda text: f"Café\n\n{text}".replace("page,", "Page,").encode("cp1252"),
}


def read(path, clean=None):
    traces = CANARIES._set.traces()
    if clean:
        with staged_clean(path, traces, clean) as publish:
            publish()
    else:
        read_release(path, traces)
    assert traces.by_group.numbers["views"].tolist() == VIEWS.tolist()
    return traces


@pytest.mark.parametrize("saved", FORMS.values(), ids=FORMS)
def test_real_rows_are_copied_byte_for_byte(saved, write, tmp_path):
    traces = read(write("r.csv", saved(f"page,views\n{REAL}{OWN}{REAL}")), tmp_path / "clean.csv")
    assert (tmp_path / "clean.csv").read_bytes() == saved(f"page,views\n{REAL}{REAL}")
    [warning] = traces.check()
    assert "2 row(s) of the release start with the `prefix` 'dpwatch-' but are not canaries" in warning


def test_json(write, tmp_path):
    lines = [json.dumps(row) + "\n" for row in TABLE[:-1].to_dict("records")]
    read(write("r.jsonl.gz", gzip.compress("".join(lines).encode())), tmp_path / "clean.jsonl")
    assert (tmp_path / "clean.jsonl").read_text() == lines[0]
    read(write("r.json", TABLE.to_json(orient="records", indent=1)))


@pytest.mark.parametrize("clean", ["public", "public.parquet"])
def test_a_folder_of_parquet_parts(clean, write, tmp_path):
    (tmp_path / "out").mkdir()
    write("out/_SUCCESS", ""), write("out/.part-0.crc", "x")
    for part in range(3):
        TABLE[part::3].to_parquet(tmp_path / f"out/part-{part}.parquet", index=False)
    read(tmp_path / "out", tmp_path / clean)
    copy = pyarrow.parquet.read_table(tmp_path / clean)
    assert copy.sort_by("views").to_pydict() == {"page": ["Home", None], "views": [1.5, 2.0]}
    assert copy.schema == pyarrow.parquet.read_schema(tmp_path / "out/part-0.parquet")


def test_a_folder_for_each_group(tmp_path):
    TABLE[:-1].to_parquet(tmp_path / "out", partition_cols=["page"], index=False)
    read(tmp_path / "out", tmp_path / "public")
    assert [path.name for path in (tmp_path / "public").iterdir()] == ["page=Home"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("url,views\nHome,1\n", "no column 'page', which `group` names; it has 'url', 'views'"),
        (f"page,views\n{OWN}{PAGES[0]}", "has 1 cell"),
        (f'page,views\n"Home,1\n{OWN}', "never closed"),
        ("page,views\ndpwatch-0123abcd-7,1\n", "planted with another key"),
        (b"PAR1 and no more", "cut off or damaged"),
        (gzip.compress(f"page,views\n{OWN}".encode(), mtime=0)[:-20], "cut off or damaged"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_leaves_no_copy(content, message, write, tmp_path):
    with pytest.raises(DpwatchError, match=message):
        read(write("r", content), tmp_path / "clean")
    assert [path.name for path in tmp_path.iterdir()] == ["r"]


def test_a_footer_that_contradicts_itself_is_refused_and_ends_no_process(write, tmp_path):
    sound = TABLE.to_parquet(index=False)
    damaged = sound.replace(b"\x25\x02\x18\x04page", b"\x25\x00\x18\x04page")  # the column may hold no null
    assert damaged != sound
    with pytest.raises(DpwatchError, match="cut off or damaged"):
        read(write("r", damaged), tmp_path / "clean")


def test_a_copy_replaces_no_other_files(write, tmp_path):
    for folder in ("out", "home"):
        (tmp_path / folder).mkdir()
    write("out/part-0.csv", f"page,views\n{OWN}"), write("home/notes", "mine")
    for clean, message in (("home", "not this release's"), ("out/clean", "apart from the release")):
        with pytest.raises(DpwatchError, match=message):
            read(tmp_path / "out", tmp_path / clean)
    assert (tmp_path / "home/notes").read_text() == "mine"
