import itertools
import math
import operator
import tomllib

import pytest

from dpwatch.outputs.events import Event, EventCounter
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from tests.rigs.batches import monitor

NAN, ERROR = {"$float": "nan"}, {"$error": "KeyError"}
OUTPUTS = [-1, 1, 1.0, "1", True, 2.5, {"$float": "inf"}, NAN, None, ERROR, [1, 0], [1.0, 0.0], [3], {"k": 4}]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{ at_most = 1 }", [-1, 1, 1.0, "1"]),
        ("{ above = 1 }", [2.5, {"$float": "inf"}]),
        ('{ at_least = "1", below = 2.5 }', [1, 1.0, "1"]),
        ("{ above = -1, at_most = 1, outside = true }", [-1, 2.5, {"$float": "inf"}]),
        ("{ equals = 1.0 }", [1, 1.0, "1"]),
        ("{ equals = true }", [True]),
        ("{ equals = nan }", [NAN]),
        ("{ equals = [1, 0] }", [[1, 0], [1.0, 0.0]]),
        ("{ one_of = [-1, [3]] }", [-1, [3]]),
        ("{ raises = true }", [ERROR]),
        ('{ raises = "ValueError" }', []),
        ("{ at = -1, at_least = 3 }", [[3]]),
        ('{ at = "k", equals = 4 }', [{"k": 4}]),
        ('{ of = "length", equals = 2 }', [[1, 0], [1.0, 0.0]]),
        ('{ of = "type", equals = "null" }', [None]),
        ('{ of = "sum", at_least = 3 }', [[3], {"k": 4}]),
    ],
)
def test_an_event_picks_its_outputs_and_writes_itself_back(text, expected):
    def event(text):
        return monitor(**tomllib.loads(f"events = [{text}]")).rules.events[0]

    def hit(output):
        table = Table(Outputs([output], [output]))
        return table.count(event(text).hits(table))[0]

    assert repr(list(filter(hit, OUTPUTS))) == repr(expected)
    assert event(event(text).toml()) == event(text)


@pytest.mark.parametrize("others", [[], [2], [2**70], [True, None, "1", NAN, {"$float": "inf"}]], ids=ascii)
def test_events_that_are_counted_together_keep_their_open_and_closed_ends(others):
    tests = {"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le}
    bounds = list(itertools.product(tests, (-math.inf, 0.0, 1.0, math.inf)))
    events = [dict(both) for both in itertools.product(bounds, repeat=2)]
    outputs = [-0.0, *(step / 8 for step in range(-20, 21)), *others, 5e-324, 1.0]
    numbers = [math.inf if each == {"$float": "inf"} else float(each) for each in outputs if is_number(each)]
    expected = [sum(all(tests[key](each, event[key]) for key in event) for each in numbers) for event in events]
    counter = EventCounter([Event(**event) for event in events])
    assert counter.hits(Table(Outputs(outputs, outputs[::-1]))).tolist() == [expected, expected]


def is_number(output):
    return type(output) in (int, float) or output in ("1", {"$float": "inf"})
