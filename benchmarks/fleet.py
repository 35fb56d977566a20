"""Consumers carrying 10,000 monitors at a window of 750 floats a side a minute: first one process, then two."""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

from dpwatch_probe import KafkaSink
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import any_broker
from tests.rigs.processes import Processes, get, until

PANELS = {"discovery": "discover = true", "declared": "events = [{ at_most = 0 }, { at_least = 1 }]"}


def stream(address, topic, monitors):
    """Each monitor gets a window a minute, evenly spread, for ten minutes at most."""
    sink, began, pool = KafkaSink(address, topic=topic), time.monotonic(), laplace_lines([1] * 997)
    for sent in range(10 * monitors):
        time.sleep(max(0, began + 60 * sent / monitors - time.monotonic()))
        name, outputs = f"m{sent % monitors}", pool[sent % len(pool)].partition(b'"x":')[2]
        head = f'{{"format":1,"monitor":"{name}","version":"1","producer":"p","seq":{sent // monitors},"time":0,"x":'
        sink.send(name, [head.encode() + outputs])


def used(consumer):
    """CPU seconds so far, and resident MB."""
    fields = Path(f"/proc/{consumer.popen.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100, int(fields[21]) * 4096 / 1e6


def measure(title, consumers):
    """A minute without a scrape, then one scrape of each."""
    before = [used(consumer)[0] for consumer in consumers]
    time.sleep(60)
    shares = [(used(consumer)[0] - cpu) / 60 for consumer, cpu in zip(consumers, before, strict=True)]
    for consumer, share in zip(consumers, shares, strict=True):
        began = time.perf_counter()
        text = get(f"{consumer.url}/metrics")[1]
        seconds, lines = time.perf_counter() - began, text.splitlines()
        lag = sum(float(line.split()[-1]) for line in lines if line.startswith("dpwatch_consumer_lag"))
        print(
            f"{title}: {text.count('dpwatch_alarm{'):,} monitors, {share:.0%} of a core, {used(consumer)[1]:,.0f} MB, "
            f"{len(lines):,} lines scraped in {seconds:.1f} s, {lag:.0f} messages behind",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--monitors", type=int, default=10_000)
    parser.add_argument("--panel", choices=PANELS, default="discovery")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name)) as address, Processes(Path(name)) as processes:
        topic, config = f"fleet-{time.time_ns()}", Path(name, "m.toml")
        monitors = "".join(f"[monitors.m{number}]\n" for number in range(options.monitors))
        config.write_text(f"[defaults]\nepsilon = 1\n{PANELS[options.panel]}\n{monitors}")

        def consumer():
            return processes.dpwatch("consume", config, "--bootstrap", address, "--topic", topic).ready()

        first = consumer()
        producer = multiprocessing.get_context("spawn").Process(target=stream, args=(address, topic, options.monitors))
        producer.start()
        try:
            time.sleep(70)
            measure("one consumer", [first])
            first.end()
            began = time.perf_counter()
            first = consumer()
            print(f"restart to ready, with the restore: {time.perf_counter() - began:.1f} s", flush=True)
            second = consumer()
            until(lambda: first.log.count("carrying") > 1)
            time.sleep(20)
            measure("one of two", [first, second])
        finally:
            producer.kill()
