import json
import uuid

import numpy as np
import pytest

from dpwatch.outputs.blind_spots import unread
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.sampler import Pair, Sampler


def table_of(mechanism, n):
    rng = np.random.default_rng(0)
    return Table(Outputs(*Sampler(lambda x: mechanism(x, rng), Pair("p", 0, 1)).draw(n)))


def token(rng):
    return str(uuid.UUID(bytes=rng.bytes(16)))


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
