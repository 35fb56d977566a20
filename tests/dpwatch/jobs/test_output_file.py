import gzip

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpwatch.errors import DpwatchError
from dpwatch.jobs.output_file import read_output


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("north\n", "north"),
        ("sum: 12.5", "sum: 12.5"),
        ('[{"n": 1.5},]', '[{"n": 1.5},]'),
        ("", []),
        ("From 57 rows\n\nk,n\na,1\nb,2\n", [["From 57 rows"], ["k", "n"], ["a", 1], ["b", 2]]),
        (",n\n17,1.5\n40,2.5\n", [{"": 17, "n": 1.5}, {"": 40, "n": 2.5}]),
        ("\tk\tn\n0\tOslo\t1.5\n", [{"": 0, "k": "Oslo", "n": 1.5}]),
        ('"k","n"\n"17","a",1.5\n', [["k", "n"], [17, "a", 1.5]]),
        ("n,n\n1,1.5\n", [{"n": 1, "n (2)": 1.5}]),
        ("k,n\nNA,\nnull,007\n", [{"k": "NA", "n": None}, {"k": "null", "n": "007"}]),
        ("k;n\na;1.234\nb;1,5\n", [{"k": "a", "n": 1.234}, {"k": "b", "n": "1,5"}]),
        ("1,5\n2,05\n", [[1, 5], [2, "05"]]),
        ("Oslo|\nRome|2\n", [["Oslo", None], ["Rome", 2]]),
        ("n\n1\n\n2\n", [{"n": 1}, {"n": None}, {"n": 2}]),
        ('k,n\n"24\\"",1\n', [{"k": '24"', "n": 1}]),
        ("1.5 2\n3 -4e0\n", [[1.5, 2], [3, -4]]),
        ('{"n": 1}\n{"n": 2}\n', [{"n": 1}, {"n": 2}]),
        ('k,n\n"a,1\nb,2\n', ["k,n", '"a,1', "b,2"]),
    ],
)
def test_nothing_that_the_job_wrote_is_left_out_or_guessed(write, written, read):
    assert read_output(write("output.csv", written)) == read
    assert read_output(write("output.csv", gzip.compress(written.encode("utf-16")))) == read


def test_a_parquet_file_keeps_its_index_its_repeated_names_and_its_unused_categories(tmp_path):
    pd.DataFrame({"k": pd.Categorical(["a", "a"], ["a", "rare"])}, index=[17, 4]).iloc[[1]].to_parquet(
        tmp_path / "a", index=True
    )
    assert read_output(tmp_path / "a") == [{"k": "a", "__index_level_0__": 4}, {"k": "rare", "__index_level_0__": None}]
    pq.write_table(pa.table([pa.array(["a"], pa.string_view()), [1], [1.5]], names=["k", "n", "n"]), tmp_path / "b")
    assert read_output(tmp_path / "b") == [{"k": "a", "n": 1, "n (2)": 1.5}]


@pytest.mark.parametrize("run", ["0a1b", "ff93"])
def test_headerless_parts_keep_their_partition_whatever_they_are_named(tmp_path, run):
    for day, part, text in [(1, 0, "Oslo,1.5\nRome,2\n"), (1, 1, ""), (2, 0, "Oslo,3\n")]:
        (tmp_path / f"_day={day}").mkdir(exist_ok=True)
        (tmp_path / f"_day={day}/part-0000{part}-{run}-c000.csv").write_text(text)
    (tmp_path / f"_committed_{run}").write_text(f'{{"added": ["{run}"]}}')
    assert read_output(tmp_path) == [[1, "Oslo", 1.5], [1, "Rome", 2], [2, "Oslo", 3]]


def test_a_line_of_text_beside_a_table_is_kept(write, tmp_path):
    write("a.csv", "k,n\na,1\n"), write("b.csv", "k,n\n"), write("note.txt", "from 57 rows\n")
    assert read_output(tmp_path) == [{"k": "a", "n": 1}, "from 57 rows"]


def test_an_error_names_no_partition(tmp_path):
    (tmp_path / "k=illness").mkdir()
    (tmp_path / "k=illness/part").write_bytes(b"PAR1 illness")
    with pytest.raises(DpwatchError, match="damaged") as raised:
        read_output(tmp_path)
    assert "illness" not in str(raised.value)
