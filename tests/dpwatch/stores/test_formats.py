"""What each format stored opens whole, and monitoring goes on from it."""

import contextlib
import gzip
import json

import pytest

from dpwatch.config.config_file import load
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from dpwatch.stores.restore import restore
from dpwatch.stores.sqlite import SqliteStore
from dpwatch.transports.kafka.snapshots import Snapshots
from tests.rigs.batches import records
from tests.rigs.processes import ROOT

FOLDER = ROOT / "tests/data/format-1"
CONFIGS = load(FOLDER / "monitors.toml").monitors


def unzipped(name, folder=FOLDER):
    return gzip.decompress((folder / f"{name}.gz").read_bytes())


def from_sqlite(write):
    with contextlib.closing(SqliteStore(write("state.db", unzipped("state.sqlite")), create=False)) as store:
        assert store.claim()
        [(_, name, request)] = store.inbox(CONFIGS)
        assert (name, parse(request).resolve) == ("paper", True)
        return {name: store.load(config) for name, config in CONFIGS.items()}


def from_the_state_topic(write):
    snapshots = Snapshots("the topic")
    for key, value in json.loads(unzipped("state-topic.json")):
        snapshots.add(key.encode(), bytes.fromhex(value))
    assert snapshots.checkpoint().next_offset == 26
    return {name: restore(config, snapshots.state(name), "the topic") for name, config in CONFIGS.items()}


@pytest.mark.parametrize("source", [from_sqlite, from_the_state_topic])
def test_state(source, write):
    monitors = source(write)
    assert not any(monitor.rules_changed for monitor in monitors.values())
    shown = [(s.windows, s.pending, s.evidence, s.epsilon_lower) for s in map(Status.of, monitors.values())]
    stored = [(9, 20, 5.50567, 2.29740), (8, 20, 0.09885, 0.62), (4, 10, 0.12489, 0.64)]
    assert shown == [pytest.approx(row, abs=1e-5) for row in stored]
    alarm = monitors["alarmed"].state.alarm
    assert (alarm.version, alarm.window, alarm.event) == ("2", 6, "the output is at most 0.39")
    [incident] = monitors["alarmed"].state.incidents
    assert (incident.alarm, incident.last, incident.resolved_at) == (alarm, 9, None)
    assert 1 < incident.first <= 6
    assert incident.first_time <= alarm.time <= incident.last_time

    for line in unzipped("later.jsonl").splitlines():
        monitors["größe"].observe(parse(line))
    later = monitors["größe"].state
    assert (later.repeated, later.windows, later.alarm.version) == (3, 16, "3")


def test_config_and_batches(dpwatch):
    done = dpwatch("replay", FOLDER / "monitors.toml", FOLDER / "batches.jsonl.gz", "--json")
    verdicts = {each["monitor"]: (each["windows"], each["version"]) for each in records(done.stdout)}
    assert verdicts == {"alarmed": (9, "2"), "paper": (8, None), "größe": (4, None)}


def test_format_2(write):
    folder = FOLDER.with_name("format-2")
    with contextlib.closing(SqliteStore(write("state.db", unzipped("state.sqlite", folder)), create=False)) as store:
        monitors = {name: store.load(config) for name, config in load(folder / "monitors.toml").monitors.items()}
    assert [(each.rules_changed, each.state.windows) for each in monitors.values()] == [(False, 6)] * 4
    state = monitors["alarmed"].state
    assert (state.evidence, state.lower_bound) == pytest.approx((1.22553, 0.55601), abs=1e-5)
    assert (state.alarm.version, state.alarm.window, state.alarm.event) == ("2", 6, "the output is at most 0.37")

    for line in unzipped("later.jsonl", folder).splitlines():
        monitors["table"].observe(parse(line))
    later = monitors["table"].state
    assert (later.repeated, later.windows, later.alarm.version) == (1, 10, "2")
    assert "Oslo" in later.alarm.event


def test_format_3(write, dpwatch):
    folder = FOLDER.with_name("format-3")
    with contextlib.closing(SqliteStore(write("state.db", unzipped("state.sqlite", folder)), create=False)) as store:
        monitors = {name: store.load(config) for name, config in load(folder / "monitors.toml").monitors.items()}
    stored = [(each.rules_changed, each.state.windows, each.state.lower_bound) for each in monitors.values()]
    assert stored[:3] == [(False, 6, 4.0), (False, 6, pytest.approx(0.58)), (False, 3, pytest.approx(0.88))]
    assert monitors["shared"].state.alarm.event == "output[1] − output[0] is 0"

    for line in unzipped("later.jsonl", folder).splitlines():
        monitors[json.loads(line)["monitor"]].observe(parse(line))
    job, vector = monitors["job"].state, monitors["vector"].state
    assert (job.repeated, job.windows, job.alarm.version, vector.alarm.version) == (1, 5, "v2", "2")

    key, release = (write(name, unzipped(name, folder)) for name in ("views.key", "views.csv"))
    done = dpwatch("score", folder / "monitors.toml", release, "--key", key, "--state", "state.db")
    assert done.returncode == 1, done.stderr


@pytest.mark.parametrize("number", [1, 2, 3])
def test_what_was_won_on_learned_features_is_kept_as_cash(number, write):
    folder = FOLDER.with_name(f"format-{number}")
    with contextlib.closing(SqliteStore(write("state.db", unzipped("state.sqlite", folder)), create=False)) as store:
        states = [store.load(config).state for config in load(folder / "monitors.toml").monitors.values()]
    held = [each for state in states for pair in state.pairs.values() for each in pair.evidence.all]
    assert any(each.cash for each in held)
    for each in held:
        assert each.cash + sum(own.wealth.sum() for own in each.accounts.values()) == pytest.approx(each.wealth)
