import json
import re
import shutil
import subprocess
import sys

import kubernetes_validate
import pytest
import yaml

from deploy.generate import derived
from dpwatch.config.config_file import load
from tests.rigs.processes import ROOT

DEPLOY = ROOT / "deploy"


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text())


@pytest.mark.service
@pytest.mark.parametrize(
    "command",
    [
        "promtool check rules --lint-fatal prometheus/rules.yml",
        "promtool check config prometheus/prometheus.yml",
        "promtool test rules prometheus/rules.test.yml",
        "amtool check-config alertmanager/alertmanager.yml",
    ],
)
def test_the_tools_accept_their_files(command):
    if not shutil.which(command.split()[0]):
        pytest.skip(f"{command.split()[0]} is not installed")
    assert subprocess.run(command.split(), cwd=DEPLOY).returncode == 0


@pytest.mark.service
def test_the_dashboard_shows_a_held_violation_and_a_blind_fleet_while_no_consumer_is_up(write):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    query = {(each["type"], each["title"]): each["targets"][0]["expr"] for each in panels if "targets" in each}
    expected = {
        ("stat", "Violations"): {"{}": 1},
        ("stat", "Cannot see"): {"{}": 2},
        ("stat", "Consumers"): {"{}": 0},
        ("table", "Violations"): {'{monitor="leaks",version="2"}': 1},
        ("table", "Monitors"): {'{monitor="leaks"}': 2, '{monitor="sound"}': 1},
    }
    series = {
        'dpwatch_alarm{job="dpwatch",monitor="sound"}': "0x5 stale",
        'dpwatch_alarm{job="dpwatch",monitor="leaks"}': "1x5 stale",
        'dpwatch_alarm_info{job="dpwatch",monitor="leaks",version="2"}': "1x5 stale",
    }
    test = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [
            {
                "expr": query[panel],
                "eval_time": "10m",
                "exp_samples": [{"labels": labels, "value": value} for labels, value in samples.items()],
            }
            for panel, samples in expected.items()
        ],
    }
    tests = write("test.yml", json.dumps({"rule_files": [str(DEPLOY / "prometheus/rules.yml")], "tests": [test]}))
    assert subprocess.run(["promtool", "test", "rules", tests]).returncode == 0


def test_an_alert_silences_others_only_in_its_own_group():
    assert all(
        {"job", "namespace"} <= set(rule["equal"]) for rule in read("alertmanager/alertmanager.yml")["inhibit_rules"]
    )


def test_derived_files_are_up_to_date():
    assert {path: path.read_text() for path in derived()} == derived(), "run `make generate`"
    assert read("kubernetes/rules.yaml")["spec"] == read("prometheus/rules.yml")


def test_each_alert_has_a_unit_test_and_a_runbook_entry():
    runbook, tests = (ROOT / "docs/runbook.md").read_text(), (DEPLOY / "prometheus/rules.test.yml").read_text()
    alerts = [rule for rule in read("prometheus/rules.yml")["groups"][0]["rules"] if "alert" in rule]
    assert re.findall("^## (Dpwatch.*)", runbook, re.M) == [rule["alert"] for rule in alerts]
    for rule in alerts:
        assert rule["annotations"]["runbook_url"].endswith(f"/runbook.md#{rule['alert'].lower()}")
        assert rule["alert"] in tests


def test_compose_is_valid_pinned_local_and_has_no_password():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    subprocess.run([sys.executable, "-m", "check_jsonschema", *schema, DEPLOY / "compose.yml"], check=True)
    dockerfile, services = (DEPLOY / "Dockerfile").read_text(), read("compose.yml")["services"]
    for service in services.values():
        if "build" in service:
            stage = dockerfile.partition(f" AS {service['build']['target']}\n")[2].partition("FROM")[0]
            assert "USER 10001" in stage
        else:
            assert re.search(r":v?\d+\.\d+\.\d+", service["image"])
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all((DEPLOY / mount.split(":")[0]).exists() for mount in service.get("volumes", []) if mount[0] == ".")
    assert services["grafana"]["environment"]["GF_SECURITY_ADMIN_PASSWORD"].startswith("${GRAFANA_PASSWORD:?")
    assert all((ROOT / name).exists() for copy in re.findall("^COPY (.*) ", dockerfile, re.M) for name in copy.split())


def test_kubernetes_manifests_are_valid_and_agree():
    deployment, service, monitor, _ = (
        read(f"kubernetes/{name}") for name in read("kubernetes/kustomization.yaml")["resources"]
    )
    for manifest in (deployment, service):
        kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)
    pod = deployment["spec"]["template"]
    assert service["spec"]["selector"] == pod["metadata"]["labels"]
    assert monitor["spec"]["selector"]["matchLabels"] == service["metadata"]["labels"]
    assert monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    assert load(DEPLOY / "kubernetes/monitors.toml").monitors
