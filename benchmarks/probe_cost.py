"""What a probe adds to a call, and to the example service's latency."""

import functools
import random
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

from dpwatch_probe import FileSink, Probe
from tests.rigs.brokers import any_broker, create_topic
from tests.rigs.processes import Processes, get

SERVICES = {
    "no probe": {"DPWATCH_DISABLED": "1"},
    "a window every 5 s": {"SHOP_PROBE_INTERVAL": "5"},
    "sampling without pause, at 2% of a core": {"SHOP_PROBE_INTERVAL": "0"},
}


def per_call(title, noise, folder):
    """With copying the input, converting the output, encoding the batch and writing it."""

    def mechanism(data):
        return data[0] + noise()

    def bare(x=(0, 0, 0), x_prime=(1, 0, 0)):
        return [(mechanism(x), mechanism(x_prime)) for _ in range(750)]

    probe = Probe("m", mechanism, x=[0, 0, 0], x_prime=[1, 0, 0], sink=FileSink(folder / "batches"))
    timed = functools.partial(timeit.timeit, timer=time.process_time, number=10)
    plain, probed = np.min([(timed(bare), timed(probe.sample)) for _ in range(60)], axis=0) / 10 / 1500 * 1e6
    print(f"{title}: {probed - plain:.2f} µs a call above a bare loop's {plain:.2f} µs")


def latency(address, processes, seconds=90):
    """One client asks each service in turn, so all three see the same machine."""
    topic = f"cost-{time.time_ns()}"
    create_topic(address, topic)
    kafka = {"DPWATCH_KAFKA_BOOTSTRAP": address, "DPWATCH_KAFKA_TOPIC": topic}
    shops = {title: processes.shop(**kafka, **env) for title, env in SERVICES.items()}
    times, deadline = {title: [] for title in shops}, time.monotonic() + seconds
    while time.monotonic() < deadline:
        for title in random.sample(list(shops), len(shops)):
            began = time.perf_counter()
            get(f"{shops[title].url}/count", b"[1, 0, 1]")
            times[title].append(1000 * (time.perf_counter() - began))
    for title, each in times.items():
        median, slow = np.quantile(each, [0.5, 0.99])
        print(f"{title}: median {median:.3f} ms, 99th percentile {slow:.3f} ms of {len(each):,}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        rng = np.random.default_rng(0)
        per_call("a Python float", functools.partial(rng.laplace, 0, 1), Path(name))
        per_call("a NumPy float", lambda: np.float64(rng.laplace(0, 1)), Path(name))
        per_call("a NumPy integer", functools.partial(rng.integers, 0, 9), Path(name))
        with any_broker(Path(name)) as address, Processes(Path(name)) as processes:
            latency(address, processes)
