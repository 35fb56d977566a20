"""Topics on a broker with Kafka's own defaults."""

import contextlib
import gzip
import itertools
import json
import time

from kafka import TopicPartition
from kafka.record.default_records import DefaultRecordBatch

from dpwatch.transports.kafka.snapshots import snapshot_records
from dpwatch.transports.kafka.state_topic import read_snapshots
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe.broker.clients import Producer, connect
from dpwatch_probe.sending.batch import MESSAGE_BYTES
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import admin, create_topic, publish
from tests.rigs.consumers import PROBED, accused, by_monitor, windows
from tests.rigs.processes import ROOT, until


def topic_names(broker):
    with contextlib.closing(admin(broker)) as client:
        return client.list_topics()


def test_only_consume_creates_a_topic(consume, processes, write, dpwatch, broker, topic):
    config = write("probed.toml", PROBED)
    probe = processes.dpwatch("produce", config, "--bootstrap", broker, "--topic", topic)
    done = dpwatch("resolve", config, "m", "--bootstrap", broker, "--topic", f"{topic}-typo")
    assert (done.returncode, f"topic {topic}-typo was not found" in done.stderr) == (2, True)
    until(lambda: "`dpwatch consume` creates it" in probe.log)
    assert not [name for name in topic_names(broker) if name.startswith(topic)]

    consumer = consume().ready()
    windows(consumer, 1)
    assert len(consumer.samples("dpwatch_consumer_lag_messages")) == 3
    assert "WARNING" not in consumer.log


def test_warns_of_each_way_in_which_a_topic_is_unlike_its_own(consume, broker, topic):
    state = topic.replace(".samples", ".state")
    create_topic(broker, topic, 1, cleanup_policy="compact")
    create_topic(broker, state, 1, cleanup_policy="compact", max_message_bytes=500_000)
    log = consume().ready().log
    for fault in ("1 partition(s), not the 3", "message.timestamp.type=CreateTime", "cleanup.policy=compact"):
        assert f"{topic} has {fault}" in log
    for fault in ("segment.bytes=1073741824", "max.message.bytes=500000"):
        assert f"{state} has {fault}" in log


def test_ends_if_the_state_topic_refuses_its_writes(consume, broker, topic):
    create_topic(broker, topic.replace(".samples", ".state"), 3, cleanup_policy="compact", max_message_bytes=100)
    consumer = consume()
    assert consumer.popen.wait(60) == 2
    assert "must take messages of 1 MB" in consumer.log


def test_an_idle_consumer_asks_only_after_its_own_topics(consume, broker, topic):
    create_topic(broker, f"unrelated-{topic[::-1]}")
    consume().ready().end()
    consumer = consume(env={"DPWATCH_LOG": "debug"}).ready()
    until(lambda: "MetadataResponse" in consumer.log.partition("carrying")[2])
    assert "unrelated-" not in consumer.log


def expire(broker, topic, count):
    with contextlib.closing(admin(broker)) as client:
        client.delete_records({TopicPartition(topic, 0): count})


def test_counts_once_the_batches_that_expired_unread(consume, send, broker, topic):
    create_topic(broker, topic)
    consume().ready().end()
    send(laplace_lines([1] * 5))
    expire(broker, topic, 3)
    consumer = consume()
    windows(consumer, 2)
    assert consumer.total("dpwatch_expired_batches_total") == 3

    with consumer.paused():
        # The fetch that was under way may bring the first of these.
        send(laplace_lines([1], first=5))
        send(laplace_lines([1] * 4, first=6))
        expire(broker, topic, 9)
    until(lambda: consumer.total("dpwatch_windows_total") + consumer.total("dpwatch_expired_batches_total") == 10)
    assert consumer.total("dpwatch_expired_batches_total") > 3
    consumer.end()
    assert consume().ready().total("dpwatch_expired_batches_total") == 0


