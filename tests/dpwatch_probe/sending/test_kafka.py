import json
import subprocess
import sys
import threading

from dpwatch_probe import KafkaSink
from tests.rigs.brokers import create_topic, read_all
from tests.rigs.processes import get, until


def test_a_service_answers_through_outages_and_publishes_again_by_itself(hosted, topic, processes):
    create_topic(hosted.address, topic)
    kafka = {"DPWATCH_KAFKA_BOOTSTRAP": hosted.relayed, "DPWATCH_KAFKA_TOPIC": topic}
    shop = processes.shop("--preload", SHOP_PROBE_INTERVAL="1", **kafka)

    def answers_while_failing(times):
        while shop.log.count("not reaching Kafka") < times:
            status, answer = get(f"{shop.url}/count", b"[1, 0, 1]")
            assert (status, type(json.loads(answer))) == (200, float)
            yield

    def publishes_without_a_gap(at_least):
        seqs = {}
        for record in read_all(hosted.address, topic):
            batch = json.loads(record.value)
            seqs.setdefault(batch["producer"], set()).add(batch["seq"])
        assert all(seen == set(range(len(seen))) for seen in seqs.values())
        return len(seqs) == 3 and min(map(len, seqs.values())) >= at_least and max(map(len, seqs.values()))

    outage = answers_while_failing(3)
    until(lambda: next(outage, True))
    with hosted.relay():
        until(lambda: publishes_without_a_gap(3))
    outage = answers_while_failing(6)
    until(lambda: next(outage, True))
    count = publishes_without_a_gap(3)
    with hosted.relay():
        until(lambda: publishes_without_a_gap(count + 3))
        assert shop.end() == 0


def test_holds_bounded_memory_and_counts_what_it_drops(own_broker):
    threads, sink = threading.active_count(), KafkaSink(own_broker.address, max_bytes=1_000_000)
    message = b"x" * 100_000
    held = sys.getrefcount(message)
    for _ in range(1000):
        sink.send("m", [message])
    assert sys.getrefcount(message) - held == 10
    assert sink.dropped == 990
    assert "cannot be reached" in str(until(lambda: sink.failure))
    sink.close(0.1)
    assert sink.dropped == 1000
    until(lambda: threading.active_count() <= threads)


def test_whether_a_window_is_taken_does_not_depend_on_its_size(own_broker):
    sink = KafkaSink(own_broker.address, max_bytes=1000)
    sink.send("m", [b"x" * 50_000] * 3)
    assert sink.dropped == 0
    sink.send("m", [b"x"])
    assert sink.dropped == 1
    sink.close(0)


HOST = """
import sys, threading
from dpwatch_probe import KafkaSink, Probe
called = threading.Event()
sink = KafkaSink(sys.argv[1], topic=sys.argv[2])
probe = Probe("m", float, x=0, x_prime=1, sink=sink, interval=1000).start()
probe.sample()
"""


def test_flushes_at_exit(broker, topic):
    create_topic(broker, topic)
    subprocess.run([sys.executable, "-c", HOST + "sink.flush(60); probe.sample()", broker, topic], check=True)
    assert len(read_all(broker, topic)) >= 2


def test_exits_cleanly_with_the_broker_down(own_broker):
    done = subprocess.run([sys.executable, "-c", HOST, own_broker.address, "t"], capture_output=True, timeout=60)
    assert (done.returncode, b"Traceback" in done.stderr) == (0, False)


def test_bad_settings_never_raise_in_the_host():
    sink = KafkaSink()
    sink.send("m", [b"{}"])
    assert "DPWATCH_KAFKA_BOOTSTRAP" in str(until(lambda: sink.failure))
    sink.close(0)


def test_a_message_that_the_topic_refuses_does_not_block_the_rest(broker, topic):
    create_topic(broker, topic, max_message_bytes=50_000)
    sink = KafkaSink(broker, topic=topic)
    sink.send("m", [b"x" * 100_000, b"small"])
    sink.close(60)
    assert (sink.dropped, [record.value for record in read_all(broker, topic)]) == (1, [b"small"])
