"""A mechanism that has stopped answering has no verdict. One that seldom answers has."""

import datetime
import itertools
import json
import uuid

import numpy as np
import pytest

import dpwatch
from dpwatch.discovery.answers import Answers
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from dpwatch.outputs.windows import Outputs
from dpwatch.stores import codec
from dpwatch_probe.calling.sampler import Pair, Sampler
from tests.rigs.batches import line, monitor

IDS = {
    "a counter": lambda call, rng: call,
    "a numbered text": lambda call, rng: f"req-{call}",
    "a random number": lambda call, rng: int(rng.integers(2**31)),
    "a token": lambda call, rng: str(uuid.UUID(bytes=rng.bytes(16))),
    "a short token": lambda call, rng: rng.bytes(8).hex(),
    "a clock": lambda call, rng: 1.8e9 + call / 7,
    "a coarse clock": lambda call, rng: 1_800_000_000 + call // 40,
    "a date": lambda call, rng: (datetime.datetime(2030, 1, 1) + datetime.timedelta(seconds=call / 7)).isoformat(),
}
ENDS = {
    "a refusal": (lambda n: {"count": n}, lambda: {"status": "no budget left"}),
    "nothing": (lambda n: n, lambda: None),
    "zero": (lambda n: n, lambda: 0.0),
    "an exception": (lambda n: [n, 1], lambda: 1 / 0),
    "an error page": (lambda n: json.dumps({"count": n}), lambda: "<h1>503</h1>"),
    "a sentence": (lambda n: f"The count is {n:.3f}.", lambda: "Try again in 60 seconds."),
    "after hidden counts": (lambda n: None, lambda: "refused"),
}


def stopping(answers, answer, constant):
    rng, calls = np.random.default_rng(0), itertools.count()
    return lambda x: answer(x + rng.laplace(0, 1.2)) if next(calls) < answers else constant()


def stops(mechanism, windows=(7, 100, 1000, 1000, 2000)):
    """After each window."""
    answers, sampler = Answers(), Sampler(mechanism, Pair("p", 0, 1))
    return [answers.add(Outputs(*sampler.draw(n))) or answers.stopped for n in windows]


@pytest.mark.parametrize("answers", [1, 50, 5000])
@pytest.mark.parametrize("end", ENDS)
def test_a_constant_after_answers_is_noticed(end, answers):
    assert stops(stopping(answers, *ENDS[end]))[-1]


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("wrap", [dict, json.dumps])
def test_ids_and_times_are_no_answers(kind, wrap):
    rng, calls = np.random.default_rng(1), itertools.count()

    def reply(count):
        return wrap({"id": IDS[kind](next(calls), rng), "count": count})

    assert stops(stopping(1, reply, lambda: reply(None)))[-1]
    assert stops(stopping(500, reply, lambda: reply(0.25)))[-1]
    assert not any(stops(lambda x: reply(0)))
    assert not any(stops(lambda x: reply(5 * (rng.random() < 0.002))))
    assert not any(stops(stopping(1, lambda n: 1 / 0, lambda: reply(rng.laplace()))))


@pytest.mark.parametrize("rate", [0.5, 0.03, 1e-3, 1e-4])
def test_rare_answers_in_any_order_are_not_taken_for_it(rate):
    rng, blamed = np.random.default_rng(0), 0
    for _ in range(300):
        answers = Answers()
        windows = (Outputs(*(rng.random((2, n)) < rate).tolist()) for n in (7, 50, 500, 500, 2000))
        blamed += any(answers.add(window) or answers.stopped for window in windows)
    assert blamed <= 3


def audit(mechanism):
    return dpwatch.audit(mechanism, x=0, x_prime=1, epsilon=1, max_calls=20_000, seed=0)


@pytest.mark.parametrize("answers", [1, 50, 5000])
def test_an_audit_gives_no_verdict(answers):
    with pytest.raises(dpwatch.DpwatchError, match="stopped answering"):
        audit(stopping(answers, *ENDS["a refusal"]))


def test_a_conviction_stands():
    calls = itertools.count()
    assert audit(lambda x: x if next(calls) < 300 else None).alarm


def test_a_count_that_is_nearly_always_hidden_passes():
    rng = np.random.default_rng(0)
    assert not audit(lambda x: n if (n := x + rng.laplace()) > 6 else None).alarm


def test_a_monitor_is_blind_until_it_answers_again():
    watching, rng, causes = monitor(), np.random.default_rng(0), []
    for seq, answering in enumerate([True] * 10 + [False] * 3 + [True]):
        sides = [(x + rng.laplace(0, 1.2, 750)).tolist() if answering else [None] * 750 for x in (0, 1)]
        watching.observe(parse(line(*sides, seq)))
        watching.state = codec.load(codec.dump(watching.state))
        causes.append((Status.of(watching).blind or [None])[0])
    assert causes[9:] == [None, "stopped", "stopped", "stopped", None]
