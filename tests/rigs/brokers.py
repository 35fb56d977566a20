"""Real Kafka brokers, and plain clients for them."""

import contextlib
import os
import shutil
import signal
import subprocess

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition, errors
from kafka.protocol.admin.client_quotas import AlterClientQuotasRequest

from deploy.stack import free_port
from dpwatch_probe.broker.clients import Producer, connect
from tests.rigs.processes import ROOT, until

SCRIPT = ROOT / "deploy/local-kafka"


class LocalBroker(contextlib.AbstractContextManager):
    """A cluster whose nodes, counted from 1, start and stop together or singly."""

    def __init__(self, folder, nodes=1):
        fetched = subprocess.run([SCRIPT, "--fetch"], capture_output=True, text=True)
        if fetched.returncode:
            pytest.skip(f"no Kafka broker can be started: {fetched.stderr[-300:]}")
        folder.mkdir(exist_ok=True)
        self.folder, self.ports, self.nodes = folder, {}, {}
        while len(self.ports) < nodes:
            if (port := free_port()) not in self.ports.values():
                self.ports[len(self.ports) + 1] = port
        self.address = ",".join(f"127.0.0.1:{port}" for port in self.ports.values())

    def configure(self, *lines):
        (self.folder / "extra.properties").write_text("".join(f"{line}\n" for line in lines))
        return self

    def start(self, *nodes):
        for node in nodes or self.ports:
            with (self.folder / f"node-{node}.log").open("ab") as log:
                command = [SCRIPT, ",".join(map(str, self.ports.values())), self.folder, str(node)]
                self.nodes[node] = subprocess.Popen(command, stdout=log, stderr=log)
        until(lambda: self._alive() == len(self.nodes), 180)
        return self.address

    def stop(self, *nodes, how=signal.SIGTERM):
        for node in nodes or list(self.nodes):
            self.nodes[node].send_signal(how)
            self.nodes.pop(node).wait(90)

    def _alive(self):
        """How many working brokers the one that knows of fewest has heard of."""
        counts = []
        for node in self.nodes:
            with contextlib.closing(admin(f"127.0.0.1:{self.ports[node]}")) as client:
                try:
                    counts.append(sum(not each["is_fenced"] for each in client.describe_cluster()["brokers"]))
                except errors.KafkaError:  # the client asked a node that was killed and is not back yet
                    return 0
        return min(counts)

    def __exit__(self, *_):
        self.stop(how=signal.SIGKILL)


@contextlib.contextmanager
def any_broker(folder):
    """The one that DPWATCH_TEST_BROKER names, else a container if there is a Docker engine, else deploy/local-kafka."""
    if named := os.environ.get("DPWATCH_TEST_BROKER"):
        yield named
    elif shutil.which("docker") and subprocess.run(["docker", "info"], capture_output=True).returncode == 0:
        from testcontainers.community.kafka import KafkaContainer

        container = KafkaContainer("confluentinc/cp-kafka:7.6.0").with_kraft()
        for setting in ("TRANSACTION_STATE_LOG_REPLICATION_FACTOR", "TRANSACTION_STATE_LOG_MIN_ISR"):
            container.with_env(f"KAFKA_{setting}", "1")
        with container.with_env("KAFKA_LOG_CLEANER_BACKOFF_MS", "500"):
            yield container.get_bootstrap_server()
    else:
        with LocalBroker(folder) as local:
            yield local.configure("log.cleaner.backoff.ms=500").start()


def admin(address):
    return connect(KafkaAdminClient, address)


def create_topic(address, name, partitions=1, **configs):
    configs = {key.replace("_", "."): str(value) for key, value in configs.items()}
    with contextlib.closing(admin(address)) as client:
        new = {name: {"num_partitions": partitions, "replication_factor": -1, "configs": configs}}
        client.create_topics(new, wait_for_metadata=True)


def set_quota(address, client_id=None, **rates):
    """Bytes a second, or None for no limit, on one client id or on each."""
    changes = [(key, float(rate or 0), rate is None) for key, rate in rates.items()]
    request = AlterClientQuotasRequest(entries=[([("client-id", client_id)], changes)], validate_only=False)
    with contextlib.closing(admin(address)) as client:
        [answer] = client._manager.run(client._manager.send, request).entries
    assert not answer.error_code, answer


def publish(address, topic, messages, partition=None, **options):
    """Send (key, value) pairs, and wait until the broker has them."""
    producer = connect(Producer, address, max_request_size=50_000_000, **options)
    try:
        for future in [producer.send(topic, value, key.encode(), partition=partition) for key, value in messages]:
            future.get(60)
    finally:
        producer.discard()


def read_all(address, topic):
    """Every committed record, partition by partition."""
    consumer = connect(KafkaConsumer, address, auto_offset_reset="earliest", isolation_level="read_committed")
    with contextlib.closing(consumer):
        partitions = [TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)]
        consumer.assign(partitions)
        ends, records = consumer.end_offsets(partitions), []
        while any(consumer.position(partition) < end for partition, end in ends.items()):
            records += [record for polled in consumer.poll(200).values() for record in polled]
    return sorted(records, key=lambda record: (record.partition, record.offset))
