import itertools
import json
import uuid

import numpy as np
import pytest

import dpwatch
from dpwatch.outputs.blind_spots import repeated_noise, unread
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.sampler import Pair, Sampler

ticks = itertools.count()


def table_of(mechanism, n):
    rng = np.random.default_rng(0)
    return Table(Outputs(*Sampler(lambda x: mechanism(x, rng), Pair("p", 0, 1)).draw(n)))


def token(rng):
    return str(uuid.UUID(bytes=rng.bytes(16)))


def seeded(x):
    return x + np.random.default_rng(1).laplace()


@pytest.mark.parametrize(
    ("mechanism", "cause"),
    [
        (lambda x, rng: {"status": "ok", "answer": token(rng)}, 'output["answer"] never repeats'),
        (lambda x, rng: {"n": rng.normal(), "model": rng.bytes(300).hex()}, 'output["model"] never repeats'),
        (lambda x, rng: rng.bytes(40), "the output never repeats"),
        (lambda x, rng: rng.bytes(33_000).hex(), "long text"),
        (lambda x, rng: {"digest": token(rng), "length": 9, "head": [rng.normal()]}, "older probe"),
        (lambda x, rng: {"id": token(rng), "n": rng.normal()}, None),
        (lambda x, rng: {"id": token(rng), "top": str(rng.choice(["a", "b"]))}, None),
        (lambda x, rng: f"the sum is {rng.normal()}", None),
        (lambda x, rng: f"{rng.normal()}", None),
        (lambda x, rng: json.dumps({"n": rng.normal()}).encode(), None),
        (lambda x, rng: f"{rng.integers(2**40):040b}", None),
        (lambda x, rng: f"word {rng.choice(list('abcde'))}", None),
        (lambda x, rng: rng.normal(size=5000), None),
    ],
)
def test_says_what_could_not_be_read(mechanism, cause):
    causes = unread(table_of(mechanism, 20))
    assert [cause in each for each in causes] == ([True] if cause else [])


@pytest.mark.parametrize(
    ("mechanism", "subject"),
    [
        (lambda x, rng: seeded(x), "the output repeats"),
        (lambda x, rng: {"at": 1.8e9 + next(ticks) / 7, "id": token(rng), "n": seeded(x)}, 'output["n"] repeats'),
        (lambda x, rng: {"took": rng.random(), "n": seeded(x)}, 'output["n"] repeats'),
        (lambda x, rng: {"id": next(ticks), "n": 40 + x}, 'output["n"] repeats'),
        (lambda x, rng: json.dumps({"id": token(rng), "n": seeded(x)}), 'output["n"] repeats'),
        (lambda x, rng: ["north", "south"][x], "the output repeats"),
        (lambda x, rng: x + rng.laplace(0, 0.01), None),
        (lambda x, rng: {"rows": 40 + x, "sum": rng.laplace()}, "no noise in that part"),
        (lambda x, rng: {"id": int(rng.integers(2**31)), "n": round(seeded(x), 2)}, "a fixed seed"),
        (lambda x, rng: (x + int(rng.integers(3))) / 7, None),
    ],
)
def test_says_when_a_conviction_looks_like_a_seed_or_a_cache(mechanism, subject):
    for n in (7, 200):
        note = repeated_noise(table_of(mechanism, n))
        assert subject in note if subject else note is None


def test_fresh_noise_is_not_blamed_in_an_early_conviction():
    rng = np.random.default_rng(0)
    for seed in range(30):
        result = dpwatch.audit(lambda x: x + rng.laplace(0, 0.3), x=0, x_prime=1, epsilon=1, seed=seed)
        assert result.alarm
        assert "repeats" not in result.text
