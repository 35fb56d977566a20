import csv
import datetime
import gzip
import io
import json
import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpwatch.errors import DpwatchError
from dpwatch.files import loading
from dpwatch.files.rows import read_frame, read_rows, read_table
from dpwatch.jobs.output_file import read_output

CLEAN = 'user,city,spend,new\n1,Köln,1234.5,true\n2,"Paris, TX",0.25,false\n3,Köln,,true\n'
COLUMNS = {
    "user": [1, 2, 3],
    "city": ["Köln", "Paris, TX", "Köln"],
    "spend": [1234.5, 0.25, None],
    "new": [True, False, True],
}
GERMAN = "user;city;spend;new\r\n1;Köln;1.234,5;TRUE\r\n2;Paris, TX;0,25;FALSE\r\n3;Köln;;TRUE\r\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def save(content, name="table.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("\ufeff" + CLEAN).encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace(",,", ",NA,"),
        CLEAN + ",,,\n,,,\n\x1a",
        CLEAN + CLEAN.partition("\n")[0],
        "Spend by user\n" + CLEAN,
        "Spend by user,,,\nExported,2024-01-02,,\n,,,\n" + CLEAN,
        "# made on Monday, by hand\n" + CLEAN,
        GERMAN,
        "sep=;\n" + GERMAN,
        "Spend, by user;;;\n;;;\n" + GERMAN,
        GERMAN.replace(";", "\t").encode("utf-16"),
        pd.DataFrame(COLUMNS).to_csv(),
        pd.DataFrame(COLUMNS).to_json(),
        pd.DataFrame(COLUMNS).to_json(orient="records", indent=2),
        pd.DataFrame(COLUMNS).to_json(orient="records", lines=True),
        json.dumps(COLUMNS),
        pd.DataFrame(COLUMNS, index=[7, 2, 4]).to_parquet(),
    ],
    ids=lambda _: "",
)
def test_a_table_is_the_same_however_it_was_saved(saved, content):
    assert repr(read_table(saved(content))) == repr(COLUMNS)


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("1.5\n2\n", [1.5, 2]),
        ("n\n1,5\n2,25\n", [{"n": 1.5}, {"n": 2.25}]),
        ("1,5\n2,05\n", [1.5, 2.05]),
        ("a,b\n1,5\n2,25\n", [{"a": 1, "b": 5}, {"a": 2, "b": 25}]),
        ("1,-5\n2,25\n", [[1, -5], [2, 25]]),
        ("Counts\nn\n1\n2\n", [{"n": 1}, {"n": 2}]),
        ("Counts, by day\n\nn\n1\n2\n", [{"n": 1}, {"n": 2}]),
        ("Answers\n\nanswer\nyes\nno\nyes\n", [{"answer": "yes"}, {"answer": "no"}, {"answer": "yes"}]),
        ('Counts\n""\nn\n1\n  \n2\n', [{"n": 1}, {"n": 2}]),
        ("Exported: today\n# by hand\nanswer\nno\nno\n", [{"answer": "no"}] * 2),
        ("n\nValueError\n1\n2\n", [{"n": "ValueError"}, {"n": 1}, {"n": 2}]),
        ("n\n#DIV/0!\n1\n2\n", [{"n": "#DIV/0!"}, {"n": 1}, {"n": 2}]),
        ("#NUM!\n1\n2\n", ["#NUM!", 1, 2]),
        ("yes\nno\nyes\n", ["yes", "no", "yes"]),
        ("hidden\n3\nhidden\n", ["hidden", 3, "hidden"]),
        ('n\n1\n""\n\n2\n', [{"n": 1}, {"n": None}, {"n": 2}]),
        ("0\n1.5\n2.5\n", [{"0": 1.5}, {"0": 2.5}]),
        ("city,2025,2026\nOslo,1,2.5\n", [{"city": "Oslo", "2025": 1, "2026": 2.5}]),
        ("Ann,1990,2026\nBob,1985,2020\n", [["Ann", 1990, 2026], ["Bob", 1985, 2020]]),
        ("Report, May\nk;price, EUR\n" + "a;1,5\n" * 6, [{"k": "a", "price, EUR": 1.5}] * 6),
        ('"a"\t"b"\n"x"\t"1"\n""\t""\n', [{"a": "x", "b": 1}]),
        ('a\tb\tc\n1\t"x\ny"\t"x\ny"\n', [{"a": 1, "b": "x\ny", "c": "x\ny"}]),
        ("0\n1\n0\n", [0, 1, 0]),
        (",0\n0,1.5\n1,2.5\n", [{"0": 1.5}, {"0": 2.5}]),
        ("# a b\n1.0e+00  2.5e+00\n3.0e+00 -4.0e+00\n", [{"a": 1, "b": 2.5}, {"a": 3, "b": -4}]),
        ("n\n1 234,5\n−2\n", [{"n": 1234.5}, {"n": -2}]),
        ("n\n2.5\n(1,000.5)\n1.5-\n－３．５\n", [{"n": 2.5}, {"n": -1000.5}, {"n": -1.5}, {"n": -3.5}]),
        ("[1, 2]\n[3, Infinity]\n", [[1, 2], [3, math.inf]]),
    ],
)
def test_rows_with_and_without_a_header(saved, content, rows):
    assert read_rows(saved(content)).values == rows


