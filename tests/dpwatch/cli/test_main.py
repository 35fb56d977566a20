import shutil
import subprocess
import sys

import pytest

from deploy.stack import free_port
from tests.rigs.batches import jsonl, laplace_lines
from tests.rigs.processes import DPWATCH, ROOT, until


def test_the_demo_catches_the_deploy(dpwatch):
    done = dpwatch("demo", env={"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, "by version 1.5.0" in done.stdout) == (0, True)


def test_a_closed_pipe_is_not_a_violation(write):
    config = write("m.toml", "[monitors.m]\nepsilon = 1\nsamples = 1\nevents = [{ at_most = 0 }]")
    command = [*DPWATCH, "replay", config, write("b.jsonl", jsonl(laplace_lines([9] * 5))), "--trace"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 2


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The project as a git repository of its own."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("producers", "stream"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test@example.org commit -qm test"):
        subprocess.run(["git", *command.split()], cwd=folder, check=True)
    return folder


@pytest.mark.xdist_group("install")
def test_works_installed_from_a_wheel_and_from_a_git_url(source, tmp_path, processes, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # or each process compiles NumPy anew
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, source], check=True, capture_output=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip, program = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/dpwatch"
    shutil.copy(ROOT / "examples/laplace.toml", tmp_path)
    [wheel] = tmp_path.glob("*.whl")
    for origin in (f"git+{source.as_uri()}", wheel):
        subprocess.run([pip, "uninstall", "-q", "-y", "dpwatch"], check=True)
        subprocess.run([pip, "install", "-q", "--no-compile", origin], check=True)
        assert b"VIOLATION" in subprocess.run([program, "demo"], cwd=tmp_path, capture_output=True).stdout
    port = free_port()
    run = processes.start([program, "run", "laplace.toml", "--listen", port], port)
    until(lambda: run.total("dpwatch_windows_total"))
    assert run.end() == 0
