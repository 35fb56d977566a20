import contextlib
import itertools
import json
import signal
import threading
import time

import pytest
from kafka import errors

from dpwatch.config.config_file import load
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from dpwatch.transports.kafka.client import open_consumer
from dpwatch.transports.kafka.pace import Pace
from dpwatch.transports.kafka.provisioning import provide
from dpwatch.transports.kafka.requests import stored_monitors
from dpwatch.transports.kafka.rollout import Rollout
from dpwatch.transports.kafka.shard import Shard
from dpwatch.transports.kafka.snapshots import Snapshots
from dpwatch.transports.kafka.state_topic import read_snapshots
from dpwatch.transports.kafka.topics import Topics
from dpwatch.transports.kafka.transaction import Committer
from dpwatch_probe import KafkaSink
from dpwatch_probe.broker.clients import Producer, connect
from tests.rigs.batches import jsonl, laplace_lines, records
from tests.rigs.brokers import admin, read_all
from tests.rigs.processes import until

NAMES = [f"m{number}" for number in range(8)]
CONFIG = "[defaults]\nepsilon = 1\nsamples = 100\nevents = [{ at_most = 0 }]\ndiscover = true\n" + "".join(
    f"[monitors.{name}]\n" for name in NAMES
)


def test_the_final_state_equals_a_replay_whatever_happens_mid_stream(own_broker, processes, write, dpwatch):
    address, config = own_broker.start(), write("monitors.toml", CONFIG)
    sink, sent, enough = KafkaSink(address, max_bytes=10**9), [], threading.Event()

    def stream():
        """Ten batches fill seven windows. It ends on a full one, since only `replay` bets on one that is not."""
        for seq in itertools.takewhile(lambda seq: not enough.wait(0.15) or seq % 10, itertools.count()):
            for number, name in enumerate(NAMES):
                scale = 0.6 if number % 2 and seq > 25 * number else 1
                [batch] = laplace_lines([scale], n=70, seed=[seq, number], first=seq, monitor=name)
                sent.append(batch)
                sink.send(name, [batch] * (1 + (seq % 7 == 0)))

    def consumer():
        return processes.dpwatch("consume", config, "--bootstrap", address, "--partitions", 4, "--session-timeout", 3)

    def carrying(*consumers):
        """Wait until these share all the monitors and each is making progress."""
        until(lambda: sum(len(each.samples("dpwatch_alarm")) for each in consumers) == len(NAMES), 150)
        for each in consumers:
            before = until(lambda each=each: each.total("dpwatch_windows_total"), 150)
            until(lambda each=each, before=before: each.total("dpwatch_windows_total") != before, 150)

    a, streaming = consumer().ready(), threading.Thread(target=stream, daemon=True)
    streaming.start()
    try:
        carrying(a)
        b = consumer()
        carrying(a, b)
        a.end(signal.SIGKILL)
        carrying(b)
        c = consumer()
        carrying(b, c)
        b.popen.send_signal(signal.SIGSTOP)
        carrying(c)
        b.popen.send_signal(signal.SIGCONT)
        carrying(b, c)
        own_broker.stop()
        time.sleep(3)
        own_broker.start()
        carrying(b, c)
        assert c.end() == 0
        carrying(b)
    finally:
        enough.set()
        streaming.join()
    assert sink.flush(120)
    sink.close(0)
    until(lambda: b.total("dpwatch_windows_total") >= len(NAMES) * (len(sent) // len(NAMES) * 70 // 100), 150)

    expected = {name: Monitor(name, monitor.rules) for name, monitor in load(config).monitors.items()}
    for record in read_all(address, "dpwatch.samples"):
        expected[record.key.decode()].observe(parse(record.value), record.timestamp / 1000)

    def stored():
        return stored_monitors(Topics.named(address, None), load(config))

    until(lambda: all(codec.dump(each.state) == codec.dump(expected[each.name].state) for each in stored()), 30)
    replayed = records(dpwatch("replay", config, write("sent.jsonl", jsonl(sent)), "--json").stdout)
    assert [(each["windows"], each["alarm_window"], each["epsilon_lower"]) for each in replayed] == [
        (each.state.windows, each.state.alarm and each.state.alarm.window, each.state.lower_bound) for each in stored()
    ]
    assert replayed[1]["alarm"]
    assert not replayed[0]["alarm"]


@pytest.fixture
def topics(broker, topic):
    topics = Topics.named(broker, topic)
    with contextlib.closing(admin(broker)) as client:
        provide(topics, client, 1)
        return topics, topics.layout(client)[0]


def test_a_commit_under_an_old_generation_is_refused(topics, write):
    (topics, layout), config = topics, load(write("monitors.toml", CONFIG))

    def member():
        with contextlib.closing(open_consumer(topics, group_id=topics.group)) as consumer:
            consumer.subscribe([topics.samples])
            # So short that the join outlasts it.
            until(lambda: consumer.poll(1) or consumer.assignment())
            return consumer.group_metadata()

    shard = Shard(0, NAMES, Snapshots("blank"), config, topics, layout, Rollout(config, 0))
    zombie, _ = member(), member()
    with contextlib.closing(Committer(topics, Pace())) as committer, pytest.raises(errors.KafkaError):
        committer.commit([shard], zombie)
    assert read_snapshots(topics, [0])[0].checkpoint() is None


def test_a_restore_waits_for_a_transaction_that_is_still_open(topics):
    topics, _ = topics
    producer = connect(Producer, topics.bootstrap, transactional_id=topics.group)
    producer.init_transactions()
    producer.begin_transaction()
    checkpoint = {"format": 1, "topic": topics.samples, "topic_id": "", "partitions": 1, "next_offset": 7}
    producer.send(topics.state, json.dumps(checkpoint).encode(), b"checkpoint").get(30)
    turns = itertools.count()
    stored = read_snapshots(topics, [0], lambda: next(turns) == 5 and producer.commit_transaction())
    producer.discard()
    assert stored[0].checkpoint().next_offset == 7
