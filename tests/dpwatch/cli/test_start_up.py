import subprocess
import sys

import pytest

import dpwatch
import dpwatch_probe
from dpwatch_probe.mechanisms import laplace_sum


def test_replay_imports_only_what_it_uses(tmp_path):
    config, batches = tmp_path / "monitors.toml", tmp_path / "batches.jsonl"
    config.write_text("[monitors.m]\nepsilon = 1\n")
    sink = dpwatch_probe.FileSink(batches)
    dpwatch_probe.Probe("m", laplace_sum, x=[0], x_prime=[1], sink=sink, vectorised=True).sample()
    command = [sys.executable, "-X", "importtime", "-m", "dpwatch", "replay", config, batches]
    log = subprocess.run(command, capture_output=True, text=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "dpwatch.transports.recordings" in imported
    unused = {"scipy", "matplotlib", "rich", "pyarrow", "kafka", "asyncio", "ssl", "dpwatch.auditing.running"}
    assert not imported & unused


@pytest.mark.parametrize("package", [dpwatch, dpwatch_probe])
def test_every_public_name_is_listed_and_found(package):
    assert set(package.__all__) <= set(dir(package))
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
    assert not hasattr(package, "absent")


@pytest.mark.parametrize(("command", "threads"), [("replay", "1"), ("audit", "None")])
def test_threads_are_limited_before_numpy_loads_unless_a_mechanism_may_run(command, threads, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    script = (
        "import atexit, os, sys; from dpwatch.cli.main import main; assert 'numpy' not in sys.modules; "
        "atexit.register(lambda: print(os.environ.get('OPENBLAS_NUM_THREADS'))); main()"
    )
    done = subprocess.run([sys.executable, "-c", script, command, "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()[-1]) == (0, threads)
