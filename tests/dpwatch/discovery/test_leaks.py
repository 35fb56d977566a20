"""Leaks that no event was declared for. Each mechanism takes x in {0, 1} and a generator, and claims ε = 1."""

import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import delays
from dpwatch.discovery.learner import MAX_FEATURES
from dpwatch.experiments.scenarios import CHANGE, SCENARIOS
from dpwatch.experiments.simulate import alarm_windows, batch
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.stores import codec
from tests.rigs.batches import OUTPUTS, monitor


def sound(x, rng):
    return x + rng.laplace(0, 1.2)


def rarely(leak):
    return lambda x, rng: leak if x and rng.random() < 0.03 else sound(x, rng)


def same_signs(x, rng):
    """Each coordinate alone, and their sum's sign, is the same on both sides."""
    first, second = np.abs(rng.normal(size=2)) * rng.choice([-1, 1])
    return [float(first), float(second if rng.random() < (0.85 if x else 0.15) else -second)]


def scattered(x, rng):
    """No one value is far enough over the claim to show soon."""
    value = int(rng.integers(50)) * 2
    return f"value {value + (rng.random() < (0.8 if x else 0.2))}"


def labelled(x, rng):
    return {"id": rng.bytes(8).hex(), "counts": rng.normal(size=20).tolist(), "top": "north" if x else "south"}


LEAKS = {
    "a tail": (lambda x, rng: x + rng.normal(0, 1), "the output is a"),
    "an interval": (lambda x, rng: rng.normal(0.5, 0.02) if x and rng.random() < 0.2 else sound(0, rng), " and "),
    "one value": (rarely(0.25), "0.25"),
    "a set of values": (scattered, "one of"),
    "a coordinate": (lambda x, rng: [*rng.normal(size=25).tolist(), x + rng.laplace(0, 0.5), 1], "output[25]"),
    "a key": (lambda x, rng: {"a": sound(x, rng), **({"b": 1.5} if x and rng.random() < 0.05 else {})}, '"b"|length'),
    "a text among many numbers": (labelled, 'output["top"]'),
    "a length": (lambda x, rng: rng.normal(size=3 + (rng.random() < 0.02 + 0.1 * x)).tolist(), "length"),
    "a sum": (lambda x, rng: (x + rng.laplace(0, 4, 12)).tolist(), "sum|score"),
    "a joint pattern": (same_signs, "pattern|score|entry|sum"),
    "a contrast": (lambda x, rng: (rng.normal(0, 20) + rng.normal([x, -x, 0], 1)).tolist(), "score|−"),
    "an exception": (rarely({"$error": "KeyError"}), "raises KeyError"),
    "None": (rarely(None), "null"),
    "NaN": (rarely({"$float": "nan"}), "NaN"),
    "bytes": (lambda x, rng: {"$bytes": bytes([rng.integers(4 + x), *rng.bytes(7)]).hex()}, "output[0]"),
}


def window(mechanism, rng, n):
    return [[mechanism(x, rng) for _ in range(n)] for x in (0, 1)]


def watch(watcher, mechanism, windows, rng):
    """Until an alarm, or for `windows` more."""
    for _ in range(windows):
        watcher.observe(batch(watcher.state.windows, *window(mechanism, rng, watcher.rules.samples)))
        if watcher.state.alarm:
            break
    return watcher.state.alarm


@pytest.mark.parametrize("leak", LEAKS)
def test_finds_and_explains_a_leak_through(leak):
    (mechanism, words), rng = LEAKS[leak], np.random.default_rng(0)
    alarm = watch(monitor(samples=500), mechanism, 12, rng)
    assert any(word in alarm.event for word in words.split("|")), alarm.event
    if alarm.toml:  # the line to paste is a config's event, and is over the claim on fresh outputs
        [event] = monitor(**tomllib.loads(f"events = [{alarm.toml}]")).rules.events
        fresh = Table(Outputs(*window(mechanism, rng, 5000)))
        fewer, more = sorted(fresh.count(event.hits(fresh)))
        assert more > math.e * fewer


def test_looks_at_floating_point_representation_only_when_asked():
    assert not watch(monitor(), sound, 10, np.random.default_rng(0))
    assert "bit" in watch(monitor(float_bits=True), sound, 10, np.random.default_rng(0)).event


def test_follows_changes_of_scale_type_and_shape_after_thousands_of_quiet_windows():
    watcher, rng = monitor(samples=100, horizon=525_600), np.random.default_rng(0)
    assert not watch(watcher, sound, 2000, rng)
    quiet = codec.dump(watcher.state)
    for wrap in (lambda y: 1e9 + 1e-3 * y, lambda y: f"{y:.0f}!", lambda y: {"total": [None, y]}):
        watcher.state = codec.load(quiet)
        assert watch(watcher, lambda x, rng, wrap=wrap: wrap(x + rng.laplace(0, 0.3)), 10, rng)


def test_state_is_bounded_when_every_output_is_new():
    def novel(x, rng):
        name = str(rng.integers(10**12))
        return {name: [rng.random(), name * 20], "text": name, str(watcher.state.windows): rng.integers(300).item()}

    watcher, rng, sizes = monitor(samples=60), np.random.default_rng(0), []
    for _ in range(2):
        assert not watch(watcher, novel, 25, rng)
        sizes.append(len(codec.dump(watcher.state)))
    assert len(watcher.state.pairs["default"].evidence.pooled.discovery.features) <= MAX_FEATURES
    assert sizes[1] < 1.2 * sizes[0]


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(st.lists(st.tuples(OUTPUTS, OUTPUTS), min_size=1, max_size=8), st.lists(OUTPUTS, min_size=1, max_size=3))
def test_any_outputs_are_judged_explained_and_stored(pairs, later):
    watcher = monitor(samples=12, float_bits=True, alpha=0.5, horizon=2)
    for seq in range(4):
        x, x_prime = zip(*pairs, strict=True) if seq < 3 else (later, later[::-1])
        watcher.observe(batch(seq, (list(x) * 12)[:12], (list(x_prime) * 12)[:12]))
    assert math.isfinite(watcher.state.evidence)
    assert codec.dump(codec.load(codec.dump(watcher.state))) == codec.dump(watcher.state)


@pytest.mark.parametrize(("scenario", "papers_delay"), [("b", 16.4), ("d", 17.8)])
def test_is_sooner_with_no_event_than_the_papers_detector_with_its_own(scenario, papers_delay):
    rules, rng = {"m": monitor().rules}, np.random.default_rng(0)
    alarms = [alarm_windows(rules, delays.windows(SCENARIOS[scenario], rng))["m"] for _ in range(5)]
    assert np.mean([window - CHANGE + 1 for window in alarms if window >= CHANGE]) < 0.8 * papers_delay
