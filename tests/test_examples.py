"""The examples of rehearsals, zCDP and Gaussian DP, as a user runs them."""

import os
import shutil
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest

import dpwatch
from examples import dp_sgd
from examples.census import tables
from examples.sql.build import build
from tests.rigs.processes import ROOT, until


def rehearse(example, job, runs):
    """With the example's config, but in this process. DuckDB's noise takes no seed here, so α is low."""
    folder = ROOT / "examples" / example
    [keys] = tomllib.loads((folder / "monitors.toml").read_text())["monitors"].values()
    del keys["job"]
    return dpwatch.audit(job, x=pd.read_csv(folder / keys.pop("x_file")), max_calls=runs, alpha=0.001, **keys)


@pytest.mark.parametrize(
    ("fault", "said"), [(None, "No violation"), ("whole-budget", "too little noise"), ("exact-vacancy", '["vacant"]')]
)
def test_census(monkeypatch, fault, said):
    monkeypatch.setattr(tables, "rng", np.random.default_rng(0))
    result = rehearse("census", lambda households: tables.release(households, fault), 40)
    assert result.alarm == bool(fault)
    assert said in result.text


def test_the_census_keeps_its_invariants():
    occupancy = tables.release(pd.read_csv(ROOT / "examples/census/sample.csv"))["occupancy"]
    assert list(occupancy["occupied"] + occupancy["vacant"]) == list(occupancy["units"]) == list(tables.UNITS)


@pytest.mark.parametrize("fault", [{}, {"noise": 0.25}, {"max_orders": 1000}, {"max_amount": 1e9}], ids=str)
def test_sql(tmp_path, fault):
    def job(orders):
        orders.to_csv(tmp_path / "orders.csv", index=False)
        build(tmp_path / "orders.csv", tmp_path / "sales.csv", **fault)
        return pd.read_csv(tmp_path / "sales.csv")

    assert rehearse("sql", job, 60 if fault else 15).alarm == bool(fault)


def test_the_sql_example_runs_as_a_job(dpwatch, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # its config names `python`
    done = dpwatch("audit", ROOT / "examples/sql/monitors.toml", "--max-calls", 8)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("fault", "alarm"), [({}, False), ({"noise_multiplier": 0.5}, True), ({"clip_each": False}, True)]
)
def test_dp_sgd(monkeypatch, fault, alarm):
    monkeypatch.setattr(dp_sgd, "rng", np.random.default_rng(0))
    [keys] = tomllib.loads((ROOT / "examples/dp_sgd.toml").read_text())["monitors"].values()
    del keys["mechanism"]
    result = dpwatch.audit(lambda rows: dp_sgd.step(rows, **fault), max_calls=1000 if alarm else 10_000, **keys)
    assert (result.alarm, result.claim, result.lower_bound >= 1) == (alarm, "μ = 1 (Gaussian DP)", alarm)


@pytest.fixture
def zcdp(tmp_path):
    """The OpenDP example without its pauses, and a function that cuts its noise. OpenDP takes no seed, so α is low."""
    config = shutil.copytree(ROOT / "examples", tmp_path / "examples") / "opendp_zcdp.toml"
    config.write_text(config.read_text().replace("interval = 5", "interval = 0.01"))
    return config, lambda: config.write_text(config.read_text().replace("scale = 2.0 }", "scale = 1.4 }"))


def test_opendp_gaussian_under_run(zcdp, processes):
    config, cut = zcdp
    sound = processes.dpwatch("run", config).ready()
    until(lambda: sound.total("dpwatch_windows_total") >= 12)
    assert not sound.total("dpwatch_alarm")
    quiet = sound.total("dpwatch_windows_total")
    sound.end()
    cut()
    broken = processes.dpwatch("run", config).ready()
    until(lambda: broken.total("dpwatch_alarm"))
    assert "VIOLATION of ρ = 0.125 (zCDP)" in until(lambda: "VIOLATION" in broken.log and broken.log)
    assert int(broken.log.partition("at window ")[2].partition(".")[0]) <= quiet + 20


def test_opendp_gaussian_through_kafka(zcdp, processes, dpwatch, broker, topic):
    config, cut = zcdp
    where = ["--bootstrap", broker, "--topic", topic]
    consumer = processes.dpwatch("consume", config, *where).ready()
    for windows, alarm in ((12, 0), (24, 1)):
        assert dpwatch("produce", config, *where, "--windows", 12).returncode == 0
        until(lambda windows=windows: consumer.total("dpwatch_windows_total") == windows)
        assert consumer.total("dpwatch_alarm") == alarm
        cut()
