import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from dpwatch import DpwatchError
from dpwatch.auditing.columns import Sides, read_sides, scores_in
from dpwatch.auditing.recorded import Recorded, judge
from dpwatch.cli.main import program
from tests.rigs.batches import laplace_lines, monitor

N = 1500


def noisy(scale, sizes=(N, N), seed=0):
    rng = np.random.default_rng(seed)
    return [pd.DataFrame({"count": rng.laplace(side, scale, size).round(4)}) for side, size in enumerate(sizes)]


@pytest.fixture
def compare(write):
    """The exit code and the record, for frames or the contents of files."""

    def compare(files, *flags, claim=("--epsilon", "1")):
        contents = [each.to_csv(index=False) if isinstance(each, pd.DataFrame) else each for each in files]
        paths = [str(write(name, content)) for name, content in zip("ab", contents, strict=False)]
        done = CliRunner().invoke(program(), ["compare", *paths, *claim, "--json", *flags], catch_exceptions=False)
        return done.exit_code, json.loads(done.stdout) | {"time": None, "tested": None}  # the files' hashes differ

    return compare


def as_npy(frame, tmp_path):
    np.save(tmp_path / "saved.npy", frame["count"].to_numpy())
    return (tmp_path / "saved.npy").read_bytes()


@pytest.mark.parametrize(("scale", "code"), [(1, 0), (0.4, 1)])
def test_the_result_is_the_same_however_the_files_were_saved(compare, tmp_path, scale, code):
    x, x_prime = noisy(scale)
    clean = compare([x, x_prime])
    assert clean[0] == code
    for saved in (
        x.sort_values("count"),
        x.rename(columns={"count": "other"}),
        x.to_csv(),
        ("Counts;\n;\n" + x.to_csv(sep=";", decimal=",")).encode("utf-16"),
        x.to_csv(index=False, header=False),
        x.to_parquet(),
        x.to_json(orient="records", lines=True),
        json.dumps(x["count"].tolist()),
        as_npy(x, tmp_path),
    ):
        assert compare([saved, x_prime]) == clean


def test_sorted_files_of_unequal_length_alarm_at_most_alpha_of_the_time():
    rules, alarms = monitor(alpha=0.2).rules, 0
    for seed in range(40):
        rows = [sorted(frame["count"]) for frame in noisy(1, (200, 900), seed)]
        alarms += judge(Sides(("a", "b"), tuple(rows)), rules).alarm
    assert alarms <= 8


def test_each_row_is_dealt_once_and_the_longer_side_is_sampled_evenly():
    source = Recorded(Sides(("a", "b"), (list(range(1000)), list(range(9000)))))
    x, x_prime = (np.concatenate(parts) for parts in zip(source.draw(300), source.draw(700), strict=True))
    assert (sorted(x), len(set(x_prime))) == (list(range(1000)), 1000)
    assert np.mean(x_prime) == pytest.approx(4500, abs=300)


@pytest.mark.parametrize(("scale", "code"), [(1, 0), (0.4, 1)])
def test_one_file_with_a_side_column_and_row_numbers(compare, scale, code):
    both = pd.concat([frame.assign(input=name) for name, frame in zip("ab", noisy(scale, (N, 2 * N)), strict=True)])
    found, record = compare([both.assign(trial=range(3 * N))], "--side", "input")
    assert found == code
    assert ("'trial' only numbers the rows" in record["warnings"][0], "3,000" in record["warnings"][-1]) == (True, True)


@pytest.mark.parametrize(
    "column",
    [
        lambda side: ["with", "without"][side],
        lambda side: 1.7e9 + 9000 * side + np.arange(N) / 3,
        lambda side: pd.date_range(f"2024-0{side + 1}-01", periods=N, freq="100ms").strftime("%F %T"),
        lambda side: 3 * np.arange(N) + 9000 * side,
        lambda side: 3.0 * np.arange(N) + 9000 * side,
    ],
)
def test_a_label_id_or_time_never_convicts_and_hides_no_leak(compare, column):
    sound, broken = ([frame.assign(run=column(side)) for side, frame in enumerate(noisy(scale))] for scale in (1, 0.4))
    code, record = compare(sound)
    assert (code, "only with 'run'" in record["problem"]) == (2, True)
    assert (compare(sound, "--ignore", "run")[0], compare(broken)[0]) == (0, 1)


def test_a_column_is_found_however_its_name_is_capitalised_or_spaced(compare):
    x, x_prime = noisy(0.4)
    both = pd.concat([x.assign(Side="a"), x_prime.assign(Side="b")]).assign(**{"Run ID": "r"})
    assert compare([both], "--side", "side", "--ignore", "run_id")[0] == 1
    assert compare([x.assign(k=1), x_prime.assign(k=1).rename(columns=str.upper)], "--ignore", "k")[0] == 1
    assert "no column 'K'" in compare([x.assign(k=1, k_=2)] * 2, "--ignore", "K")[1]["problem"]


