"""Each mechanism takes x in {0, 1} and a generator, and keeps ε = 1 if that generator is its own."""

import itertools
import json

import numpy as np
import pytest

import dpwatch
from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.stores import codec
from dpwatch_probe.calling.sampler import Pair, Sampler
from tests.rigs.batches import line, monitor

ticks, clock = itertools.count(), np.random.default_rng(5)
CANDIDATES = np.random.default_rng(1).random(3000)


def geometric(rng, epsilon=1, size=None):
    return rng.geometric(1 - np.exp(-epsilon), size) - rng.geometric(1 - np.exp(-epsilon), size)


SHAPES = {
    "the output": lambda x, rng: x + rng.laplace(),
    'output["n"]': lambda x, rng: {"id": next(ticks), "took": clock.random(), "n": round(x + rng.laplace(), 6)},
    "output[:]": lambda x, rng: x * (np.arange(30) == 7) + geometric(rng, size=30),
    'output[:]["n"]': lambda x, rng: [{"city": c, "n": x * (c == "f") + rng.laplace()} for c in "abcdef"],
}
ROUNDED = {
    "money": lambda x, rng: round(50 * x + rng.laplace(0, 50), 2),
    "a large whole number": lambda x, rng: 10**5 * x + geometric(rng, 1e-5),
    "four counts": lambda x, rng: {key: 10 * x * (key == "a") + geometric(rng, 0.1) for key in "abcd"},
}
REPEATING_SOUNDLY = {
    **ROUNDED,
    "a count": lambda x, rng: x + geometric(rng),
    "a count over seven": lambda x, rng: (100 * x + geometric(rng, 0.01)) / 7,
    "a ratio of counts": lambda x, rng: (300 + x + geometric(rng, 0.5)) / (900 + x + geometric(rng, 0.5)),
    "a choice among floats": lambda x, rng: CANDIDATES[2 * rng.integers(1500) + (x ^ (rng.random() < 1 / (1 + np.e)))],
    "half precision": lambda x, rng: float(np.float16(x + rng.laplace())),
    "a coarse grid of noise": lambda x, rng: (
        x * np.pi / 4 + np.log(rng.integers(1, 2**23) / 2**23) * (-1) ** rng.integers(2)
    ),
    "a clip": lambda x, rng: min(x + rng.laplace(), np.pi / 7),
    "a few counts": lambda x, rng: x * (np.arange(6) == 2) + geometric(rng, size=6),
    "a coarse clock": lambda x, rng: {"at": next(ticks) // 40 / 7, "n": x + rng.laplace()},
}


def forked(mechanism, workers):
    copies, turn = [np.random.default_rng(0) for _ in range(workers)], np.random.default_rng(1)
    return lambda x: mechanism(x, copies[turn.integers(workers)])


def audit(mechanism, calls=4000, **keys):
    return dpwatch.audit(mechanism, x=0, x_prime=1, max_calls=calls, seed=0, **(keys or {"epsilon": 1}))


def said(mechanism):
    """Why it did not pass: a conviction may come before the repeats stop the audit."""
    try:
        result = audit(mechanism)
    except dpwatch.DpwatchError as error:
        return str(error)
    assert result.alarm
    return result.text


@pytest.mark.parametrize("place", SHAPES)
def test_workers_that_replay_one_stream_never_pass(place):
    text = said(forked(SHAPES[place], 2))
    assert f": {place} keeps coming back" in text or '["n"] repeats from call to call' in text


@pytest.mark.parametrize("case", ROUNDED)
def test_nor_if_the_outputs_are_rounded(case):
    assert "repeats from call to call" in said(forked(ROUNDED[case], 2))


@pytest.mark.parametrize("claim", [{"rho": 0.5}, {"mu": 1}, {"epsilon": 5, "delta": 1e-5}], ids=str)
def test_nor_under_other_claims(claim):
    with pytest.raises(dpwatch.DpwatchError, match="noise repeats"):
        audit(forked(lambda x, rng: x + rng.normal(0, 1.5), 8), 40_000, **claim)


def test_nor_does_a_seed_that_follows_the_clock():
    calls = itertools.count()
    assert "repeats from call to call" in said(lambda x: x + np.random.default_rng(next(calls) // 30).laplace())


@pytest.mark.parametrize("workers", [8, 16, 64])
def test_a_conviction_that_comes_first_says_so_too(workers):
    assert "repeats from call to call" in said(forked(SHAPES["the output"], workers))


def test_fresh_noise_is_not_blamed_in_an_early_conviction():
    rng = np.random.default_rng(0)
    for seed in range(30):
        result = dpwatch.audit(lambda x: x + rng.laplace(0, 0.3), x=0, x_prime=1, epsilon=1, seed=seed)
        assert result.alarm
        assert "repeats" not in result.text


@pytest.mark.parametrize("case", REPEATING_SOUNDLY)
def test_sound_outputs_that_repeat_gather_no_evidence(case):
    rng, watch, rules = np.random.default_rng(0), ReusedNoise(), monitor().rules
    sampler = Sampler(lambda x: REPEATING_SOUNDLY[case](x, rng), Pair("p", 0, 1))
    for _ in range(8):
        watch.add(Table(Outputs(*sampler.draw(500))), rules)
        assert max(map(max, watch.evidence.values()), default=0) < 10


def windows(producer, seed, count):
    """What a probe sends: the noise of its process, dealt to x and x′ in an order of its own."""
    rng, order = np.random.default_rng(seed), np.random.default_rng([*producer.encode()])
    for seq in range(count):
        x, x_prime = order.permutation(rng.laplace(0, 1.1, 1500)).reshape(2, -1) + np.array([[0], [1]])
        yield parse(line(x.tolist(), x_prime.tolist(), seq, producer=producer))


def cause(watching, batches):
    for batch in batches:
        watching.observe(batch)
        watching.state = codec.load(codec.dump(watching.state))
    return (Status.of(watching).blind or [None])[0]


def test_a_monitor_says_when_two_producers_share_a_stream_and_stops_after_the_mend():
    watching = monitor()
    assert cause(watching, itertools.chain(*zip(windows("a", 0, 2), windows("b", 0, 2), strict=True))) == "repeating"
    assert cause(watching, itertools.chain(*zip(windows("c", 1, 5), windows("d", 2, 5), strict=True))) is None
    assert not watching.state.alarm


def test_a_monitor_says_when_a_restart_replays_an_old_stream():
    watching = monitor()
    assert cause(watching, windows("before", 0, 20)) is None
    assert cause(watching, windows("after", 0, 2)) == "repeating"


@pytest.mark.parametrize("calls_a_tick", [3, 300])
@pytest.mark.parametrize("ticks_in_one", [1, 7])
def test_a_clock_is_no_repeat_though_one_input_is_called_before_the_other(calls_a_tick, ticks_in_one):
    rng, calls, watch, rules = np.random.default_rng(0), itertools.count(10**9), ReusedNoise(), monitor().rules

    def call(x):
        return {"at": next(calls) // calls_a_tick / ticks_in_one, "n": x + int(geometric(rng))}

    for _ in range(30):
        watch.add(Table(Outputs(*([call(x) for _ in range(300)] for x in (0, 1)))), rules)
        assert not watch.found


@pytest.mark.parametrize(
    "reply",
    [
        lambda n: {"at": 1.8e9 + next(ticks) / 7, "n": n},
        lambda n: {"took": clock.random(), "n": n},
        lambda n: json.dumps({"id": clock.bytes(16).hex(), "n": n}),
        lambda n: {"id": int(clock.integers(2**31)), "n": round(n, 2)},
    ],
)
def test_a_fixed_seed_is_named_beside_ids_and_times(reply):
    assert '["n"] repeats from call to call' in said(lambda x: reply(x + np.random.default_rng(1).laplace()))
