import subprocess

import pytest

from deploy.stack import free_port
from dpwatch_probe.broker.settings import Misconfigured, client_settings
from tests.rigs.processes import until

PASSWORD = "correct-horse-battery"


def test_sasl_over_tls(own_broker, processes, write, dpwatch):
    folder, port = own_broker.folder, free_port()
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-days", "2"]
    files = ["-keyout", folder / "key.pem", "-out", folder / "ca.pem"]
    subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files], check=True)
    (folder / "both.pem").write_text((folder / "key.pem").read_text() + (folder / "ca.pem").read_text())
    (folder / "extra.properties").write_text(
        f"listeners=PLAINTEXT://{own_broker.address},SASL_SSL://127.0.0.1:{port},CONTROLLER://@CONTROLLER@\n"
        f"ssl.keystore.type=PEM\nssl.keystore.location={folder}/both.pem\nsasl.enabled.mechanisms=PLAIN\n"
        "listener.name.sasl_ssl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule "
        f'required user_watcher="{PASSWORD}";\n'
    )
    own_broker.start()
    config = write("monitors.toml", '[monitors.m]\nepsilon = 1\nmechanism = "builtins:abs"\nx = 1\nx_prime = -1\n')
    env = {
        "DPWATCH_KAFKA_BOOTSTRAP": f"127.0.0.1:{port}",
        "DPWATCH_KAFKA_SSL_CAFILE": str(folder / "ca.pem"),
        "DPWATCH_KAFKA_SASL_USERNAME": "watcher",
        "DPWATCH_LOG": "debug",
    }
    right = env | {"DPWATCH_KAFKA_SASL_PASSWORD_FILE": str(write("password", PASSWORD + "\n"))}
    consumer = processes.dpwatch("consume", config, env=right).ready()
    produced = dpwatch("produce", config, "--windows", 2, env=right)
    until(lambda: consumer.total("dpwatch_windows_total") == 2)
    assert produced.returncode == 0
    assert PASSWORD not in consumer.log + produced.stderr

    wrong = env | {"DPWATCH_KAFKA_SASL_PASSWORD": "wrong-horse", "DPWATCH_LOG": ""}
    for command in (["consume", config, "--listen", 0], ["produce", config], ["resolve", config, "m"]):
        done = dpwatch(*command, env=wrong)
        assert done.returncode == 2
        assert "authentication failed for user 'watcher'" in done.stderr
        assert "horse" not in done.stderr
    done = dpwatch("resolve", config, "m", env=right | {"DPWATCH_KAFKA_SSL_CAFILE": "", "DPWATCH_LOG": ""})
    assert "certificate is not trusted" in done.stderr


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"BOOTSTRAP": ""}, "no broker is named"),
        ({"BOOTSTRAP": "user:secret@127.0.0.1:1"}, "HOST:PORT, not '127.0.0.1:1'"),
        ({"SECURITY_PROTOCOL": "tls"}, "must be one of PLAINTEXT"),
        ({"SASL_USERNAME": "watcher"}, "SASL_PASSWORD"),
        ({"SASL_PASSWORD_FILE": "no-such-file"}, "SASL_PASSWORD_FILE cannot be read"),
        ({"SSL_CAFILE": "no-such-file"}, "SSL_CAFILE cannot be loaded"),
    ],
)
def test_a_bad_setting_is_named(monkeypatch, variables, cause):
    for name, value in {"BOOTSTRAP": "127.0.0.1:1", **variables}.items():
        monkeypatch.setenv(f"DPWATCH_KAFKA_{name}", value)
    with pytest.raises(Misconfigured, match=cause):
        client_settings(None)


def test_a_password_goes_over_tls_unless_told_otherwise(monkeypatch):
    monkeypatch.setenv("DPWATCH_KAFKA_SASL_USERNAME", "watcher")
    monkeypatch.setenv("DPWATCH_KAFKA_SASL_PASSWORD", PASSWORD)
    settings = client_settings("127.0.0.1:1")
    assert (settings["security_protocol"], settings["sasl_plain_password"]) == ("SASL_SSL", PASSWORD)
    assert PASSWORD not in repr(settings)
