"""Time and memory against the width of an output, and the calls that convict a shift spread over 10,000 numbers."""

import argparse
import multiprocessing
import resource
import statistics
import time

import numpy as np
import pandas as pd

import dpwatch
from dpwatch.config.schema import monitor_config
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from dpwatch_probe import Probe


def vector(rng, width):
    return rng.standard_normal(width)


def layers(rng, width):
    return {"loss": rng.random(), "layers": [rng.standard_normal((width // 100, 25), np.float32) for _ in range(4)]}


def synthetic(rng, width):
    return pd.DataFrame(rng.standard_normal((width // 10, 10))).assign(job=rng.integers(20, size=width // 10))


def groups(rng, width):
    return [{"city": f"city{at}", "n": at + rng.random()} for at in rng.permutation(width).tolist()]


# Each shape, and its widths with the calls for each. Up to about 3,400 numbers an output is read whole.
SHAPES = {
    vector: {30: 10_000, 300: 10_000, 3000: 10_000, 10_000: 200, 100_000: 200, 1_000_000: 200},
    layers: {100_000: 200, 1_000_000: 200},
    synthetic: {100_000: 200, 1_000_000: 200},
    groups: {100: 1000, 1000: 1000, 10_000: 60, 100_000: 60},
}


def cost(shape, width, calls):
    """CPU seconds for each call, beyond the mechanism's own and of that; and peak memory in MB."""
    rng, own = np.random.default_rng(0), []

    def mechanism(x):
        began = time.process_time()
        output = shape(rng, width)
        own.append(time.process_time() - began)
        return output

    began = time.process_time()
    result = dpwatch.audit(mechanism, epsilon=0.5, x=0, x_prime=1, max_calls=calls)
    seconds = time.process_time() - began - sum(own)
    return seconds / result.calls, sum(own) / result.calls, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def gradient(seed, width=10_000, mu=2.0):
    rng = np.random.default_rng(seed)
    shift = rng.choice([-1, 1], width) * mu / width**0.5
    return lambda x: x * shift + rng.standard_normal(width)


class Watcher:
    """A sink that hands each message to a monitor of μ = 1."""

    dropped = 0

    def __init__(self, samples=750):
        self.monitor = Monitor("m", monitor_config("m", {"mu": 1, "samples": samples}).rules)

    def send(self, name, messages):
        for message in messages:
            self.monitor.observe(parse(message))

    def close(self, timeout):
        pass


def calls_through_a_probe(seed, most=30_000, **shift):
    sink = Watcher()
    probe = Probe("m", gradient(seed, **shift), x=0, x_prime=1, sink=sink, seed=seed)
    while not sink.monitor.state.alarm and probe.calls < most:
        probe.sample()
    return probe.calls


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="of the dense shift")
    parser.add_argument("--shapes", nargs="*", default=[shape.__name__ for shape in SHAPES])
    options = parser.parse_args()
    with multiprocessing.Pool(1, maxtasksperchild=1) as pool:  # a new process each time, for its peak memory
        for shape in (shape for shape in SHAPES if shape.__name__ in options.shapes):
            for width, calls in SHAPES[shape].items():
                ours, own, peak = pool.apply(cost, (shape, width, calls))
                print(
                    f"{shape.__name__} of {width:,}: {1000 * ours:.3g} ms a call (own {1000 * own:.3g}), {peak:.0f} MB",
                    flush=True,
                )
    if seeds := range(options.runs):
        audits = [dpwatch.audit(gradient(seed), mu=1, x=0, x_prime=1, max_calls=30_000).calls for seed in seeds]
        for title, calls in (("audit", audits), ("a probe", list(map(calls_through_a_probe, seeds)))):
            print(f"a dense shift, in {title}: median {statistics.median(calls):,.0f} calls, at most {max(calls):,}")
