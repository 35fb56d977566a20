import json
import os
import random
import threading
import time

import numpy as np
import pytest

from dpwatch_probe import FileSink, Probe, Unavailable
from dpwatch_probe.calling import background
from dpwatch_probe.sending.batch import MESSAGE_BYTES
from tests.rigs.batches import records
from tests.rigs.processes import until


@pytest.fixture
def probe(tmp_path):
    path = tmp_path / "batches.jsonl"
    path.touch()

    def probe(mechanism, **options):
        inputs = {} if "pairs" in options else {"x": [0], "x_prime": [1]}
        return Probe("m", mechanism, sink=FileSink(path), **{"samples": 3, **inputs, **options})

    probe.batches = lambda: records(path.read_text().rpartition("\n")[0])
    return probe


def test_emits_a_format_1_batch_for_each_pair_and_no_input(probe):
    probe(len, pairs=[("a", "secret", "secrets"), ("b", "", "s")], version="2.4.1").sample()
    first, second = probe.batches()
    assert first.keys() == {"format", "monitor", "version", "producer", "seq", "time", "pair", "x", "x_prime"}
    assert (first["format"], first["version"], first["x"], first["x_prime"]) == (1, "2.4.1", [6] * 3, [7] * 3)
    assert [(each["pair"], each["seq"]) for each in (first, second)] == [("a", 0), ("b", 1)]
    assert "secret" not in json.dumps(probe.batches())


def test_each_call_gets_a_fresh_input(probe):
    seen = []
    probe(lambda data: seen.append(data["rows"].pop()), x={"rows": [0]}, x_prime={"rows": [1]}).sample()
    assert sorted(seen) == [0, 0, 0, 1, 1, 1]


def test_an_exception_is_an_output_without_its_message(probe):
    def mechanism(data):
        raise SystemExit(data) if data[0] else KeyError(data)

    probe(mechanism, samples=1).sample()
    [batch] = probe.batches()
    assert (batch["x"], batch["x_prime"]) == ([{"$error": "KeyError"}], [{"$error": "SystemExit"}])


def test_one_exception_from_a_vectorised_call_is_not_counted_n_times(probe):
    rng = np.random.default_rng(0)

    def mechanism(data, n):
        if rng.random(n).min() < 0.1:
            raise ValueError
        return np.ones(n)

    probe(mechanism, vectorised=True, samples=500).sample()
    assert 25 < probe.batches()[0]["x"].count({"$error": "ValueError"}) < 75


def test_an_unavailable_mechanism_drops_the_whole_batch_and_leaves_a_gap(probe):
    calls = iter(range(100))

    def mechanism(data):
        if next(calls) == 4:
            raise Unavailable("timed out")

    flaky = probe(mechanism)
    flaky.sample()
    flaky.sample()
    assert (flaky.dropped, [(batch["seq"], len(batch["x"])) for batch in probe.batches()]) == (1, [(1, 3)])


def test_a_large_window_is_split_in_order(probe):
    counter = iter(range(1000))
    probe(lambda data: [next(counter), "x" * 20_000], samples=100).sample()
    batches = probe.batches()
    assert [batch["seq"] for batch in batches] == list(range(5))
    assert all(len(json.dumps(batch, separators=",:")) <= MESSAGE_BYTES for batch in batches)
    x, x_prime = ([output[0] for batch in batches for output in batch[side]] for side in ("x", "x_prime"))
    assert (x, x_prime, sorted(x + x_prime)) == (sorted(x), sorted(x_prime), list(range(200)))


def test_reseeding_the_global_generators_does_not_merge_producers(probe):
    for _ in range(2):
        probe(lambda data: random.seed(0)).sample()
    assert len({batch["producer"] for batch in probe.batches()}) == 2


def test_the_version_comes_from_the_package(probe):
    assert probe(np.sum).version == f"numpy-{np.__version__}"


@pytest.mark.filterwarnings("ignore:.*fork")
def test_goes_on_in_a_forked_child_as_a_new_producer(probe):
    started = probe(sum, interval=0.05).start()
    until(probe.batches)
    if not (child := os.fork()):
        try:
            until(lambda: len({batch["producer"] for batch in probe.batches()}) == 2)
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    started.stop()
    assert [batch["seq"] for batch in probe.batches()].count(0) == 2


def test_a_hung_mechanism_does_not_hold_up_the_host(probe):
    entered, release = threading.Event(), threading.Event()
    started = probe(lambda data: entered.set() or release.wait()).start()
    assert entered.wait(60)
    started.stop(0.1)
    assert probe.batches() == []
    release.set()


def test_rests_long_enough_to_keep_its_cpu_share(monkeypatch):
    rests, clock = [], iter(range(100))

    class Stopping:
        def wait(self, seconds):
            rests.append(seconds)
            return len(rests) > 2

    monkeypatch.setattr(time, "thread_time", lambda: next(clock) / 1000)
    monkeypatch.setattr(background.Background, "_report_hangs", lambda *_: None)
    background.Background(
        "m", lambda: iter([None] * 5), print, interval=60, cpu_share=0.02, clock=time.thread_time
    )._run(0, Stopping())
    assert rests == pytest.approx([0, 0.049, 0.049])


def test_can_be_switched_off(probe, monkeypatch):
    monkeypatch.setenv("DPWATCH_DISABLED", "1")
    before = set(threading.enumerate())
    probe(sum).start()
    assert set(threading.enumerate()) <= before


def test_a_failing_sink_is_counted_and_never_raises(tmp_path):
    lost = Probe("m", abs, x=0, x_prime=1, sink=FileSink(tmp_path / "no/such/folder"))
    lost.sample()
    assert lost.dropped == 1


def test_impossible_arguments_are_refused_at_once(probe):
    with pytest.raises(ValueError, match="x and x_prime, or pairs"):
        probe(sum, pairs=[("a", 0, 1)], x=0)
