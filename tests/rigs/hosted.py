"""A real broker with what hosted ones have: TLS, SASL, ACLs and a policy on new topics."""

import contextlib
import functools
import subprocess
from pathlib import Path

from kafka.admin import ACL, ACLOperation, ACLPermissionType, ACLResourcePatternType, ResourcePattern, ResourceType

from deploy.stack import free_port
from tests.rigs.brokers import SCRIPT, LocalBroker, admin
from tests.rigs.consumers import windows
from tests.rigs.processes import ROOT
from tests.rigs.relay import relay

PASSWORD = "correct-horse-battery"
_MODULES = "org.apache.kafka.common.security"


class HostedBroker(LocalBroker):
    """`address` is open to anyone. `env` leads to the secured port, where `watcher` may do anything, and `guest` what
    it is granted. OAuth tokens are unsigned. `mutual` is a port that asks for a client certificate. `relayed` leads to
    the broker only while `relay()` is open."""

    def __init__(self, folder):
        super().__init__(folder)
        port, jaas = free_port(), "listener.name.sasl_ssl.{}.sasl.jaas.config={} required {};".format
        self.mutual, outer, inner = f"127.0.0.1:{free_port()}", free_port(), free_port()
        self.relayed, self.relay = f"127.0.0.1:{outer}", functools.partial(relay, outer, inner)
        direct = f"PLAINTEXT://{self.address},SASL_SSL://127.0.0.1:{port},SSL://{self.mutual}"
        subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-days", "2"]
        files = ["-keyout", folder / "key.pem", "-out", folder / "ca.pem"]
        subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files], check=True)
        (folder / "both.pem").write_text((folder / "key.pem").read_text() + (folder / "ca.pem").read_text())
        [clients] = Path(subprocess.check_output([SCRIPT, "--fetch"], text=True).strip()).glob("kafka-clients-*")
        javac = [
            "java",
            "-XX:TieredStopAtLevel=1",
            "-m",
            "jdk.compiler/com.sun.tools.javac.Main",
            "-proc:none",
            "-cp",
            clients,
        ]
        subprocess.run([*javac, "-d", folder / "classes", ROOT / "tests/rigs/Hosted.java"], check=True)
        self.configure(
            f"listeners={direct},RELAYED://127.0.0.1:{inner},CONTROLLER://@CONTROLLER@",
            f"advertised.listeners={direct},RELAYED://{self.relayed}",
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,RELAYED:PLAINTEXT,CONTROLLER:PLAINTEXT,"
            "SASL_SSL:SASL_SSL,SSL:SSL",
            "listener.name.ssl.ssl.client.auth=required",
            "ssl.truststore.type=PEM",
            f"ssl.truststore.location={folder}/ca.pem",
            "ssl.keystore.type=PEM",
            f"ssl.keystore.location={folder}/both.pem",
            "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512,OAUTHBEARER,AWS_MSK_IAM",
            jaas("plain", f"{_MODULES}.plain.PlainLoginModule", f'user_watcher="{PASSWORD}" user_guest="{PASSWORD}"'),
            jaas(
                "oauthbearer", f"{_MODULES}.oauthbearer.OAuthBearerLoginModule", "unsecuredLoginStringClaim_sub=broker"
            ),
            jaas("scram-sha-512", f"{_MODULES}.scram.ScramLoginModule", ""),
            jaas("aws_msk_iam", "Hosted$Iam", ""),
            "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users=User:ANONYMOUS;User:watcher;User:CN=test",
            "group.min.session.timeout.ms=6000",  # Kafka's own default
            "create.topic.policy.class.name=Hosted$Policy",
        )
        self.env = {"DPWATCH_KAFKA_BOOTSTRAP": f"127.0.0.1:{port}", "DPWATCH_KAFKA_SSL_CAFILE": str(folder / "ca.pem")}

    def login(self, user):
        return self.env | {"DPWATCH_KAFKA_SASL_USERNAME": user, "DPWATCH_KAFKA_SASL_PASSWORD": PASSWORD}

    def grant(self, *rights):
        """Give `guest` rights, each an operation, a kind of resource, and the start of its name."""
        acls = [
            ACL(
                "User:guest",
                "*",
                ACLOperation[operation],
                ACLPermissionType.ALLOW,
                ResourcePattern(ResourceType[kind], prefix, ACLResourcePatternType.PREFIXED),
            )
            for operation, kind, prefix in rights
        ]
        with contextlib.closing(admin(self.address)) as client:
            assert not client.create_acls(acls)["failed"]


def publishes_and_consumes(processes, dpwatch, config, topic, env):
    """Two windows of `PROBED` get through under these settings, and no password is logged. Returns the debug logs."""
    env = env | {"DPWATCH_LOG": "debug", "DPWATCH_KAFKA_TOPIC": topic}
    consumer = processes.dpwatch("consume", config, "--partitions", 1, env=env).ready()
    produced = dpwatch("produce", config, "--windows", 2, env=env)
    assert produced.returncode == 0
    windows(consumer, 2)
    consumer.end()
    assert PASSWORD not in consumer.log + produced.stderr
    return consumer.log + produced.stderr
