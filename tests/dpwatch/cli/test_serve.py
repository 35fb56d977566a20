import os
import random
import shutil
import signal
import subprocess
import time

import pytest

from tests.rigs.batches import records
from tests.rigs.processes import ROOT, get, until

MECHANISMS = """
import os, re, time
import numpy as np
rng = np.random.default_rng(0)
def laplace(x, scale=1): return x + rng.laplace(0, scale)
def chatty(x): print("hello"); return laplace(x)
def sleeps(x): time.sleep(1000)
def spins(x): re.match("(a*)*b", "a" * 99)
def dies(x): os._exit(3)
def raises(x): raise KeyError(x)
"""


@pytest.fixture
def config(write):
    write("mechanisms.py", MECHANISMS)

    def config(*names, extra=""):
        monitors = "".join(f'[monitors.{name}]\nmechanism = "mechanisms:{name}"\n' for name in names)
        return write("m.toml", f"[defaults]\nepsilon = 1\nx = 0\nx_prime = 1\ninterval = 0.05\n{extra}\n{monitors}")

    return config


def children(process):
    return subprocess.run(["pgrep", "-g", str(process.popen.pid), "-r", "RSD"], capture_output=True).stdout.split()


def test_the_opendp_example_is_quiet_until_its_scale_is_cut(processes, tmp_path, dpwatch):
    shutil.copy(ROOT / "examples/opendp_count.py", tmp_path)
    config, text = tmp_path / "opendp.toml", (ROOT / "examples/opendp.toml").read_text()
    text = text.replace("interval = 2", "interval = 0.1")
    config.write_text(text)
    run = processes.dpwatch("run", config).ready()
    until(lambda: run.total("dpwatch_windows_total") >= 15)
    assert run.total("dpwatch_alarm") == 0
    for name in ("p_hat", "sigma_hat", "statistic", "threshold"):
        assert len(run.samples(f"dpwatch_{name}", monitor="opendp-count")) == 4
    assert run.end() == 0

    config.write_text(text.replace("scale = 1.0", "scale = 0.7") + 'version = "cut"')
    run = processes.dpwatch("run", config)
    assert until(lambda: run.samples("dpwatch_alarm_info"))[0].labels["version"] == "cut"
    assert "VIOLATION of ε = 1 by version cut" in run.log


def test_resumes_after_kill_9_with_every_exported_window_and_alarm(processes, config):
    path, chance, windows, alarm = config("laplace", extra="options = { scale = 0.6 }"), random.Random(0), 0, 0
    for _ in range(6):
        run = processes.dpwatch("run", path).ready()
        assert run.total("dpwatch_windows_total") >= windows
        assert run.total("dpwatch_alarm") >= alarm
        until(lambda run=run, windows=windows: run.total("dpwatch_windows_total") > windows + 1)
        time.sleep(chance.uniform(0, 0.1))
        alarm, windows = run.total("dpwatch_alarm"), run.total("dpwatch_windows_total")
        run.end(signal.SIGKILL)
        until(lambda run=run: not children(run))
    assert alarm == 1


def test_resolve_works_with_and_without_a_running_process(processes, config, dpwatch):
    path = config("laplace", extra="options = { scale = 0.3 }")
    assert "there is no state here" in dpwatch("resolve", path, "laplace").stderr
    run = processes.dpwatch("run", path)
    until(lambda: run.total("dpwatch_alarm"))
    assert "another `dpwatch run`" in dpwatch("run", path, "--listen", 0).stderr
    assert dpwatch("resolve", path, "laplace").returncode == 0
    until(lambda: run.total("dpwatch_evidence_restarts_total") == run.total("dpwatch_alarm") == 1)  # still broken
    assert run.end(signal.SIGINT) == 0

    assert "there is no monitor 'typo'" in dpwatch("resolve", path, "typo").stderr
    assert dpwatch("resolve", config("laplace"), "laplace").returncode == 0
    assert [each.value for each in processes.dpwatch("run", path).ready().samples("dpwatch_alarm")] == [0]


def test_bad_mechanisms_do_not_stop_the_others_and_show_in_the_metrics(processes, config):
    run = processes.dpwatch("run", config("laplace", "sleeps", "spins", "dies", "raises")).ready()
    assert len(run.samples("dpwatch_alarm")) == 5
    until(lambda: run.total("dpwatch_windows_total", monitor="laplace") > 10)
    until(lambda: run.total("dpwatch_probe_busy_seconds", monitor="sleeps") > 1)
    until(lambda: run.total("dpwatch_probe_restarts_total", monitor="dies") > 1)
    until(lambda: run.total("dpwatch_error_ratio", monitor="raises") == 1)
    assert run.total("dpwatch_last_window_timestamp_seconds", monitor="spins") == 0
    assert [get(run.url + path)[0] for path in ("/healthz", "/other")] == [200, 404]
    if shutil.which("promtool"):
        subprocess.run(["promtool", "check", "metrics"], input=get(f"{run.url}/metrics")[1].encode(), check=True)
    assert run.end() == 0
    until(lambda: not children(run))


def test_run_refuses_what_cannot_work(dpwatch, config, write):
    assert (
        "m.toml: monitors.typo.mechanism: 'mechanisms' has no 'typo'"
        in dpwatch("run", config("typo"), "--listen", 0).stderr
    )
    assert "--listen takes HOST:PORT" in dpwatch("run", config("laplace"), "--listen", "nowhere").stderr
    other = write("notes.txt", "not a database, and not to be overwritten" * 10)
    done = dpwatch("run", config("laplace"), "--state", other)
    assert (done.returncode, "notes.txt: the state cannot be used" in done.stderr) == (2, True)
    assert other.read_text().startswith("not a database")


@pytest.mark.parametrize("out", ["b.jsonl", "b.jsonl.gz"])
def test_produce_appends_what_replay_reads(dpwatch, config, out):
    for _ in range(2):
        assert dpwatch("produce", config("laplace"), "--out", out, "--windows", 2).returncode == 0
    assert records(dpwatch("replay", "m.toml", out, "--json").stdout)[0]["windows"] == 4


def test_produce_keeps_a_mechanisms_prints_out_of_its_batches(dpwatch, config):
    assert [
        len(each["x"]) for each in records(dpwatch("produce", config("chatty"), "--out=-", "--windows=1").stdout)
    ] == [750]


def test_produce_needs_somewhere_to_write(dpwatch, config):
    for flags, cause in (([], "say where"), (["--out", os.path.join("no", "folder")], "cannot be written")):
        done = dpwatch("produce", config("laplace"), *flags)
        assert (done.returncode, cause in done.stderr) == (2, True)


def test_out_never_destroys_an_input(dpwatch, config, tmp_path):
    assert dpwatch("produce", config("laplace"), "--out", "b.jsonl", "--windows", 1).returncode == 0
    for *command, out in (["produce", "m.toml", "--windows=1", "m.toml"], ["report", "m.toml", "b.jsonl", "./b.jsonl"]):
        before = (tmp_path / out).read_bytes()
        done = dpwatch(*command, "--out", out)
        assert (done.returncode, "this command reads" in done.stderr) == (2, True)
        assert (tmp_path / out).read_bytes() == before
