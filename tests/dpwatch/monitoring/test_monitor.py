import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpwatch import limits
from dpwatch.errors import Rejected
from dpwatch.experiments.scenarios import CHANGE, HORIZON, SCENARIOS
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import Resolve, parse
from dpwatch.stores import codec
from dpwatch_probe import FileSink, Probe
from tests.rigs.batches import laplace_lines, line, monitor

N = 20
KINDS = {
    "betting": {"events": [{"at_most": 0}], "discover": True},
    "retidp": {"events": [{"at_most": 0}, {"raises": True}], "detector": "retidp", "horizon": 7},
    "naive": {"events": [{"at_most": 0}], "detector": "naive"},
}


def feed(watcher, lines):
    for each in lines:
        watcher.observe(parse(each), now=0.0)
    return watcher


def stream(seed):
    """Stretches of one version each: sound, then leaky, then of another type."""
    rng = np.random.default_rng(seed)
    yield "1", *rng.laplace([[0], [1]], 1, (2, 107)).tolist()
    yield "2", *rng.laplace([[0], [1]], 0.3, (2, 150)).tolist()
    odd = [{"$error": "E"}, None, 2**70, "text"]
    yield (
        "3",
        *(
            [[value, {"k": -value}] if value > 0 else odd[int(value) % 4] for value in side]
            for side in rng.normal(0, 3, (2, 70)).tolist()
        ),
    )


def cut(seed, sizes):
    sizes, seq = itertools.cycle(sizes), itertools.count()
    for version, x, x_prime in stream(seed):
        while x:
            size = next(sizes)
            yield line(x[:size], x_prime[:size], next(seq), version=version)
            x, x_prime = x[size:], x_prime[size:]


def verdicts(watcher):
    """All of the state but the record of which batches brought it."""
    watcher.state.repeats, watcher.state.repeated = type(watcher.state.repeats)(), 0
    return codec.dump(watcher.state)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(st.integers(0, 99), st.lists(st.integers(1, 70), min_size=1), st.randoms(use_true_random=False))
def test_recutting_repeating_and_restoring_change_nothing(kind, seed, sizes, chance):
    expected = feed(monitor(samples=N, **KINDS[kind]), cut(seed, [1000]))
    watcher, sent = monitor(samples=N, **KINDS[kind]), []
    for each in cut(seed, sizes):
        sent.append(each)
        feed(watcher, [each, *chance.choices(sent, k=chance.randrange(2))])
        if chance.random() < 0.5:
            watcher = Monitor("m", watcher.rules, codec.load(codec.dump(watcher.state)))
    assert verdicts(watcher) == verdicts(expected)
    assert watcher.state.windows == 327 // N


@pytest.mark.parametrize("key", "abcdefgh")
def test_the_papers_scenarios_through_a_real_probe(key, tmp_path):
    scenario, rng, path = SCENARIOS[key], np.random.default_rng(0), tmp_path / "batches.jsonl"
    for version, windows in (("before", CHANGE - 1), ("after", HORIZON - CHANGE + 1)):
        mechanism = functools.partial(getattr(scenario, version), rng=rng)
        inputs = {"x": scenario.x, "x_prime": scenario.x_prime}
        probe = Probe("m", mechanism, sink=FileSink(path), version=version, vectorised=True, seed=0, **inputs)
        for _ in range(windows):
            probe.sample()
    [event] = scenario.events
    keys = event.bounds or {"equals": event.equals}
    for detector in ("betting", "retidp"):
        alarm = feed(monitor(events=[keys], detector=detector), path.read_bytes().splitlines()).state.alarm
        assert (alarm and (alarm.version, alarm.window >= CHANGE)) == (("after", True) if scenario.harmful else None)


def test_an_alarm_names_the_pair_event_and_direction_that_leak():
    watcher = monitor(events=[{"at_least": 50}, {"name": "high", "at_least": 1}])
    feed(watcher, laplace_lines([2] * 3, pair="sound") + laplace_lines([0.4] * 3, first=3, pair="leaky"))
    alarm = watcher.state.alarm
    assert (alarm.pair, alarm.event, alarm.direction) == ("leaky", "high (the output is at least 1)", "reverse")
    assert f"{alarm.hits[0]} of 750 outputs on x and {alarm.hits[1]} of 750 on x′" in " ".join(alarm.explanation())


def test_one_direction_and_delta_are_part_of_the_claim():
    leak = [line([0] * 750, [1] * 75 + [0] * 675, seq) for seq in range(20)]
    events = [{"equals": 1}]
    assert feed(monitor(events=events, delta=0.05), leak).state.alarm
    assert not feed(monitor(events=events, delta=0.1), leak).state.alarm
    assert not feed(monitor(events=events, both_directions=False), leak).state.alarm


def test_an_alarm_latches_while_monitoring_goes_on_until_resolved():
    watcher = feed(monitor(), laplace_lines([0.3] * 3))
    alarm = watcher.state.alarm
    feed(watcher, laplace_lines([2] * 120, first=3))
    assert (watcher.state.alarm, watcher.state.windows) == (alarm, 123)
    resolve = Resolve(format=1, monitor="m", producer="person", seq=0, time=0, resolve=True)
    watcher.observe(resolve)
    assert (watcher.state.alarm, watcher.state.evidence, watcher.state.lower_bound) == (None, 0, 0)
    feed(watcher, laplace_lines([0.3] * 3, first=123)).observe(resolve)  # a repeat, which must not clear the new one
    assert watcher.state.alarm.window > 123


def test_changed_rules_restart_the_evidence_and_keep_the_alarm():
    old = feed(monitor(events=[{"at_most": 0}]), laplace_lines([0.3] * 3)).state
    assert not Monitor("m", monitor(events=[{"name": "renamed", "at_most": 0.0}]).rules, old).rules_changed
    changed = Monitor("m", monitor(events=[{"at_most": 1}]).rules, old)
    assert (changed.rules_changed, changed.state.evidence, changed.state.alarm.claim.amount) == (True, 0, 1)


def test_messages_cannot_grow_the_state_without_bound():
    watcher, sizes = monitor(samples=2, events=[{"at_most": 0}]), []
    for seq in range(2600):
        feed(watcher, [line([0], [0], seq, producer=f"{seq:0300}", version=f"{seq:0300}")])
        if seq in (1299, 2599):
            sizes.append(len(codec.dump(watcher.state)))
    assert sizes[1] < 1.01 * sizes[0]
    assert len(Status.of(watcher).versions) <= limits.MAX_VERSIONS
    feed(watcher, [line([0], [0], 6000 + seq, pair=str(seq)) for seq in range(limits.MAX_PAIRS - 1)])
    with pytest.raises(Rejected, match="limit of 64 pairs"):
        feed(watcher, [line([0], [0], 7000, pair="one more")])