def test_a_column_with_a_word_or_a_leading_zero_is_text(saved):
    table = read_table(saved("zip,country,id\n01234,NA,7\n98765,DE,A7\n"))
    assert table == {"zip": ["01234", "98765"], "country": ["NA", "DE"], "id": ["7", "A7"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\nx;1.234\ny;12.500\n", "line 2: '1.234' may be 1.234 or 1234"),
        ('a,b\nx,"1,234"\n', "line 2: '1,234' may be 1234 or 1.234"),
        ("a;b\nx;1.5\ny;2,5\n", "line 3: '2,5' has a decimal comma"),
        ("1,5\n2,5\n", "'1,5' may be one number with a decimal comma, or two"),
        ("a,b\nx,$5\ny,$6\n", r"line 2: '\$5' is a formatted number"),
        ("a,b\n1,2\n3,4\n5\n", "line 4: 1 cell"),
        ("a,b\n1,2,3\n2\n", "line 2: 3 cell"),
        ("a,b\nx,2\ny,4\nTotal,6\n", "line 4: 'Total' looks like a row of totals"),
        ("a,b\nx,2\ny,4\nAverage,3\n", "line 4: 'Average' looks like a row of totals or averages"),
        ("a,b,c\nx,u,2\ny,v,4\n,MEAN:,3\n", "line 4: 'MEAN:' looks like"),
        ("n\n" + "1\n" * 20 + "Median\n1\n", "line 22: 'Median' looks like"),
        ("a,b\n" + "1,2.5\n" * 20 + "Gesamt,50\nMittelwert,2.5\n", "line 23: 'Mittelwert' looks like"),
        ("1," * 100_000 + "1\n", "line 1 is over the limit of 100,000 columns"),
        ("a,b\n1," + "2" * 131_073, "line 2: a cell is over the limit of 131,072 characters"),
        ('a,b\nx,1\ny,"2\nz,3\n', "line 3: a quotation mark"),
        ("n\n1.500-\n2\n", "line 2: '1.500-' is a formatted number"),
        ("n\n(1)\n(2)\n", r"line 2: '\(1\)' is a formatted number"),
        ("a,b\nkg,kg\n" + "1,2\n" * 10, "line 2 may be a row of units"),
        ("n\n%\n" + "1\n" * 10, "line 2 may be a row of units"),
        ("a,b\n1,2\n1,two\n" + "1,2\n" * 10, "line 3: 'two' stands in a column of numbers"),
        ("Report, May\ncity,count\n" + "Oslo,1\n" * 6, "line 2 may be a row of units, or a header under a title"),
        ("a,a\n1,2\n", "2 columns are named 'a'"),
        ("n\n" + "".join("1\n" * size + "\n" for size in range(1, 9)), "line 3: 7 empty rows may be missing values"),
        (CLEAN.encode("cp1252"), "line 2 is not UTF-8"),
        (CLEAN.encode("utf-16-be"), "save"),
        (CLEAN.encode("utf-32"), "save text as UTF-8"),
        ("a,b\n", "a header and no rows"),
        ("\n", "empty"),
        ('[{"a": 1}, ', "not valid JSON"),
        (b"PK\x03\x04", "workbook"),
        (b"PAR1 and no more", "Parquet file is cut off"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut off"),
    ],
    ids=lambda _: "",
)
def test_what_is_unclear_is_named(saved, content, message):
    with pytest.raises(DpwatchError, match=f"table.csv: .*{message}"):
        read_table(saved(content))


@pytest.mark.parametrize("last", ["Max,3", "ValueError,3"])
@pytest.mark.parametrize("first", ["Ann", "hidden"])
def test_a_last_row_that_only_has_a_word_is_kept(saved, first, last):
    assert len(read_rows(saved("a,b\n" + f"{first},2\n1,2\n" * 10 + last)).values) == 21


@pytest.mark.parametrize("read", [read_rows, read_output])
def test_a_file_past_a_limit_is_refused(saved, read, monkeypatch):
    record = json.dumps(dict.fromkeys(range(200_000), 1))
    for content in ("1," * 200_000, "1 " * 200_000, f"{record}\n{record}", f"[{record}]"):
        with pytest.raises(DpwatchError, match="100,000 columns"):
            read(saved(content))
    monkeypatch.setattr(loading, "MAX_TABLE_BYTES", 10_000)
    for content in (b"1\n" * 5001, gzip.compress(b"1\n" * 5001), pd.DataFrame({"n": [1] * 5001}).to_parquet()):
        with pytest.raises(DpwatchError, match="over the limit of 10,000 bytes"):
            read(saved(content))


def test_a_long_table_on_one_line_of_json_is_not_wide(saved):
    frame = pd.DataFrame({"n": range(100_002)})
    for content in (frame.to_json(), frame.to_json(orient="records"), json.dumps(frame.to_dict("list"))):
        assert read_table(saved(content)) == frame.to_dict("list")


def test_npy_is_read_and_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(4.0).reshape(2, 2))
    assert read_table(tmp_path / "a.npy") == {"0": [0.0, 2.0], "1": [1.0, 3.0]}
    np.save(tmp_path / "c.npy", np.array([2**31], "<u4").view("<U1"))
    with pytest.raises(DpwatchError, match="damaged"):
        read_table(tmp_path / "c.npy")
    np.save(tmp_path / "b.npy", np.array([{}, None]))
    with pytest.raises(DpwatchError, match="pickled"):
        read_rows(tmp_path / "b.npy")


