"""Real Kafka brokers, and plain clients for them."""

import contextlib
import os
import shutil
import subprocess

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition

from deploy.stack import free_port
from dpwatch_probe.broker.clients import Producer, connect
from tests.rigs.processes import ROOT, until

SCRIPT = ROOT / "deploy/local-kafka"


class LocalBroker(contextlib.AbstractContextManager):
    def __init__(self, folder):
        fetched = subprocess.run([SCRIPT, "--fetch"], capture_output=True, text=True)
        if fetched.returncode:
            pytest.skip(f"no Kafka broker can be started: {fetched.stderr[-300:]}")
        folder.mkdir(exist_ok=True)
        self.folder, self.port, self._process = folder, free_port(), None
        self.address = f"127.0.0.1:{self.port}"

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen([SCRIPT, str(self.port), self.folder], stdout=log, stderr=log)
        until(lambda: admin(self.address).close() or True, 120)
        return self.address

    def stop(self):
        self._process.terminate()
        self._process.wait(90)

    def __exit__(self, *_):
        if self._process:
            self._process.kill()
            self._process.wait()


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
        with container:
            yield container.get_bootstrap_server()
    else:
        with LocalBroker(folder) as local:
            yield local.start()


def admin(address):
    return connect(KafkaAdminClient, address)


def create_topic(address, name, partitions=1, **configs):
    configs = {key.replace("_", "."): str(value) for key, value in configs.items()}
    with contextlib.closing(admin(address)) as client:
        new = {name: {"num_partitions": partitions, "replication_factor": 1, "configs": configs}}
        client.create_topics(new, wait_for_metadata=True)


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
