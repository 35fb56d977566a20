"""A config with a domain, under the real commands."""

import json
import re
import shutil

import pytest

from tests.rigs.processes import ROOT, until

SERVICE = """
import pathlib, random
def total(rows):
    fault = pathlib.Path(__file__).with_name("deployed").read_text()
    spends = [row["spend"] for row in rows if fault != "one city" or row["city"] != "Rome"]
    spends = [spend for spend in spends if spend == spend or fault == "nan"]
    spends = [spend if fault == "no clip" else min(max(spend, 0), 50) for spend in spends]
    unclipped = [row["spend"] for row in rows if fault == "one city" and row["city"] == "Rome"]
    return sum(spends + unclipped) + 50 * (random.expovariate(1) - random.expovariate(1))
"""
CONFIG = """
[monitors.spend]
epsilon = 1
mechanism = "service:total"
x_file = "visits.csv"
neighbours = "add_remove"
domain.columns.spend = { min = 0, max = 50, beyond = true, missing = true }
samples = 200
interval = 0.5
"""


@pytest.fixture
def config(write):
    write("service.py", SERVICE)
    write("deployed", "")
    write("visits.csv", "city,spend\nOslo,12.75\nRome,40.0\nLima,3.0\n")
    return write("m.toml", CONFIG)


def deploy(write, fault):
    (staged := write("next", fault)).replace(staged.with_name("deployed"))


@pytest.mark.parametrize(("fault", "pair", "value"), [("no clip", "above", "50000.0"), ("nan", "missing", "nan")])
def test_a_deploy_that_mishandles_an_edge_alarms(processes, config, write, fault, pair, value):
    """Any pair that shows the fault may be the first to alarm. The edge's inputs are in the log from the start."""
    run = processes.dpwatch("run", config).ready()
    until(lambda: run.total("dpwatch_windows_total") >= 15)
    assert not run.total("dpwatch_alarm")
    deploy(write, fault)
    until(lambda: run.total("dpwatch_alarm"))
    named = until(lambda: re.search(r"on pair (\w+),", run.log))[1]
    assert named in {pair, "search"} | ({"below"} if fault == "no clip" else set())
    assert any(f"watching. The pair '{pair}'" in line and value in line for line in run.log.splitlines())


def test_an_edge_that_is_mishandled_alarms_within_three_rounds(dpwatch, config, write):
    deploy(write, "no clip")
    done = dpwatch("produce", config, "--out", "batches.jsonl", "--windows", 3)
    assert ("seems to leak" in done.stderr, dpwatch("replay", config, "batches.jsonl").returncode) == (True, 1)


def test_the_search_finds_what_no_edge_shows_and_publishes_no_input(dpwatch, config, write):
    deploy(write, "one city")
    done = dpwatch("produce", config, "--out", "batches.jsonl", "--windows", 16)
    batches = (config.parent / "batches.jsonl").read_text()
    assert {json.loads(line)["pair"] for line in batches.splitlines()} == {
        "edge",
        "above",
        "below",
        "missing",
        "search",
    }
    assert ("Rome" in batches, "seems to leak. The pair 'search'" in done.stderr) == (False, True)
    (config.parent / "visits.csv").unlink()
    replayed = dpwatch("replay", config, "batches.jsonl")
    assert (replayed.returncode, "on pair search" in replayed.stdout) == (1, True)


@pytest.mark.parametrize(
    "keys",
    [
        'x = ["a\\"\\u0007", "b"]\nneighbours = "replace"\ndomain = { missing = true }',
        'x_file = "visits.csv"\nas = "polars"\nneighbours = "add_remove"\ndomain.columns.city = { missing = true }',
    ],
    ids=["list", "frame"],
)
def test_a_saved_counterexample_convicts_again_from_another_folder(dpwatch, config, write, tmp_path, keys):
    write(
        "words.py",
        "import random\ndef f(x): return [len(w) for w in (x if type(x) is list else x['city'])] and random.random()",
    )
    write("m.toml", f'[monitors."a b"]\nrho = 0.5\nmechanism = "words:f"\n{keys}')
    (tmp_path / "out").mkdir()
    found = json.loads(dpwatch("audit", config, "--save", "out/bug.toml", "--seed", 1, "--json").stdout)
    again = dpwatch("audit", "out/bug.toml", "--json")
    assert (again.returncode, "TypeError" in found["event"] or "raise" in found["event"]) == (1, True)
    assert json.loads(again.stdout)["explanation"].split(": ", 2)[2].split("\n")[0] in found["explanation"]


@pytest.mark.parametrize(
    ("flag", "name", "message"),
    [
        ("--save", "m.toml", "--save names a file that this command reads"),
        ("--save", "visits.csv", "--save names a file that this command reads"),
        ("--save", "service.py", "--save writes a config, not Python"),
        ("--plot", "deployed", "--plot needs a name that ends in"),
    ],
)
def test_a_wrong_file_to_write_is_refused_before_any_call(dpwatch, config, flag, name, message):
    done = dpwatch("audit", config, flag, name)
    assert (done.returncode, message in done.stderr, done.stdout) == (2, True, "")


def test_a_sound_mechanism_is_not_said_to_leak(dpwatch, config):
    done = dpwatch("produce", config, "--out", "batches.jsonl", "--windows", 10)
    assert (done.returncode, "watching" in done.stderr, "seems to leak" in done.stderr) == (0, True, False)


def test_the_pipelinedp_example_is_convicted_if_it_does_not_sort(dpwatch, tmp_path):
    module = shutil.copytree(ROOT / "examples/users", tmp_path / "users") / "pipelinedp_spend.py"
    module.write_text(module.read_text().replace("sorted(totals)", "totals"))
    done = dpwatch("audit", module.with_suffix(".toml"), "--max-calls", 8000, "--seed", 0)
    assert (done.returncode, "is violated" in done.stdout) == (1, True)


@pytest.mark.parametrize(
    ("example", "sound", "broken"),
    [
        ("opendp_group_by", "scale = 2.0", "scale = 0.5"),
        ("pipelinedp_spend", "max = 50,", "max = 50, missing = true,"),
        ("diffprivlib_model", "\nvalid =", "\n# valid ="),
        ("local_browser", "fold_unknown = true", "fold_unknown = false"),
    ],
)
def test_an_example_passes_until_it_is_changed_as_it_suggests(dpwatch, tmp_path, example, sound, broken):
    config = shutil.copytree(ROOT / "examples/users", tmp_path / "users") / f"{example}.toml"
    text = config.read_text().replace("\nmechanism =", "\nalpha = 1e-4\nmechanism =")

    config.write_text(text)
    assert dpwatch("audit", config, "--max-calls", 400, "--seed", 0).returncode == 0
    config.write_text(text.replace(sound, broken))
    assert dpwatch("audit", config, "--max-calls", 8000, "--seed", 0).returncode == 1


def test_a_monitor_is_blind_if_no_input_moves_the_output(dpwatch, config, write):
    write("service.py", "import random\ndef total(rows):\n    return random.random()\n")
    assert dpwatch("produce", config, "--out", "batches.jsonl", "--windows", 9).returncode == 0
    replayed = dpwatch("replay", config, "batches.jsonl")
    assert (replayed.returncode, "no input in the domain" in replayed.stdout + replayed.stderr) == (2, True)