def test_the_order_of_columns_is_nothing_and_that_of_json_keys_is_a_leak(compare):
    x, x_prime = (frame.assign(other=np.random.default_rng(1).normal(size=N)) for frame in noisy(1))
    x_prime = x_prime[["other", "count"]]
    assert compare([x, x_prime])[0] == 0
    assert compare([frame.to_json(orient="records", lines=True) for frame in (x, x_prime)])[0] == 1


def test_digits_that_one_format_holds_as_text_do_not_tell_the_files_apart(compare):
    bits = pd.DataFrame({"bits": [f"{number:04b}" for number in np.random.default_rng(0).integers(16, size=2 * N)]})
    assert compare([bits[:N], bits[N:].to_parquet(index=False)])[0] == 0


@pytest.mark.parametrize(("claim", "amount", "width"), [("--rho", 0.5, 8), ("--mu", 1, 70)])
def test_other_claims_on_arrays(compare, tmp_path, claim, amount, width):
    def saved(shift, seed):
        np.save(
            tmp_path / "saved.npy", np.random.default_rng(seed).normal(shift * (np.arange(width) == 7), 1, (N, width))
        )
        return (tmp_path / "saved.npy").read_bytes()

    code, record = compare([saved(0, 0), saved(1, 1)], claim=(claim, str(amount)))
    assert (code, record["reach"] > amount, record["epsilon_lower"]) == (0, True, None)
    code, record = compare([saved(0, 0), saved(2.5, 1)], "--estimate", claim=(claim, str(amount)))
    assert (code, record["calls"], record["lower_bound"] > 1.3 * amount) == (1, 2 * N, True)


@pytest.mark.parametrize(
    ("files", "flags", "cause"),
    [
        (["n\n1\n5\n", "n\n2\n2\n"], [], "too few"),
        (["a,b\n1,2\n", "a,c\n1,2\n"], [], "must have the same columns"),
        (["a,b\n1,2\n", "a,b\n1,2\n"], ["--ignore", "c"], "no column 'c'; there is 'a', 'b'"),
        (["s,n\na,1\nb,2\nc,3\n"], ["--side", "s"], "must have two values, and has 'a', 'b', 'c'"),
        (["s,n\na,1\n"], ["--side", "side"], "not every row has a column 'side'"),
        (["".join(f"{index + 5},0.5\n" for index in range(30))] * 2, [], "only to number the rows"),
        ([b"\n".join(laplace_lines([1, 1], n=5))] * 2, [], "judge them with `dpwatch replay`"),
        (["n\n1\n", ""], [], "b: the file is empty"),
    ],
)
def test_what_cannot_be_judged_is_named(compare, files, flags, cause):
    code, record = compare(files, *flags)
    assert (code, cause in record["problem"]) == (2, True), record["problem"]


def test_a_conviction_across_kinds_of_file_is_warned_of(dpwatch, write):
    x, x_prime = noisy(0.2)
    done = dpwatch("compare", write("a.csv", x.to_csv()), write("b.json", x_prime.to_json()), "--epsilon", 1)
    assert (done.returncode, "different kinds" in done.stderr) == (1, True)


def test_the_program_needs_a_claim_and_two_sides(dpwatch):
    assert "state the claim" in dpwatch("compare", "a", "b").stderr
    assert "give two files" in dpwatch("compare", "a", "--rho", 1).stderr


@pytest.mark.parametrize(
    ("header", "cells", "read"),
    [
        ("canary,score,remark", "c{0},{0}.7,ok", "11.7"),
        ("id,score", "{0}3,{0}.5", "11.5"),
        ("id,score", "{0}3,", "113"),
        ("id,score,loss", "c{0},{0}.5,0.5", "those with numbers are 'score', 'loss'"),
        ("canary,kind", "c{0},low", "those with numbers are none"),
    ],
)
def test_one_run_finds_the_column_of_scores_or_says_why_not(write, header, cells, read):
    path = write("run.csv", f"Member,{header}\n" + "".join(f"{row % 2},{cells.format(row)}\n" for row in range(1, 31)))
    sides = read_sides([path], "member", [])[0]
    if "numbers" in read:
        with pytest.raises(DpwatchError, match=read):
            scores_in(sides)
    else:
        (_, present), notes = scores_in(sides)
        assert (present[5], len(notes)) == (float(read), header.startswith("id"))
