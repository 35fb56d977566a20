"""What a caller sees besides the value. Each mechanism takes x in {0, 1}, a generator and whether to leak."""

import decimal
import json
import re
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dpwatch
from dpwatch.errors import Rejected
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from dpwatch_probe.calling.sampler import Pair, Sampler
from dpwatch_probe.sending.batch import Batch, to_messages
from tests.rigs.batches import line, monitor


def tells(x, rng, leak):
    """The sound twin does the same things, on a coin."""
    return bool(x) if leak else rng.random() < 0.5


def count(rng):
    return round(rng.laplace(100, 3))


def cities(told):
    return ["Oslo", "Reykjavik" if told else "Rome"]


def one_rounded(size, usual, fewer):
    def release(rng, told):
        cells = rng.laplace(100, 1, size).round(usual)
        cells[size // 3] = cells[size // 3].round(fewer if told else usual)
        return cells

    return release


CASES = {
    "fewer decimals": (lambda rng, told: round(rng.laplace(), 4 if told else 6), "decimals of the output"),
    "fewer in one cell": (one_rounded(50, 4, 3), "decimals of output[16]"),
    "one whole number of 5,000": (one_rounded(5000, 13, 0), "output[1666]"),
    "int or float": (lambda rng, told: (int if told else float)(count(rng)), "the type of the output is"),
    "in a dict": (
        lambda rng, told: {"mean": rng.normal(), "n": (int if told else float)(count(rng))},
        'the type of output["n"] is',
    ),
    "in one row": (
        lambda rng, told: [{"city": city, "n": (int if told and city == "c" else float)(count(rng))} for city in "abc"],
        'the type of output[:]["n"] is',
    ),
    "an array's dtype": (
        lambda rng, told: rng.integers(100, size=20).astype(np.int32 if told else np.int64),
        "the type of the output is",
    ),
    "a column's dtype": (
        lambda rng, told: pd.DataFrame({"n": np.array([count(rng), count(rng)], float if told else int)}),
        'the type of output["n"] is',
    ),
    "an Arrow column's type": (
        lambda rng, told: pa.table({"n": pa.array([count(rng)], pa.int32() if told else pa.int64())}),
        'the type of output["n"] is',
    ),
    "the width of a text that was dropped": (
        lambda rng, told: np.array(cities(told))[:1],
        'the type of the output is "<U',
    ),
    "a category that was dropped": (
        lambda rng, told: pd.DataFrame({"city": pd.Categorical(cities(told)), "n": count(rng)}).head(1),
        'the type of output["city"] is "a category of 2',
    ),
    "the same in an index": (
        lambda rng, told: pd.Series(count(rng), pd.CategoricalIndex(cities(told))).head(1),
        'the type of the output is "a category of 2',
    ),
    "the same in Polars": (
        lambda rng, told: pl.Series(["Oslo"], dtype=pl.Enum(cities(told))).to_frame("city"),
        'the type of output["city"] is "a category of 2',
    ),
    "the same in Arrow": (
        lambda rng, told: pa.table({"city": pa.array(cities(told)).dictionary_encode()})[:1],
        'the type of output["city"] is "a category of 2',
    ),
    "trailing zeros": (
        lambda rng, told: decimal.Decimal(f"{count(rng):.{1 + told}f}"),
        "the type of the output is",
    ),
}


def audit(mechanism, calls, **keys):
    return dpwatch.audit(mechanism, **{"epsilon": 1, "x": 0, "x_prime": 1, "max_calls": calls, "seed": 0, **keys})


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("leak", [True, False])
def test_what_tells_the_inputs_apart_is_named(case, leak):
    (release, words), rng = CASES[case], np.random.default_rng(0)
    result = audit(lambda x: release(rng, tells(x, rng, leak)), 1000 if leak else 150)
    assert result.alarm == leak
    assert not leak or words in result.event


def test_an_ignored_part_has_no_type():
    rng = np.random.default_rng(0)
    assert not audit(lambda x: {"n": rng.normal(), "debug": [0, 0.0][x]}, 300, ignore=["debug"]).alarm


def sent(mechanism, windows, **keys):
    sampler = Sampler(mechanism, Pair("default", 0, 1), rng=np.random.default_rng(0), **keys)
    for seq in range(windows):
        x, x_prime = map(list, sampler.draw(100))
        envelope = {"format": 1, "monitor": "m", "version": "1", "producer": "p", "seq": seq, "time": 0.0}
        yield from to_messages(Batch(**envelope, x=x, x_prime=x_prime))


def alarm_on(messages):
    watching = monitor(samples=100)
    for message in messages:
        watching.observe(parse(message))
    return watching.state.alarm


def test_a_probe_sends_types_beside_outputs_that_older_monitors_read():
    rng = np.random.default_rng(0)
    messages = list(sent(lambda x: (int, float)[x](count(rng)), 5))
    assert {type(output) for output in json.loads(messages[-1])["x"]} == {int}
    assert "the type of the output" in alarm_on(messages).event


@pytest.mark.parametrize("case", CASES)
def test_a_monitor_that_restarts_after_each_batch_raises_the_same_alarm(case):
    rng = np.random.default_rng(0)
    messages = list(sent(lambda x: CASES[case][0](rng, x), 5))
    watching = monitor(samples=100)
    for message in messages:
        watching.observe(parse(message))
        watching = Monitor("m", watching.rules, codec.load(codec.dump(watching.state)))
    assert watching.state.alarm.event == alarm_on(messages).event


def test_how_a_batch_spells_a_number_is_no_evidence():
    rng = np.random.default_rng(0)
    spelled = ([[kind(count(rng)) for _ in range(100)] for kind in (int, float)] for _ in range(8))
    assert alarm_on(line(x, x_prime, seq) for seq, (x, x_prime) in enumerate(spelled)) is None


@pytest.mark.parametrize("calls", [[None], [{"seconds": "NaN"}, None], [{"types": 3}, None], 7])
def test_calls_that_do_not_fit_their_batch_are_rejected(calls):
    with pytest.raises(Rejected, match="calls"):
        parse(json.dumps(json.loads(line([1], [2], 0)) | {"calls": calls}).encode())


@pytest.mark.parametrize(("leak", "timing"), [(True, True), (False, True), (True, False)])
def test_the_time_taken_counts_only_with_timing(leak, timing, monkeypatch):
    rng, clock = np.random.default_rng(0), [1.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])  # a real wait would depend on the machine's load

    def release(x):
        clock[0] += rng.exponential(1e-4) + 1e-3 * tells(x, rng, leak)
        return x + rng.laplace()

    result = audit(release, 400, timing=timing)
    assert result.alarm == (leak and timing)
    assert not result.alarm or "duration" in result.event


