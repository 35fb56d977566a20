"""Three brokers."""

import contextlib

import pytest
from kafka import KafkaConsumer, TopicPartition

from dpwatch.transports.kafka.provisioning import provide
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe import KafkaSink
from dpwatch_probe.broker.clients import connect
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import LocalBroker, admin, publish, read_all
from tests.rigs.consumers import accused, by_monitor, one_on_each_partition, windows
from tests.rigs.processes import until

pytestmark = [pytest.mark.service, pytest.mark.xdist_group("cluster")]

NAMES = one_on_each_partition("m")
CONFIG = "[defaults]\nepsilon = 1\n" + "".join(f"[monitors.{name}]\n" for name in NAMES)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LocalBroker(tmp_path_factory.mktemp("cluster"), nodes=3) as cluster:
        cluster.start()
        yield cluster


@pytest.fixture
def broker(cluster):
    return cluster.address


def replicas(client, topics):
    made = client.describe_topics([topics.samples, topics.state, topics.dead_letters])
    return {len(each["replica_nodes"]) for topic in made for each in topic["partitions"]}


def test_every_topic_gets_three_replicas(broker, topic):
    with contextlib.closing(admin(broker)) as client:
        assert provide(Topics.named(broker, topic), client, 3) == []
        assert replicas(client, Topics.named(broker, topic)) == {3}


def test_a_partition_with_no_leader_is_waited_for_while_the_others_go_on(consume, cluster, broker, topic):
    """Node 3 has the only copy of the second partition's samples, and of the third one's state."""
    state, probed = topic.replace(".samples", ".state"), f"probed-{topic}"
    new = {
        topic: {"assignments": {0: [1], 1: [3], 2: [2]}},
        probed: {"assignments": {0: [1], 1: [3], 2: [2]}},
        state: {"assignments": {0: [1], 1: [2], 2: [3]}, "configs": {"cleanup.policy": "compact"}},
    }
    with contextlib.closing(admin(broker)) as client:
        client.create_topics(new, wait_for_metadata=True)

    def send(name, scales, first=0):
        publish(broker, topic, [(name, each) for each in laplace_lines(scales, first=first, monitor=name)])

    first, sink = consume(CONFIG).ready(), KafkaSink(broker, topic=probed, max_bytes=100_000)
    for name, scale in zip(NAMES, [1, 1, 0.3], strict=True):
        send(name, [scale] * 3)
        sink.send(name, [b"before"])
    windows(first, 9)
    assert sink.flush(60)

    cluster.stop(3)
    for name in NAMES[::2]:
        send(name, [1], first=3)
    a_sink_goes_on_with_the_other_partitions(sink, broker, probed)
    two_brokers_need_one_replica_in_sync(broker, f"two-{topic}")
    until(lambda: by_monitor(first, "dpwatch_windows_total") == {NAMES[0]: 4})
    assert first.end() == 0
    second = consume(CONFIG).ready()
    assert by_monitor(second, "dpwatch_windows_total") == {NAMES[0]: 4}
    assert "partition(s) [1, 2] have no leader" in second.log

    cluster.start(3)
    windows(second, 11)
    assert accused(second) == "scale-0.3"
    assert f"{state} has 1 replica(s), not 3" in first.log
    sink.close(90)
    waited = {record.value[:1] for record in read_all(broker, probed) if record.partition == 1}
    assert (waited, sink.dropped) == ({b"b", b"0", b"1", b"2", b"3"}, 6)


def a_sink_goes_on_with_the_other_partitions(sink, broker, topic):
    for number in range(10):  # four fill the sink
        sink.send(NAMES[1], [b"%d" % number * 30_000])
    sink.send(NAMES[0], [b"during"])
    with contextlib.closing(connect(KafkaConsumer, broker)) as reader:
        until(lambda: reader.end_offsets([TopicPartition(topic, 0)]).popitem()[1] >= 2)


def two_brokers_need_one_replica_in_sync(broker, topic):
    topics = Topics.named(broker, topic)
    with contextlib.closing(admin(broker)) as client:
        new = {"num_partitions": 1, "replication_factor": 2, "configs": {"min.insync.replicas": "2"}}
        client.create_topics({topics.dead_letters: new}, wait_for_metadata=True)
        client.describe_cluster = lambda: {"brokers": [1, 2]}  # the real answer still lists the stopped one
        [warning] = provide(topics, client, 1)
        assert replicas(client, topics) == {2}
    assert warning.startswith(f"topic {topics.dead_letters} has min.insync.replicas=2, so any broker's restart stops")
