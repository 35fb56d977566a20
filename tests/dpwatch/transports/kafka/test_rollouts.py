"""Consumers with different configs in one group."""

import itertools
import signal

import pytest

from dpwatch.config.config_file import load
from dpwatch.transports.kafka.rollout import Rollout
from dpwatch.transports.kafka.snapshots import Handover, Snapshots
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import read_all
from tests.rigs.consumers import CONFIG, accused, by_monitor, one_on_each_partition, windows
from tests.rigs.processes import get, until

CHANGED, SAME, ADDED = (one_on_each_partition(prefix) for prefix in ("changed", "same", "added"))


def config(epsilon, added):
    claims = dict.fromkeys(CHANGED, epsilon) | dict.fromkeys(SAME + added, 1)
    return "".join(f"[monitors.{name}]\nepsilon = {claim}\nsamples = 50\n" for name, claim in claims.items())


OLD, NEW = config(1, []), config(2, ADDED)


@pytest.fixture
def round_of(send):
    """Sends a window to each of some monitors."""
    seqs = itertools.count()

    def round_of(names):
        seq = next(seqs)
        for name in names:
            send(laplace_lines([2], n=50, seed=seq, first=seq, monitor=name), key=name)

    return round_of


def sharing(*consumers):
    """Wait until each has some of the partitions, and has committed all that is on them."""

    def shared():
        lags = [each.samples("dpwatch_consumer_lag_messages") for each in consumers]
        return all(lags) and [lag.value for each in lags for lag in each] == [0] * 3

    until(shared)


def test_a_rollout_changes_a_monitor_once_and_loses_nothing(consume, round_of, broker, topic):
    old = consume(OLD, name="old.toml").ready()
    round_of(CHANGED + SAME)
    windows(old, 6)
    # The new consumer's partitions go back to the old one, and the added monitors' batches reach both.
    for _ in range(2):
        new = consume(NEW, name="new.toml").ready()
        sharing(old, new)
        round_of(CHANGED + SAME + ADDED)
        moved = by_monitor(new, "dpwatch_epsilon").keys() & CHANGED
        new.end()
        sharing(old)
        assert moved
        assert not moved & by_monitor(old, "dpwatch_epsilon").keys()
        round_of(CHANGED + SAME + ADDED)
        until(lambda: sum(by_monitor(old, "dpwatch_windows_total")[name] for name in SAME) in (9, 15))
        assert old.total("dpwatch_waiting_monitors") >= len(moved)
    new = consume(NEW, name="new.toml").ready()
    old.end()

    windows(new, 6 * 5 + 3 * 4)
    assert by_monitor(new, "dpwatch_epsilon") == dict.fromkeys(CHANGED, 2) | dict.fromkeys(SAME + ADDED, 1)
    restarts = by_monitor(new, "dpwatch_evidence_restarts_total")
    assert restarts == dict.fromkeys(CHANGED, 1) | dict.fromkeys(SAME + ADDED, 0)
    assert new.total("dpwatch_repeated_batches_total") == 0
    assert not read_all(broker, topic.replace(".samples", ".dead-letters"))


def test_a_rollback_takes_effect_once_every_consumer_has_it(consume, round_of, broker, topic):
    consume(OLD).ready().end()
    new = consume(NEW, name="new.toml").ready()
    back = consume(OLD, "--settle", 2).ready()
    sharing(new, back)
    round_of(CHANGED + SAME + ADDED)
    until(lambda: new.total("dpwatch_windows_total") and back.total("dpwatch_windows_total"))
    sharing(new, back)
    assert not by_monitor(back, "dpwatch_epsilon").keys() & CHANGED
    unjudged = set(ADDED) - by_monitor(new, "dpwatch_windows_total").keys()
    new.end()

    windows(back, 6)
    assert set(by_monitor(back, "dpwatch_epsilon").values()) == {1}
    assert by_monitor(back, "dpwatch_evidence_restarts_total") == dict.fromkeys(CHANGED, 2) | dict.fromkeys(SAME, 0)
    # What was held for the config that has gone is not left unaccounted for.
    until(lambda: back.total("dpwatch_rejected_batches_total", reason="unknown_monitor") == len(unjudged))
    assert {each.key.decode() for each in read_all(broker, topic.replace(".samples", ".dead-letters"))} == unjudged


def test_sighup_reloads_and_keeps_the_old_config_if_the_new_one_is_bad(consume, send, write):
    consumer = consume().ready()
    send(laplace_lines([0.3] * 3))
    windows(consumer, 3)

    write("monitors.toml", CONFIG + "epsilno = 2\n")
    consumer.popen.send_signal(signal.SIGHUP)
    until(lambda: consumer.total("dpwatch_config_reload_failed"), 30)
    assert "the old one stays in force" in consumer.log
    assert get(f"{consumer.url}/readyz")[0] == 200
    send(laplace_lines([1], first=3))
    windows(consumer, 4)

    write("monitors.toml", CONFIG + "[monitors.added]\nepsilon = 2\n")
    consumer.popen.send_signal(signal.SIGHUP)
    until(lambda: by_monitor(consumer, "dpwatch_epsilon") == {"m": 1, "added": 2})
    assert accused(consumer) == "scale-0.3"
    assert consumer.total("dpwatch_config_reload_failed") == consumer.total("dpwatch_evidence_restarts_total") == 0


def test_a_consumer_restarted_in_a_rollout_learns_of_it_from_its_partition(write):
    rollout = Rollout(load(write("old.toml", OLD)), settle_seconds=1000)
    rollout.see([rollout.client_id], unbroken=False)
    assert not rollout.under_way
    assert rollout.take_over(Handover(configs=[rollout.digest], under_way=True)) == [rollout.digest]
    assert rollout.under_way


def test_a_config_that_was_alive_when_a_newer_one_took_over_is_behind_it(write):
    middle, newest = (Rollout(load(write("m.toml", config(epsilon, []))), 1000) for epsilon in (2, 3))
    newest.see([middle.client_id, newest.client_id], unbroken=False)
    assert middle.take_over(Handover(configs=newest.take_over(Handover(configs=["oldest"])))) is None


def test_the_stored_form_of_a_handover():
    snapshots, value = Snapshots("the topic"), b'\0\0\0\1{"configs":["a","b"],"under_way":true,"unread":{"m":7}}'
    assert snapshots.handover() == Handover()
    snapshots.add(b"handover/0/", value)
    assert snapshots.handover() == Handover(configs=["a", "b"], under_way=True, unread={"m": 7})
    assert list(snapshots.handover().records(0)) == [(value, b"handover/0/", None, 0)]
