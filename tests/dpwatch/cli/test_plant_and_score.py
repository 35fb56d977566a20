"""`plant` and `score` around the pandas example, and what `plan` and `check` say of canaries."""

import ast
import json
import os
import runpy
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

from examples.daily import pandas_job
from tests.rigs.batches import timeless
from tests.rigs.daily import example
from tests.rigs.processes import ROOT, until

SCORE = "score monitors.toml release.csv --key key"
FIRST = "note: daily-views: starting from no state; keep monitors.state.db from run to run\n"


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    example(tmp_path)
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # for the job's `python`
    monkeypatch.setattr(pandas_job, "rng", np.random.default_rng(0))
    return command


def day(run, noise=1.0, rows="planted.csv"):
    code, _, warnings = run(f"plant monitors.toml --out {rows} --key key")
    assert code == 0
    views = pd.read_csv(rows) if rows.endswith("csv") else pd.read_parquet(rows)
    real = pd.DataFrame({"user": list(map(str, range(50))), "page": "Home", "seconds": 5.0})
    pandas_job.release(pd.concat([real, views]), noise).to_csv("release.csv", index=False)
    return warnings


def verdict(run, flags=""):
    code, out, err = run(f"{SCORE} --json {flags}")
    return code, json.loads(out)["windows"], err


def test_a_sound_day_passes_and_a_bad_deploy_is_named(run, tmp_path):
    day(run, rows="planted.parquet")
    assert verdict(run, "--clean public.csv") == (0, 1, FIRST)
    assert pd.read_csv("public.csv")["page"].tolist() == ["Home"]
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600
    for _ in range(2):
        day(run, noise=0.05)
        code, out, _ = run(f"{SCORE} --version 2.0")
    assert code == 1
    assert "by version 2.0, on canaries at the limits" in out


def test_coins_count_once(run):
    day(run)
    shutil.copy("key", "copy")
    shutil.copy("key", "retry")
    assert verdict(run) == (0, 1, FIRST)
    code, releases, err = verdict(run)
    assert (code, releases, "which counts once" in err) == (0, 1, True)
    assert verdict(run, "--key retry") == (0, 1, "")
    pandas_job.release(pd.read_csv("planted.csv")).to_csv("release.csv", index=False)
    code, releases, err = verdict(run)
    assert (code, releases, "already used for another release" in err) == (2, 1, True)
    for _ in range(2):
        code, releases, err = verdict(run, "--key copy")
        assert (code, releases, "with a copy of this key" in err) == (2, 1, True)


def test_mistakes_lose_no_evidence(run, tmp_path, write):
    day(run)
    rows = (tmp_path / "planted.csv").read_bytes()
    assert "never scored, so the same canaries are planted again" in day(run)
    assert (tmp_path / "planted.csv").read_bytes() == rows

    run("plant monitors.toml --out other.csv --key other")
    write("damaged", (tmp_path / "key").read_text().replace('"ballast":16', '"ballast":17'))
    write("renamed.csv", (tmp_path / "release.csv").read_text().replace("page", "url", 1))
    for line, message in {
        f"{SCORE} --key other": "planted with another key",
        f"{SCORE} --key damaged": "the key is damaged",
        f"{SCORE} --key sample.csv": "not a key",
        f"{SCORE} --key nowhere": "there is no key here",
        f"{SCORE} --clean key": "name the same file",
        "score monitors.toml renamed.csv --key key": "no column 'page'",
        "plant monitors.toml --out sample.csv --key key": "name the same file",
        "plant monitors.toml --out more.csv --key release.csv": "not a key",
        f"{SCORE} --out nowhere/evidence": "the key keeps it",
    }.items():
        code, _, err = run(line)
        assert (code, message in err) == (2, True), err
    day(run)
    assert verdict(run) == (0, 2, FIRST)


def test_evidence_that_is_sent_on_replays_to_the_same_verdict(run, tmp_path):
    day(run)
    for _ in range(2):
        assert run(f"{SCORE} --out evidence.jsonl")[0] == 0
    assert not (tmp_path / "monitors.state.db").exists()
    assert timeless(run("replay monitors.toml evidence.jsonl --json")[1]) == timeless(run(f"{SCORE} --json")[1])


def test_a_job_that_drops_every_canary_is_not_judged(run, write):
    day(run)
    write("release.csv", "page,views\nHome,50\n")
    code, _, err = verdict(run)
    assert (code, "no canary left a trace" in err) == (2, True)


def test_a_running_monitor_takes_the_release(run, processes):
    live = processes.dpwatch("run", "monitors.toml").ready()
    day(run)
    assert verdict(run) == (0, 1, FIRST)
    assert until(lambda: live.total("dpwatch_windows_total")) == 1


def test_pipelinedp_plants_and_scores_inside_its_job(run, monkeypatch, capsys):
    """It takes no seed, so only a gross fault is tried."""
    folder = ROOT / "examples/daily"
    monkeypatch.setattr(sys, "argv", ["job", "evidence.jsonl", "--epsilon=5"])
    runpy.run_path(str(folder / "pipelinedp_job.py"), run_name="__main__")
    assert list(ast.literal_eval(capsys.readouterr().out)) == ["Home", "Search", "Weather"]
    shutil.copy(folder / "pipelinedp.toml", ".")
    code, out, _ = run("replay pipelinedp.toml evidence.jsonl")
    assert (code, "too little noise" in out) == (1, True)


def test_plan_and_check_count_releases_and_warn_of_too_little_ballast(run, tmp_path):
    plan = "plan --rho 0.015 --delta 1e-7 --cut-to 0.5 --groups 10 --json --canaries"
    _, few, warning = run(f"{plan} 1000 --ballast 20")
    _, enough, quiet = run(f"{plan} 1000 --ballast 100 --delay 5d")
    assert json.loads(few)["windows_later"] > 5 >= json.loads(enough)["windows_later"]
    assert json.loads(enough)["canaries"] > 1000
    assert ("about 103 people" in warning, quiet) == (True, "")

    config = tmp_path / "monitors.toml"
    config.write_text(config.read_text().replace("ballast = 16", "ballast = 5"))
    code, out, err = run("check monitors.toml")
    assert (code, "Noise cut to 0.7 takes about" in out, "more `ballast`" in err) == (0, True, True)
