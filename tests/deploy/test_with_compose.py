"""Compose's own reading of compose.yml, which needs no Docker daemon. Collected only where it is installed."""

import json
import os
import subprocess

from tests.rigs.processes import ROOT


def config(folder, **variables):
    command = ["docker-compose", "-f", ROOT / "deploy/compose.yml", "--env-file", os.devnull, "config", "--format=json"]
    env = {"PATH": os.environ["PATH"], "HOME": str(folder), "DOCKER_HOST": f"unix://{folder}/absent.sock"}
    return subprocess.run(command, env=env | variables, capture_output=True, text=True, timeout=60)


def test_compose_accepts_the_file_and_publishes_only_local_ports(tmp_path):
    done = config(tmp_path, GRAFANA_PASSWORD="chosen")
    assert (done.returncode, done.stderr) == (0, "")
    services = json.loads(done.stdout)["services"]
    assert services["consumer"]["build"]["context"] == str(ROOT)
    assert {port["host_ip"] for service in services.values() for port in service.get("ports", [])} == {"127.0.0.1"}


def test_compose_asks_for_a_password(tmp_path):
    done = config(tmp_path)
    assert done.returncode != 0
    assert "choose a password" in done.stderr
