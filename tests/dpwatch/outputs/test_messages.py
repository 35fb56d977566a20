import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpwatch.errors import Rejected
from dpwatch.limits import MAX_MESSAGE_BYTES
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from tests.rigs.batches import line, monitor

GOOD = line([0.5, [1, {"$float": "nan"}]], [None, {"$bytes": "00"}])


def test_floats_and_large_integers_come_back_exactly():
    outputs = [5e-324, 0.1 + 0.2, -0.0, 2**53 + 1, -(10**60)]
    assert repr(parse(line(outputs, outputs)).x) == repr(outputs)


def test_the_bare_floats_that_python_writes_are_read_and_texts_are_left_alone():
    outputs = [float("nan"), [float("inf"), -float("inf")], 'a "NaN", \\', "[Infinity]"]
    assert parse(line(outputs, outputs)).x == [{"$float": "nan"}, [{"$float": "inf"}, {"$float": "-inf"}], *outputs[2:]]


def test_numbers_in_quotes_or_with_a_point_are_read_in_the_envelope():
    assert parse(line([1], [2], format="1", time="5", extra=1).replace(b'"seq": 0', b'"seq": 3.0')).seq == 3


@pytest.mark.parametrize(
    ("raw", "reason", "cause"),
    [
        (GOOD[:-9], "malformed", "truncated"),
        (b"[]", "malformed", "Expected `object`"),
        (line([1], [1, 2]), "malformed", "`x` has 1 outputs and `x_prime` 2"),
        (line([1], [1], format=2), "malformed", "format 2 is unknown"),
        (line([1], [1], seq=-1), "malformed", "`seq`"),
        (line([{"$float": "big"}], [1]), "malformed", "tag"),
        (line([json.loads("[" * 40 + "]" * 40)], [1]), "oversized", "nested deeper"),
        (line([7], [1]).replace(b"[7]", b"[" * 100_000 + b"]" * 100_000), "oversized", "nested deeper"),
        (line([["]]" * 40 + '\\"', json.loads("[" * 40 + "]" * 40)]], [1]), "oversized", "nested deeper"),
        (line([{"$float": "big"}], [1]).replace(b"$f", rb"\u0024\u0066"), "malformed", "tag"),
        (line([[0], [[0.25]] * 20_000], [1, 1]), "oversized", "send a summary"),
        (line([[1], [2]], [[3], {"a": "x" * 70_000}]), "oversized", "send a summary"),
        (line(["x" * 70_000], [1]), "oversized", "send a summary"),
        (b" " * (MAX_MESSAGE_BYTES + 1), "oversized", "over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_rejected_with_its_cause(raw, reason, cause):
    with pytest.raises(Rejected, match=cause) as caught:
        parse(raw)
    assert caught.value.reason == reason


@settings(max_examples=300)
@given(st.integers(0, len(GOOD)), st.integers(0, 4), st.binary(max_size=4) | st.sampled_from([b"1e999", b"\\ud800"]))
def test_a_damaged_message_is_rejected_or_judged(at, removed, inserted):
    watcher = monitor(samples=1)
    with contextlib.suppress(Rejected):
        batch = parse(GOOD[:at] + inserted + GOOD[at + removed :])
        watcher.observe(batch)
        assert watcher.state.windows == len(batch.x)


scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
tags = st.sampled_from(
    [{"$error": "E"}, {"$float": "nan"}, {"$float": "inf"}, {"$bytes": ""}, {"$bytes": "abc"}, 10**400]
)
outputs = st.recursive(
    scalars | tags, lambda inner: st.lists(inner) | st.dictionaries(st.text("ab0"), inner), max_leaves=6
)


@settings(max_examples=25)
@given(st.lists(st.tuples(outputs, outputs), min_size=1, max_size=4))
def test_any_outputs_are_judged_explained_and_stored(stretches):
    events = [{"at": 0, "at_most": 0}, {"of": "sum", "above": 1}, {"equals": [1]}, {"of": "length", "equals": 2}]
    watcher = monitor(samples=30, events=events, discover=True, float_bits=True)
    for seq, (x, x_prime) in enumerate(stretches):
        watcher.observe(parse(line([x] * 89 + [x_prime], [x_prime] * 90, seq)))
    assert Status.of(watcher).windows == 3 * len(stretches)
    assert codec.dump(codec.load(codec.dump(watcher.state))) == codec.dump(watcher.state)