def test_reading_beside_a_live_writer_takes_whole_commits(broker, topic):
    """Each state has three pieces and a fetch holds four, so most fetches end in the midst of a commit."""
    topics, numbers = Topics.named(broker, topic), itertools.count()
    create_topic(broker, topics.state, cleanup_policy="compact")
    producer = connect(Producer, broker, transactional_id=topic)
    producer.init_transactions()

    def commit(times=1):
        for _ in range(times):
            producer.begin_transaction()
            for record in snapshot_records("m", bytes([next(numbers)]) * 3 * MESSAGE_BYTES, 0):
                producer.send(topics.state, *record)
            producer.commit_transaction()

    commit(4)
    for _ in range(4):
        commits_while_reading = iter([3])
        stored = read_snapshots(topics, [0], lambda left=commits_while_reading: commit(next(left, 0)))
        assert len(set(stored[0].state("m"))) == 1
    producer.discard()


def test_state_of_format_1_carries_on_with_its_alarm_and_evidence(consume, send, broker, topic):
    folder, state = ROOT / "tests/data/format-1", topic.replace(".samples", ".state")

    def unzipped(name):
        return gzip.decompress((folder / f"{name}.gz").read_bytes())

    create_topic(broker, topic)
    create_topic(broker, state, cleanup_policy="compact")
    send(unzipped("batches.jsonl").splitlines())
    stored = {key: bytes.fromhex(value) for key, value in json.loads(unzipped("state-topic.json"))}
    with contextlib.closing(admin(broker)) as client:
        here = {"topic": topic, "topic_id": str(client.describe_topics([topic])[0]["topic_id"])}
    stored["checkpoint"] = json.dumps(json.loads(stored["checkpoint"]) | here).encode()
    publish(broker, state, stored.items())

    config = (folder / "monitors.toml").read_text()
    consumer = consume(config).ready()
    assert accused(consumer) == "2"
    evidence = {name: round(ratio, 5) for name, ratio in by_monitor(consumer, "dpwatch_evidence_ratio").items()}
    assert evidence == {"alarmed": 5.50567, "paper": 0.09885, "größe": 0.12489}
    send(unzipped("later.jsonl").splitlines())
    windows(consumer, 9 + 8 + 16)
    assert "evidence starts again" not in consumer.log
    consumer.end()

    consumer = consume(config).ready()
    alarms = {each.labels["monitor"]: each.labels["version"] for each in consumer.samples("dpwatch_alarm_info")}
    assert alarms == {"alarmed": "2", "größe": "3"}
    assert by_monitor(consumer, "dpwatch_repeated_batches_total")["größe"] == 3


def test_state_is_read_past_a_marker_that_compaction_has_emptied(broker, topic, monkeypatch):
    topics, emptied, check = Topics.named(broker, topic), [], DefaultRecordBatch.validate_crc
    clocks = {"segment_ms": 100, "delete_retention_ms": 100, "min_cleanable_dirty_ratio": 0.01}
    create_topic(broker, topics.state, cleanup_policy="compact", **clocks)
    killed = connect(Producer, broker, transactional_id=topic)
    killed.init_transactions()
    killed.begin_transaction()
    killed.send(topics.state, b"\0\0\0\1never committed", b"state/0/lost").get(60)
    killed.discard()
    successor = connect(Producer, broker, transactional_id=topic)
    successor.init_transactions()  # the broker aborts what was open, as it does at the transaction's timeout
    successor.discard()

    def noting_empty_markers(batch):
        emptied.extend([batch] * (batch.is_control_batch and not batch.records_count))
        return check(batch)

    def write_and_read():
        publish(broker, topics.state, [("state/0/m", b"\0\0\0\1kept")])
        stored = read_snapshots(topics, [0])[0]
        assert (stored.state("m"), stored.state("lost")) == (b"kept", None)
        return emptied or time.sleep(0.5)

    monkeypatch.setattr(DefaultRecordBatch, "validate_crc", noting_empty_markers)
    until(write_and_read)
