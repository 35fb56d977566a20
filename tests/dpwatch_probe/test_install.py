"""The probe as a distribution of its own, in a service with the oldest Python and libraries that it supports."""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.rigs.brokers import create_topic, read_all
from tests.rigs.processes import ROOT

SERVICE = """
import importlib, pkgutil, sys
import dpwatch_probe
from dpwatch_probe.mechanisms import laplace_sum
sink = dpwatch_probe.KafkaSink(sys.argv[1], topic=sys.argv[2])
for module in pkgutil.walk_packages(dpwatch_probe.__path__, "dpwatch_probe."):
    if "torch" not in module.name:  # for hosts that have it
        importlib.import_module(module.name)
probe = dpwatch_probe.Probe("m", laplace_sum, x=[0], x_prime=[1], sink=sink)
probe.sample()
assert sink.flush(60), sink.failure
"""


def oldest_python():
    """3.10 where there is one, on the path or under pyenv."""
    found = [*Path.home().glob(".pyenv/versions/3.10.*/bin/python"), shutil.which("python3.10")]
    return found[0] or sys.executable


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)

    def run(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    return run


def test_publishes_beside_kafka_python_2_2_and_changes_no_package(run, tmp_path, broker, topic):
    python, repository = tmp_path / "venv/bin/python", tmp_path / "repository"
    pip = [python, "-m", "pip", "--disable-pip-version-check"]
    run(oldest_python(), "-m", "venv", "venv")
    numpy = "numpy==1.24.*" if "3.10" in run(python, "-V") else "numpy"
    run(*pip, "install", "--no-compile", "kafka-python==2.2.*", numpy)
    before = set(run(*pip, "list", "--format=freeze").split())

    shutil.copytree(ROOT / "producers", repository / "producers", ignore=shutil.ignore_patterns("__pycache__"))
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "The probe"]):
        run(*git, *step)
    run(*pip, "install", f"git+{repository.as_uri()}#subdirectory=producers")  # which builds and installs the wheel
    differences = before ^ set(run(*pip, "list", "--format=freeze").split())
    assert {each.partition("==")[0].replace("_", "-") for each in differences} == {
        "dpwatch-probe",
        "msgspec",
        "narwhals",
    }

    create_topic(broker, topic)
    run(python, "-c", SERVICE, broker, topic)
    batches = [json.loads(record.value) for record in read_all(broker, topic)]
    assert [(batch["version"], len(batch["x"])) for batch in batches] == [(f"dpwatch-{version('producers')}", 750)]

    run(*pip, "uninstall", "-y", "kafka-python")
    assert 'pip install "kafka-python' in run(python, "-c", SERVICE, broker, topic, status=1)


def version(folder):
    return tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]["version"]


def test_both_distributions_have_one_version():
    assert version("producers") == version(".")
