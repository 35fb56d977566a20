"""Consumers carrying a fleet at a window of 750 outputs a side a minute: first one process, then two.

Most mechanisms return a number, and some the rows of a GROUP BY. Each monitor starts from a state that is past its
first hundred windows, copied from one of its kind that was aged here.
"""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np

from dpwatch.config.config_file import load
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from dpwatch.transports.kafka.snapshots import snapshot_records
from dpwatch.transports.kafka.topics import Layout
from dpwatch_probe import KafkaSink
from dpwatch_probe.broker.clients import Producer, connect
from tests.rigs.brokers import any_broker, create_topic
from tests.rigs.processes import Processes, get, until

PANELS = {"discovery": "discover = true", "declared": "events = [{ at_most = 0 }, { at_least = 1 }]"}
SAMPLES, PARTITIONS, MOST_MINUTES = 750, 12, 20
CITIES = {"Accra": 400, "Bergen": 150, "Cusco": 90, "Delhi": 900, "Essen": 30, "Fez": 12}


def number(rng, extra):
    return rng.laplace(extra, 1, SAMPLES).tolist()


def table(rng, extra):
    """SELECT city, COUNT(*), SUM(spend) GROUP BY city, at ε = 1, without the groups that come out small."""
    true = np.array([[count, 4 * count] for count in CITIES.values()]) + extra * np.outer(np.arange(6) == 0, [1, 10])
    return [
        [
            {"city": city, "count": round(n), "spend": spend}
            for city, (n, spend) in zip(CITIES, rows, strict=True)
            if n > 12
        ]
        for rows in rng.laplace(true, [2, 20], (SAMPLES, *true.shape)).tolist()
    ]


def outputs(mechanism, seq):
    """The end of a batch. Every monitor of a kind gets the same one in a minute, and none gets one twice."""
    rng = np.random.default_rng(seq)
    return msgspec.json.encode({"x": mechanism(rng, 0), "x_prime": mechanism(rng, 1)})[1:]


def batch(name, seq, at, end):
    return f'{{"format":1,"monitor":"{name}","version":"1","producer":"p","seq":{seq},"time":{at},'.encode() + end


def seed_states(address, topic, config, fleet, age):
    """Write each monitor's aged state, and say what a window of each kind costs by then."""
    states, now = {}, time.time()
    for mechanism, name in {mechanism: name for name, mechanism in fleet.items()}.items():
        monitor, costs = Monitor(name, config.monitors[name].rules), []
        for seq in range(age):
            message = batch(name, seq, now - 60 * (age - seq), outputs(mechanism, seq))
            began = time.process_time()
            monitor.observe(parse(message))
            costs.append(time.process_time() - began)
        states[mechanism] = codec.dump(monitor.state)
        print(
            f"{list(fleet.values()).count(mechanism):,} × {mechanism.__name__}, after {age} windows: "
            f"batches of {len(message) / 1e3:,.0f} kB, {1000 * np.mean(costs[-32:]):.1f} ms to judge one, "
            f"{len(states[mechanism]) / 1e3:,.0f} kB of state",
            flush=True,
        )
    create_topic(address, topic, PARTITIONS, cleanup_policy="compact", segment_bytes=50 * 2**20)
    producer = connect(Producer, address)
    for name, mechanism in fleet.items():
        for record in snapshot_records(name, states[mechanism], Layout(PARTITIONS, "").home(name)):
            producer.send(topic, *record).get(60)
    producer.discard()


def stream(address, topic, fleet, age):
    """Each monitor gets a window a minute, evenly spread."""
    sink, began = KafkaSink(address, topic=topic, max_bytes=2**28), time.monotonic()
    for minute in range(MOST_MINUTES):
        ends = {mechanism: outputs(mechanism, age + minute) for mechanism in set(fleet.values())}
        for index, (name, mechanism) in enumerate(fleet.items()):
            time.sleep(max(0, began + 60 * (minute + index / len(fleet)) - time.monotonic()))
            sink.send(name, [batch(name, age + minute, time.time(), ends[mechanism])])


def measure(title, consumers, seconds):
    """A while without a scrape, then one scrape of each."""
    before = [consumer.used()[0] for consumer in consumers]
    time.sleep(seconds)
    shares = [(consumer.used()[0] - cpu) / seconds for consumer, cpu in zip(consumers, before, strict=True)]
    for consumer, share in zip(consumers, shares, strict=True):
        began = consumer.used()[0]
        text = get(f"{consumer.url}/metrics")[1]
        took, lines = consumer.used()[0] - began, text.splitlines()
        lag, alarms = (
            sum(float(line.split()[-1]) for line in lines if line.startswith(name))
            for name in ("dpwatch_consumer_lag", "dpwatch_alarm{")
        )
        print(
            f"{title}: {text.count('dpwatch_alarm{'):,} monitors, {share:.0%} of a core, {consumer.used()[1]:,.0f} MB, "
            f"{len(lines):,} lines scraped in {took:.1f} s of CPU, {lag:.0f} messages behind, "
            f"{alarms:.0f} in alarm",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--monitors", type=int, default=10_000)
    parser.add_argument("--tables", type=float, default=0.01, help="the share of monitors whose outputs are tables")
    parser.add_argument("--age", type=int, default=128, help="windows that each monitor has already had")
    parser.add_argument("--panel", choices=PANELS, default="discovery", help="for the monitors of numbers")
    parser.add_argument("--seconds", type=float, default=60, help="of each measurement")
    options = parser.parse_args()
    tables = np.diff(np.round(options.tables * np.arange(options.monitors + 1)))
    fleet = {f"m{index}": table if is_table else number for index, is_table in enumerate(tables)}
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name)) as address, Processes(Path(name)) as processes:
        topic, config, panels = f"fleet-{time.time_ns()}", Path(name, "m.toml"), {number: PANELS[options.panel]}
        monitors = "".join(f"[monitors.{each}]\n{panels.get(kind, '')}\n" for each, kind in fleet.items())
        config.write_text(f"[defaults]\nepsilon = 1\n{monitors}")
        seed_states(address, f"{topic}.state", load(config), fleet, options.age)

        def consumer():
            started = processes.dpwatch("consume", config, "--bootstrap", address, "--topic", topic)
            until(lambda: "carrying" in started.log, 600)
            return started

        first = consumer()
        producer = multiprocessing.get_context("spawn").Process(
            target=stream, args=(address, topic, fleet, options.age)
        )
        producer.start()
        try:
            time.sleep(10)
            measure("one consumer", [first], options.seconds)
            first.end()
            began = time.perf_counter()
            first = consumer()
            print(f"restart to ready: {time.perf_counter() - began:.1f} s, {first.used()[0]:.1f} of CPU", flush=True)
            second = consumer()
            until(lambda: first.log.count("carrying") > 1)
            time.sleep(20)
            measure("one of two", [first, second], options.seconds)
        finally:
            producer.kill()
