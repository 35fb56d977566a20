import contextlib
import getpass
import time

import numpy as np
import pytest

from dpwatch.config.config_file import load
from dpwatch.limits import MAX_INCIDENTS, MAX_REASON_CHARS
from dpwatch.monitoring.history import History, Point
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse, resolve_request
from dpwatch.stores import codec
from dpwatch.stores.sqlite import SqliteStore
from dpwatch.transports.embedded import hand_in
from tests.rigs.batches import laplace_lines, line, monitor
from tests.rigs.one_run import laplace, release


def fed(watcher, lines):
    for each in lines:
        watcher.observe(parse(each))
    return Status.of(Monitor("m", watcher.rules, codec.load(codec.dump(watcher.state))))


def days(*versions, first=0):
    """A release for each version. Those named "bad" leak."""
    rng = np.random.default_rng(first)
    jobs = [(day, name, laplace(3 if "bad" in name else 0.5)) for day, name in enumerate(versions, first)]
    return [release(job, rng, day=day, version=name).encode() for day, name, job in jobs]


def test_a_job_from_the_alarm_through_a_rollback_to_the_resolve():
    watcher, lines = monitor(canaries={}), days("v1", "bad", "bad", "v1")
    times = [parse(each).time for each in lines]
    status = fed(watcher, lines)
    [incident] = status.incidents
    assert (incident.first, incident.last, incident.first_time, incident.last_time) == (2, 3, *times[1:3])
    assert (incident.alarm, incident.resolved_at, status.running) == (status.alarm, None, "v1")
    assert [(each.window, each.rollback) for each in status.deploys] == [(1, False), (2, False), (4, True)]
    assert [point.time for point in status.points] == times

    request = resolve_request("m", time.time(), "ana", "rolled back")
    status = fed(watcher, [request])
    [closed] = status.incidents
    assert (closed.resolved_at, closed.resolved_by, closed.reason) == (parse(request).time, "ana", "rolled back")
    assert (closed.alarm.event, closed.alarm.version, closed.last) == (incident.alarm.event, "bad", 3)
    assert (status.alarm, status.blind, status.counted, status.warming) == (None, None, 0, True)
    assert status.verdict().problem

    status = fed(watcher, days("v1", first=4))
    assert (status.verdict().problem, status.verdict().windows, status.incidents) == (None, 1, (closed,))

    status = fed(watcher, days("bad", "bad fix", first=5))
    assert [(each.first, each.last) for each in status.incidents] == [(2, 3), (6, 7)]


def test_a_resolved_service_is_not_blind_unless_something_else_is_wrong():
    watcher = monitor()
    fed(watcher, [*laplace_lines([1, 1, 0.3, 0.3]), resolve_request("m", time.time())])
    statuses = [fed(watcher, [each]) for each in laplace_lines([1.5] * 3, first=4, seed=1)]
    assert [(each.blind, each.counted) for each in statuses] == [(None, 1), (None, 2), (None, 3)]
    assert (statuses[0].warming, statuses[-1].verdict().windows) == (True, 3)

    raising = line(*[[{"$error": "E"}] * 750] * 2, seq=9)
    assert fed(watcher, [resolve_request("m", time.time()), raising]).blind[0] == "raising"


def test_an_incident_keeps_the_claim_that_it_refuted():
    before = monitor()
    fed(before, laplace_lines([0.3] * 3))
    after = Monitor("m", monitor(epsilon=4).rules, before.state)
    assert fed(after, [resolve_request("m", time.time())]).incidents[0].alarm.claim == before.rules.claim


def test_the_record_is_bounded_and_stays_text():
    watcher = monitor(canaries={})
    for day in range(MAX_INCIDENTS + 2):
        status = fed(
            watcher, [*days("bad", first=day), resolve_request("m", time.time(), "a\x1b[2J" * 999, "why\n" * 9999)]
        )
    assert [each.first for each in status.incidents] == list(range(3, MAX_INCIDENTS + 3))
    said = status.incidents[-1].resolved_by + status.incidents[-1].reason
    assert said.isprintable()
    assert len(said) < 750


@pytest.mark.parametrize(
    ("windows", "deploys"),
    [
        ("a a ab b b ab a a", "a b ↩a"),
        ("a ab ab a a", "a b ↩a"),
        ("a b " * 30, "a b"),
        ("a a a a a a a b " * 9, "a b"),
        ("a b " * 9 + "a " * 9, "a b ↩a"),
        ("a b " + "a " * 30 + "b", "a b ↩a b"),
    ],
)
def test_a_rollback_is_told_from_versions_that_run_side_by_side(windows, deploys):
    history = History()
    for number, versions in enumerate(windows.split(), 1):
        history.add(Point(number, 0, 0), list(versions), 0, replicas=True)
    assert ["↩" * each.rollback + each.version for each in history.deploys] == deploys.split()


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ([], (getpass.getuser(), None)),
        (["--by", "Zoë", "--reason", "<b>rolled</b>\nback"], ("Zoë", "<b>rolled</b> back")),
    ],
)
def test_the_command_stores_who_and_why(flags, kept, write, dpwatch):
    path = write("m.toml", "[monitors.m]\nepsilon = 1\n")
    config = load(path).monitors["m"]
    with contextlib.closing(SqliteStore(path.with_suffix(".state.db"), create=True)) as store:
        hand_in(store, config, laplace_lines([0.3] * 3))
    if flags:
        assert "the limit is 500" in dpwatch("resolve", path, "m", "--reason", "x" * (MAX_REASON_CHARS + 1)).stderr
    assert dpwatch("resolve", path, "m", *flags).returncode == 0
    with contextlib.closing(SqliteStore(path.with_suffix(".state.db"), create=False)) as store:
        [incident] = store.load(config).state.incidents
    assert (incident.resolved_by, incident.reason) == kept