def test_times_as_spark_writes_them_are_kept(tmp_path):
    until, path = [datetime.datetime(9999, 12, 31)], tmp_path / "a.parquet"
    pq.write_table(pa.table({"until": until}), path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read_table(path) == {"until": until}
    assert read_output(path) == [{"until": until[0]}]
    assert list(read_frame(path, "pandas")["until"]) == list(read_frame(path, "polars")["until"]) == until


CELLS = [st.integers(), st.floats(allow_nan=False), st.booleans(), st.text('xyé ,;"', max_size=4).map("x{}y".format)]


@settings(max_examples=300)
@given(
    data=st.data(),
    kinds=st.lists(st.sampled_from(CELLS), min_size=1, max_size=4),
    delimiter=st.sampled_from(",;\t"),
    comma=st.booleans(),
    title=st.sampled_from(["", "A title\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_saved_table_comes_back_whole_or_is_refused(saved, data, kinds, delimiter, comma, title, encoding):
    rows = data.draw(st.lists(st.tuples(*kinds), min_size=3, max_size=8))
    names, text = [f"c{index}" for index in range(len(kinds))], io.StringIO()
    spelt = [[str(v).replace(".", ",") if comma and type(v) is float else v for v in row] for row in rows]
    csv.writer(text, delimiter=delimiter).writerows([names, *spelt])
    try:
        table = read_table(saved((title + text.getvalue()).encode(encoding)))
    except DpwatchError as error:
        table = str(error)
    assert table == dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)) or "may be" in table


@settings(max_examples=300)
@given(st.text('01.,;\t\n\r "a-e[]{}:#', max_size=40) | st.binary(max_size=40))
def test_any_content_gives_a_table_or_a_message(saved, content):
    try:
        lengths = set(map(len, read_table(saved(content)).values()))
    except DpwatchError:
        return
    assert len(lengths) <= 1