def test_a_duration_is_that_of_the_call():
    message = json.loads(next(sent(lambda x: time.sleep(x / 1000), 1, timing=True)))
    assert min(call["seconds"] for call in message["calls"][100:]) >= 0.001


SHARED = {
    "a replica's number": lambda noisy, replica: np.c_[noisy, np.full(len(noisy), replica)],
    "a replica's name": lambda noisy, replica: [{"n": n, "host": "abc"[replica]} for n in noisy.tolist()],
    "an offset": lambda noisy, replica: noisy + 5 * replica,
}


@pytest.mark.parametrize("case", SHARED)
@pytest.mark.parametrize("scale", [1, 0.2])
def test_state_that_a_vectorised_call_shares_neither_convicts_nor_hides_a_leak(case, scale):
    rng = np.random.default_rng(0)

    def bulk(x, n):
        return SHARED[case](x + rng.laplace(0, scale, n), rng.integers(3))

    assert audit(bulk, 3000, vectorised=True).alarm == (scale < 1)


def test_independent_outputs_keep_the_speed_of_a_vectorised_call():
    rng, sizes = np.random.default_rng(0), []
    audit(lambda x, n: sizes.append(n) or x + rng.laplace(size=n), 20_000, vectorised=True)
    assert len(sizes) < 400


@pytest.mark.parametrize("wrap", [str, lambda label: {"top": label}, lambda label: [label, "dog3"]])
def test_a_label_with_digits_is_shown_as_itself(wrap):
    rng = np.random.default_rng(0)
    result = audit(lambda x: wrap(f"cat{rng.integers(17, 20) if x and rng.random() < 0.5 else rng.integers(17)}"), 1000)
    assert re.search('"cat1[789]"', result.event)
