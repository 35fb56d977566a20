"""A server-side dry run of deploy/kubernetes. Collected only where etcd, kube-apiserver and kubectl are installed."""

import json
import os
import secrets
import subprocess

import pytest

from deploy.stack import free_port
from tests.rigs.processes import ROOT, until

MANIFESTS = ROOT / "deploy/kubernetes"


def operator_kind(kind):
    """Makes a kind of the Prometheus Operator known. Its `spec` is not checked, as the Operator's own CRD would."""
    plural = f"{kind.lower()}s"
    spec = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    schema = {"openAPIV3Schema": {"type": "object", "required": ["spec"], "properties": {"spec": spec}}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.monitoring.coreos.com"},
        "spec": {
            "group": "monitoring.coreos.com",
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": "v1", "served": True, "storage": True, "schema": schema}],
        },
    }


@pytest.fixture
def kubectl(tmp_path, processes, write):
    """Runs kubectl against a new, empty API server. It never sees the developer's own kubeconfig."""
    store, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    port, token, key = free_port(), secrets.token_hex(), tmp_path / "accounts.key"
    subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    etcd = {
        "listen-client-urls": store,
        "advertise-client-urls": store,
        "listen-peer-urls": peer,
        "initial-advertise-peer-urls": peer,
        "initial-cluster": f"default={peer}",
    }
    server = {
        "etcd-servers": store,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",  # it would refuse a loopback address
        "secure-port": port,
        "cert-dir": tmp_path,
        "token-auth-file": write("tokens.csv", f"{token},test,test,system:masters\n"),
        "authorization-mode": "RBAC",
        "service-cluster-ip-range": "10.0.0.0/24",
        "service-account-issuer": f"https://127.0.0.1:{port}",
        "service-account-key-file": key,
        "service-account-signing-key-file": key,
    }
    for program, flags in (("etcd", etcd), ("kube-apiserver", server)):
        processes.start([program, *(f"--{name}={value}" for name, value in flags.items())])

    def kubectl(*arguments, text=None):
        access = [f"--server=https://127.0.0.1:{port}", f"--token={token}", "--certificate-authority=apiserver.crt"]
        env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
        command = ["kubectl", *access, *arguments]
        return subprocess.run(command, input=text, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=60)

    until(lambda: kubectl("get", "--raw=/readyz").returncode == 0)
    until(lambda: kubectl("get", "namespace", "default").returncode == 0)
    return kubectl


def test_an_api_server_accepts_the_manifests_once_it_knows_the_operators_kinds(kubectl):
    apply = ["apply", "--dry-run=server", "--validate=strict", "--output=name"]
    without = kubectl(*apply, "-k", MANIFESTS)
    assert without.returncode == 1
    for kind in ("PrometheusRule", "ServiceMonitor"):
        assert f'no matches for kind "{kind}"' in without.stderr
        kubectl("create", "-f-", text=json.dumps(operator_kind(kind))).check_returncode()
    until(lambda: kubectl("get", "prometheusrules,servicemonitors").returncode == 0)
    kubectl("label", "namespace", "default", "pod-security.kubernetes.io/warn=restricted").check_returncode()

    done = kubectl(*apply, "-k", MANIFESTS)
    assert (done.returncode, done.stderr) == (0, "")
    kinds = sorted(name.partition("/")[0].partition(".")[0] for name in done.stdout.split())
    assert kinds == ["configmap", "configmap", "deployment", "prometheusrule", "service", "servicemonitor"]

    misspelt = (MANIFESTS / "deployment.yaml").read_text().replace("replicas:", "replica:")
    assert 'unknown field "spec.replica"' in kubectl(*apply, "-f-", text=misspelt).stderr
