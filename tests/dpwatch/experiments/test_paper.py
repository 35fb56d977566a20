import pytest

from dpwatch.experiments.paper import Boundary, Change, run_one, summary


@pytest.mark.parametrize(("scenario", "delay"), [("a", 1.0), ("b", 16.4), ("c", 3.4), ("panel", 12.6)])
def test_the_papers_detector_has_its_reference_delay(scenario, delay):
    found = summary([run_one(Change(scenario), 0, number)["retidp"] for number in range(25)])
    assert found.delay == pytest.approx(delay, abs=4 * found.error + 0.1)


def test_small_counts_break_the_papers_detector_and_not_betting():
    runs = [run_one(Boundary(3, 0.1), 0, number) for number in range(30)]
    assert summary([run["retidp"] for run in runs]).ever > 0.7
    assert summary([run["betting"] for run in runs]).ever <= 0.2


def test_reproduce_writes_its_tables_and_plots(dpwatch, tmp_path):
    done = dpwatch("reproduce", "--runs", 1, "--out", "out")
    assert (tmp_path / "out/results.md").read_text() in done.stdout
    assert done.stdout.count("\n| ") == 17 + 6 + 4
    assert [path.read_bytes()[:4] for path in (tmp_path / "out").glob("*.png")] == [b"\x89PNG"] * 4
