"""Batches for tests."""

import json

import numpy as np
from hypothesis import strategies as st

from dpwatch.config.claims import KINDS
from dpwatch.config.schema import monitor_config
from dpwatch.monitoring.monitor import Monitor


def line(x, x_prime, seq=0, **fields):
    batch = {"format": 1, "monitor": "m", "version": "1", "producer": "p", "seq": seq, "time": 1_797_724_800.0 + seq}
    return json.dumps(batch | fields | {"x": list(x), "x_prime": list(x_prime)}).encode()


def laplace_lines(scales, n=750, seed=0, first=0, **fields):
    """A batch for each scale, of Laplace noise on 0 and on 1. The version names the scale."""
    rng = np.random.default_rng(seed)
    return [
        line(*rng.laplace([[0], [1]], scale, (2, n)).tolist(), seq, **{"version": f"scale-{scale}", **fields})
        for seq, scale in enumerate(scales, first)
    ]


def jsonl(lines):
    return b"".join(each + b"\n" for each in lines)


def monitor(**keys):
    claim = {} if set(KINDS) & set(keys) else {"epsilon": 1}
    return Monitor("m", monitor_config("m", {**claim, "horizon": 100, **keys}).rules)


def timeless(text):
    """Verdicts without the time at which they were reached."""
    return [{key: value for key, value in each.items() if key != "time"} for each in records(text)]


def records(text):
    return [json.loads(each) for each in text.splitlines()]


_TAGGED = [{"$error": "E"}, {"$float": "nan"}, {"$float": "-inf"}, {"$bytes": "00ff"}]
OUTPUTS = st.recursive(
    st.one_of(
        st.floats(allow_nan=False, allow_infinity=False),
        st.integers(),
        st.sampled_from([None, True, False, 0, 1, 1.0, "1", 10**400, *_TAGGED]),
        st.text(max_size=3),
    ),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from("abc"), inner),
    max_leaves=8,
)
"""A Hypothesis strategy for anything that a batch may hold."""
