import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpwatch
from dpwatch.config.config_file import load
from dpwatch.config.importing import load_mechanism
from dpwatch_probe import Unavailable

ROWS = [{"name": "a \"b\"; $(touch hacked), 'c'", "paid": 1.5}, {"name": "d\ne", "paid": None}]


@pytest.fixture
def job(tmp_path):
    folder = tmp_path / "my 'jobs'; \"here\""
    folder.mkdir()

    def job(*arguments, keys="x = [{ name = 'a', paid = 1.0 }]\nx_prime = []", files=()):
        for name, text in dict(files).items():
            (folder / name).write_text(text)
        (folder / "m.toml").write_text(f"[monitors.m]\nepsilon = 1\njob = {json.dumps(arguments)}\n{keys}")
        return load_mechanism(load(folder / "m.toml").find("m"), folder)

    return job


def shell(script):
    return "sh", "-c", script, "sh", "{input}", "{output}"


@pytest.mark.parametrize("ending", ["", ".tsv", ".json", ".jsonl", ".parquet"])
@pytest.mark.parametrize("form", [list, pd.DataFrame, pl.DataFrame])
def test_a_table_comes_back_as_it_went_in(job, ending, form):
    if (ending, form) != (".json", pd.DataFrame):  # there, pandas' gap is NaN
        assert job("cp", "{input}" + ending, "{output}" + ending)(form(ROWS)) == ROWS


def test_each_call_has_a_scratch_folder_of_its_own_and_arguments_stay_text(job):
    script = (
        "import json, os, sys; open('scratch', 'x'); json.dump([os.getcwd(), sys.argv[2:]], open(sys.argv[1], 'w'))"
    )
    run = job(sys.executable, "my job.py", "{output}", "a b; 'c' $HOME {x}", files={"my job.py": script})
    (first, arguments), (second, _) = run(ROWS), run(ROWS)
    assert (arguments, first == second, Path(first).exists()) == (["a b; 'c' $HOME {x}"], False, False)


def test_the_input_is_written_like_its_sample_even_with_no_rows(job):
    keys = 'x_file = "v.csv"\nneighbours = "add_remove"'
    run = job(*shell('printf \'"%s"\' "$(head -1 "$1")" > "$2"'), keys=keys, files={"v.csv": "user;paid\n1;2\n3;4\n"})
    assert run([]) == "user;paid"


def test_without_placeholders_it_uses_standard_input_and_output(job):
    assert job("cat")(np.array([[1.5, 2.5], [3.5, 4.5]])) == [[1.5, 2.5], [3.5, 4.5]]


def test_a_folder_of_parts_is_one_table(job):
    script = 'mkdir -p "$2/day=1" "$2/day=2"; cd "$2"; echo x > _SUCCESS; echo x > day=1/.a.crc; '
    script += r'printf "k,n\na,1\n" > day=1/a.csv; echo k,n > day=1/b.csv; printf "k,n\nb,2\n" > day=2/a.csv'
    assert job(*shell(script))([]) == [{"day": 1, "k": "a", "n": 1}, {"day": 2, "k": "b", "n": 2}]


def test_a_row_of_totals_is_part_of_the_result(job):
    assert job("printf", r"k,n\na,1\ntotal,2\n")([]) == [{"k": "a", "n": 1}, {"k": "total", "n": 2}]


@pytest.mark.parametrize(("script", "name"), [("exit 3", "Exit3"), ("kill -9 $$", "Signal9"), ("", "NoOutput")])
def test_a_failure_is_an_output_and_keeps_the_log(job, script, name):
    with pytest.raises(Exception, match="no such column") as raised:
        job(*shell(f"echo no such column >&2; {script}"))([])
    assert raised.type.__name__ == name


def test_a_job_that_hangs_is_no_output(job):
    with pytest.raises(Unavailable, match="timeout"):
        job("sleep", "1000", keys="x = 0\nx_prime = 1\ntimeout = 0.1")(0)


def test_audit_takes_a_job_and_convicts_a_sum_with_no_noise():
    add = ["awk", "{ sum += $1 } END { print sum }", "{input}"]
    assert dpwatch.audit(job=add, x=[1, 2], x_prime=[1, 3], epsilon=1, max_calls=500).alarm
    with pytest.raises(dpwatch.DpwatchError, match="no program 'absent'"):
        dpwatch.audit(job=["absent", os.devnull], x=0, x_prime=1, epsilon=1)
