import contextlib
import json
import shutil
import subprocess

import numpy as np
import pytest

from dpwatch.config.config_file import load
from dpwatch.transports.kafka.requests import stored_monitors
from dpwatch.transports.kafka.topics import Layout, Topics
from dpwatch_probe import KafkaSink, Probe
from tests.rigs.batches import laplace_lines, line
from tests.rigs.brokers import admin, create_topic, read_all
from tests.rigs.consumers import CONFIG, accused, windows
from tests.rigs.processes import ROOT, get, until


def test_names_the_broken_one_of_two_preforked_services(consume, processes, broker, topic):
    consumer = consume((ROOT / "examples/service/monitors.toml").read_text()).ready()
    assert [sample.value for sample in consumer.samples("dpwatch_alarm", monitor="checkout-count")] == [0]
    env = {"DPWATCH_KAFKA_BOOTSTRAP": broker, "DPWATCH_KAFKA_TOPIC": topic, "SHOP_PROBE_INTERVAL": "0.5"}
    broken = processes.shop("--preload", SHOP_VERSION="2.0", SHOP_SCALE="0.6", **env)
    processes.shop(SHOP_VERSION="1.0", SHOP_SCALE="1.0", **env)

    def producers():
        batches = [json.loads(record.value) for record in read_all(broker, topic)]
        return {(batch["version"], batch["producer"]) for batch in batches}

    until(lambda: len(producers()) == 5)  # two workers each, and the master that preloaded
    assert accused(consumer) == "2.0"
    assert broken.end() == 0
    assert "Traceback" not in broken.log


def test_counts_a_batch_from_kcat_in_every_compression(consume, broker, topic):
    if not shutil.which("kcat"):
        pytest.skip("kcat is not installed")
    consumer = consume("[monitors.checkout-count]\nepsilon = 1\nsamples = 200\n").ready()
    for seq, codec in enumerate(["none", "gzip", "snappy", "lz4", "zstd"]):
        flags = ["-b", broker, "-t", topic, "-k", "checkout-count", "-X", "partitioner=murmur2_random", "-z", codec]
        batch = line([0.31] * 200, [0.31] * 200, seq, monitor="checkout-count")
        subprocess.run(["kcat", "-P", *flags], input=batch, check=True, timeout=60)
    windows(consumer, 5)


def test_keeps_what_it_rejects_and_goes_on(consume, send, broker, topic):
    create_topic(broker, topic, 3, max_message_bytes=30_000_000)
    consumer = consume().ready()
    good, elsewhere = laplace_lines([1, 1]), (Layout(3, "").home("m") + 1) % 3
    bad = [b"\xff{", None, line([1], [1], monitor="os:system"), line(["x" * 17_000_000], [1])]
    send([good[0], *bad, good[0], good[1]])
    send(laplace_lines([1], first=9), partition=elsewhere)
    windows(consumer, 2)
    until(lambda: consumer.total("dpwatch_rejected_batches_total") == 5)

    counts = {each.labels["reason"]: each.value for each in consumer.samples("dpwatch_rejected_batches_total")}
    assert {reason: count for reason, count in counts.items() if count} == {
        "malformed": 2,
        "oversized": 1,
        "unknown_monitor": 1,
        "wrong_partition": 1,
    }
    assert consumer.total("dpwatch_repeated_batches_total") == 1
    kept = {}
    for record in read_all(broker, topic.replace(".samples", ".dead-letters")):
        source = dict(record.headers)["source"]
        kept[source] = kept.get(source, b"") + record.value
    assert sorted(kept.values()) == sorted([each or b"" for each in bad] + laplace_lines([1], first=9))


def test_an_alarm_outlives_the_consumer_and_a_changed_claim_until_resolved(
    consume, send, dpwatch, broker, topic, tmp_path
):
    first = consume().ready()
    send(laplace_lines([1, 1, 0.5, 0.5]))
    windows(first, 4)
    assert accused(first) == "scale-0.5"
    assert first.end() == 0

    second = consume(CONFIG.replace("epsilon = 1", "epsilon = 3")).ready()
    assert accused(second) == "scale-0.5"
    assert "evidence starts again" in second.log
    kafka = ["--bootstrap", broker, "--topic", topic]
    assert dpwatch("report", "monitors.toml", *kafka).returncode == 0
    assert dpwatch("resolve", "monitors.toml", "m", "--by", "ana", "--reason", "fixed", *kafka).returncode == 0
    until(lambda: second.total("dpwatch_alarm") == 0)
    windows(second, 4)
    assert second.total("dpwatch_blind") == 0
    [stored] = stored_monitors(Topics.named(broker, topic), load(tmp_path / "monitors.toml"))
    [incident] = stored.state.incidents
    assert (incident.resolved_by, incident.reason, incident.alarm.claim.amount) == ("ana", "fixed", 1)


