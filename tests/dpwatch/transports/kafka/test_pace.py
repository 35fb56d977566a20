"""Commits on a broker that takes only so many bytes a second."""

import pytest

from dpwatch.transports.kafka.pace import Pace
from tests.rigs.batches import laplace_lines, line
from tests.rigs.brokers import create_topic, read_all, set_quota
from tests.rigs.consumers import accused, windows
from tests.rigs.processes import until


def failures_before_the_end(messages, size, rate, pace):
    failures = 0
    while messages:
        count = min(messages, -(-pace.size // size))
        if (seconds := count * size / rate) > pace.limit:
            pace.failed(count * size, 1.5 * pace.limit)
            failures += 1
            assert pace.stuck
            assert failures < 10
        else:
            pace.succeeded(count * size, seconds)
            messages -= count
    return failures


@pytest.mark.parametrize(("size", "rate", "most"), [(30_000, 300_000, 2), (30_000, 5_000, 4), (900_000, 20_000, 7)])
def test_a_backlog_gets_through_after_a_few_failures_however_fast_the_broker_was(size, rate, most):
    pace = Pace()
    assert failures_before_the_end(100_000, size, 1e9, pace) == 0
    assert 0 < failures_before_the_end(3000, size, rate, pace) <= most
    assert failures_before_the_end(100_000, size, 1e9, pace) == 0
    assert vars(pace) | {"stuck": False} == vars(Pace()) | {"size": 64 * 1024 * 1024}


def test_a_commit_that_is_refused_at_once_changes_nothing():
    pace = Pace()
    pace.failed(1000, 0.1)
    assert vars(pace) == vars(Pace())


def test_a_leak_behind_a_backlog_alarms_under_a_quota(consume, send, broker, topic):
    """The backlog is all dead letters. It fits one fetch, and takes longer to write than a transaction may last."""
    create_topic(broker, topic)
    send([line(["x" * 100_000], [0], seq, monitor="unknown") for seq in range(35)] + laplace_lines([0.3] * 3))
    set_quota(broker, "dpwatch", producer_byte_rate=100_000)
    try:
        consumer = consume()
        until(lambda: consumer.total("dpwatch_alarm"), 240)
    finally:
        set_quota(broker, "dpwatch", producer_byte_rate=None)
    windows(consumer.ready(), 3)
    assert accused(consumer) == "scale-0.3"
    assert len(read_all(broker, topic.replace(".samples", ".dead-letters"))) == 35
