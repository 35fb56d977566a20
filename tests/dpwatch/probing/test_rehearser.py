"""Rehearsals in `run` and `produce`, with the monitor that takes them."""

import json
import time

import pytest

from dpwatch.config.config_file import load
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from dpwatch.probing.rehearser import Latest, Rehearser
from dpwatch.probing.workers import Workers
from dpwatch.stores import codec
from tests.rigs import nightly
from tests.rigs.processes import until


class Watched:
    """A sink that is a monitor, whose state is stored after each message."""

    def __init__(self, folder, more=""):
        nightly.deploy(folder)
        self.folder, self.sent = folder, []
        self.config = load(nightly.configure(folder, f"{nightly.PROGRAM}\n{more}")).monitors["census"]
        self.monitor = Monitor("census", self.config.rules)

    def start(self, paced=False):
        return Rehearser(self.config, self.folder, self, paced=paced)

    def send(self, name, messages):
        self.sent += messages
        self.monitor.observe(parse(*messages))
        self.monitor.state = codec.load(codec.dump(self.monitor.state))
        self.status = Status.of(self.monitor)


@pytest.mark.parametrize("more", ["", 'version = "pinned"'])
def test_an_edited_job_is_learned_again_and_convicted(tmp_path, more):
    watched = Watched(tmp_path, more)
    rehearser = watched.start()
    for _ in range(3):
        rehearser.round()
    assert (rehearser.calls, watched.status.windows, watched.status.alarm, watched.status.blind) == (8, 3, None, None)
    [before] = watched.status.versions
    nightly.deploy(tmp_path, noise=0.2)
    for _ in range(3):
        rehearser.round()
    assert (rehearser.calls, watched.status.alarm.version == before) == (16, bool(more))


@pytest.mark.parametrize(("kept", "cause"), [("False", "no_canaries"), ("sys.exit('a secret')", "raising")])
def test_a_job_that_fails_or_drops_the_canaries_is_blind_until_it_is_mended(tmp_path, caplog, kept, cause):
    watched = Watched(tmp_path)
    nightly.deploy(tmp_path, kept=kept)
    rehearser = watched.start()
    rehearser.round()
    assert (watched.status.blind[0], watched.status.windows) == (cause, 0)
    assert "a secret" not in f"{watched.sent} {caplog.text}"
    nightly.deploy(tmp_path)
    rehearser.round()
    assert (watched.status.failure, watched.status.windows) == (None, 1)


def test_a_judged_run_that_fails_is_paid_for(tmp_path):
    """Else a sound job that fails on the runs that the bets would lose could be convicted."""
    watched = Watched(tmp_path)
    nightly.deploy(tmp_path, kept=f"not __import__('os').path.exists({str(tmp_path / 'down')!r}) or 1 / 0")
    rehearser = watched.start()
    rehearser.round()
    accounts = set(watched.monitor.state.releases.ledger.accounts)
    (tmp_path / "down").touch()
    rehearser.round()
    assert (watched.status.blind[0], watched.status.windows) == ("raising", 2)
    [guess] = watched.monitor.state.tallies
    assert (set(watched.monitor.state.releases.ledger.accounts), guess.mistakes > 60) == (accounts, True)
    (tmp_path / "down").unlink()
    rehearser.round()
    assert (rehearser.calls, watched.status.failure, watched.status.windows) == (8, None, 3)


def test_a_restart_neither_rehearses_nor_deposits_early(tmp_path):
    watched = Watched(tmp_path, "interval = 31_000_000")
    for _ in range(2):  # as `produce` does, which has no state to ask
        watched.start(paced=True).round()
    assert (watched.status.windows, watched.status.repeated) == (1, 1)
    for kept, failure in (("False", True), ("True", False)):  # a bad deploy, and its rollback
        nightly.deploy(tmp_path, kept=kept)
        watched.start(paced=True).round()
        assert (watched.status.windows, bool(watched.status.failure)) == (1, failure)
    latest = Latest(time.time() - 1_000_000, watched.status.versions[0])
    assert watched.start(paced=True).pause_after(latest) == pytest.approx(30_000_000)
    nightly.deploy(tmp_path, noise=2)
    assert watched.start(paced=True).pause_after(latest) == 0


def test_a_function_is_rehearsed_in_a_worker(tmp_path):
    nightly.deploy(tmp_path)
    config, sampled = load(nightly.configure(tmp_path, 'mechanism = "counts:counts"')), []
    with Workers(config, rounds=2) as probes:
        until(lambda: sampled.extend(probes.take(0.1)) or not probes.unfinished)
    assert [json.loads(*each.messages)["planted"] for each in sampled] == [200, 200]
    assert probes.statuses["census"].calls == 7


def test_a_function_that_ends_its_process_makes_the_monitor_blind(tmp_path):
    nightly.deploy(tmp_path, kept="__import__('os')._exit(3)")
    with Workers(load(nightly.configure(tmp_path, 'mechanism = "counts:counts"'))) as probes:
        [message] = until(lambda: probes.take(0.1))[0].messages
    assert parse(message).failure == ("raising", "the job ended its process with code 3")