def test_catches_a_partial_rollout_and_a_fault_through_a_deploy_in_every_window(consume, send):
    consumer = consume(CONFIG + CONFIG.replace(".m]", ".partial]")).ready()
    send(laplace_lines(([1.5] * 9 + [0.6]) * 6, monitor="partial"), key="partial")
    assert accused(consumer) == "scale-0.6"
    send([laplace_lines([0.9], seed=seq, first=seq, version=f"build-{seq}")[0] for seq in range(80)])
    [alarm] = until(lambda: consumer.samples("dpwatch_alarm_info", monitor="m"))
    assert alarm.labels["version"].startswith("build-")


def test_splits_large_windows_and_large_state(consume, broker, topic):
    config = "[monitors.m]\nepsilon = 1\nsamples = 100\nevents = [{ at = 0, above = 0 }]\n"
    consumer, sink, rng = consume(config).ready(), KafkaSink(broker, topic=topic), np.random.default_rng(0)
    probe = Probe("m", lambda x: rng.normal(x, 100, 1000), sink=sink, x=0, x_prime=1, samples=150)
    probe.sample()
    assert sink.flush(60)
    assert len(read_all(broker, topic)) > 5
    windows(consumer, 1)
    until(lambda: any(record.key.startswith(b"state/2/") for record in read_all(broker, topic[:-7] + "state")))
    consumer.end()

    probe.sample()
    probe.stop(60)
    windows(consume(config), 3)  # the half window that was waiting came back whole
    assert probe.dropped == 0


def test_refuses_added_partitions_rather_than_start_blank(consume, send, broker, topic):
    consumer = consume().ready()
    send(laplace_lines([1]))
    windows(consumer, 1)
    for grown in (topic, topic.replace(".samples", ".state")):
        with contextlib.closing(admin(broker)) as client:
            client.create_partitions({grown: 5})
        assert consumer.popen.wait(90) == 2
        assert "has 5 partitions, but the state" in consumer.log
        consumer = consume() if grown == topic else None
    consumer = consume()
    assert consumer.popen.wait(90) == 2
    assert "was built for 3" in consumer.log


def test_refuses_a_state_topic_that_would_expire(consume, broker, topic):
    create_topic(broker, topic.replace(".samples", ".state"), 3)
    consumer = consume()
    assert consumer.popen.wait(90) == 2
    assert "cleanup.policy=delete" in consumer.log


def test_a_monitor_that_moves_is_exported_once(consume):
    config = "".join(f"[monitors.m{number}]\nepsilon = 1\n" for number in range(12))
    first = consume(config).ready()
    assert len(first.samples("dpwatch_alarm")) == 12
    second = consume(config).ready()

    def names(consumer):
        return [sample.labels["monitor"] for sample in consumer.samples("dpwatch_alarm")]

    until(lambda: names(second) and sorted(names(first) + names(second)) == sorted(f"m{n}" for n in range(12)))
    assert get(f"{first.url}/healthz")[0] == 200


def test_a_sidecar_probes_an_http_endpoint(consume, processes, write, dpwatch, broker, topic):
    consumer = consume("[monitors.checkout-count]\nepsilon = 1\nsamples = 250\n").ready()
    shop = processes.shop(SHOP_SCALE="0.3", DPWATCH_DISABLED="1")
    text = (ROOT / "examples/service/sidecar.toml").read_text().replace("http://127.0.0.1:8000", shop.url)
    command = ["produce", write("sidecar.toml", text), "--bootstrap", broker, "--topic", topic, "--windows", 1]
    assert dpwatch(*command).returncode == 0
    windows(consumer, 3)
    assert accused(consumer) == "1.0.0"

    shop.end()
    done = dpwatch(*command)
    assert done.returncode == 2
    assert "1 batch(es) were dropped" in done.stderr
    assert len(read_all(broker, topic)) == 1
