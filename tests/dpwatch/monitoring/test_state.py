import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpwatch.errors import DpwatchError
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from tests.rigs.batches import laplace_lines, monitor


@pytest.fixture(scope="module")
def stored():
    watcher = monitor(samples=50)
    for each in laplace_lines([0.3] * 5, n=60):
        watcher.observe(parse(each))
    return codec.dump(watcher.state)


@settings(max_examples=200)
@given(st.data())
def test_damage_is_always_noticed(stored, data):
    at, flip = data.draw(st.integers(0, len(stored) - 1)), data.draw(st.integers(1, 255))
    for damaged in (stored[:at], stored[:at] + bytes([stored[at] ^ flip]) + stored[at + 1 :]):
        with pytest.raises(DpwatchError):
            codec.load(damaged)


def test_a_later_format_asks_for_an_upgrade(stored):
    with pytest.raises(DpwatchError, match=r"format 5.*upgrade"):
        codec.load(stored.replace(b"dpwatch\x04", b"dpwatch\x05", 1))
