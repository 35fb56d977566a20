"""Three brokers and a few consumers under random faults and rollouts. Every final state must equal a replay's.

The first consumer is the first release, from this repository's history, and the others join it.
"""

import argparse
import collections
import itertools
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from dpwatch.config.config_file import load
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from dpwatch.stores.restore import restore
from dpwatch.transports.kafka.requests import stored_monitors
from dpwatch.transports.kafka.snapshots import Snapshots
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe import KafkaSink
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import LocalBroker, read_all
from tests.rigs.processes import ROOT, Processes, until

FIRST_RELEASE = "5cb607a"
STEADY, CHANGING = [f"steady{n}" for n in range(8)], [f"changing{n}" for n in range(4)]
SESSION_SECONDS, SETTLE_SECONDS = 4, 20
FORMAT_1 = b"dpwatch\x01"


class Fleet:
    """The consumers, each with a config file of its own, and a supervisor that restarts those that end."""

    def __init__(self, folder, cluster, processes, chance):
        self.folder, self.cluster, self.processes, self.chance = folder, cluster, processes, chance
        self.deployed, self.added = [self._config(1, [])], []
        """Every config rolled out, in order; and the monitors that have been added and are being probed."""
        self.consumers, self.has, self.timers = {}, {}, []
        self.released, self._slots, self._reversible = 0, itertools.count(), False
        (folder / "released").mkdir()
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "stream", "producers"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder / "released", check=True)

    def _config(self, epsilon, added):
        claims = dict.fromkeys(STEADY + added, 1) | dict.fromkeys(CHANGING, epsilon)
        monitors = "".join(f"[monitors.{name}]\nepsilon = {claim}\n" for name, claim in claims.items())
        path = self.folder / f"config-{epsilon}.toml"
        path.write_text(f"[defaults]\nsamples = 100\nevents = [{{ at_most = 0 }}]\ndiscover = true\n{monitors}")
        return load(path)

    def _give(self, slot):
        self.has[slot] = self.deployed[-1]
        (self.folder / f"consumer-{slot}.toml").write_text(self.deployed[-1].path.read_text())

    def _start(self, slot):
        flags = ["--bootstrap", self.cluster.address, "--partitions", 6, "--session-timeout", SESSION_SECONDS]
        env = {"PYTHONPATH": f"{self.folder}/released/stream:{self.folder}/released/producers"}
        more, env = ([], env) if slot == self.released else (["--settle", SETTLE_SECONDS], None)
        self.consumers[slot] = self.processes.dpwatch("consume", f"consumer-{slot}.toml", *flags, *more, env=env)
        return self.consumers[slot]

    def _any(self):
        return self.chance.choice(list(self.consumers))

    def _later(self, seconds, action):
        self.timers.append((time.monotonic() + seconds, action))

    def _end(self, slot, number):
        consumer = self.consumers.pop(slot)
        consumer.popen.send_signal(signal.SIGCONT)
        consumer.end(number)

    def supervise(self, seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            time.sleep(0.2)
            for timer in [timer for timer in self.timers if timer[0] < time.monotonic()]:
                self.timers.remove(timer)
                timer[1]()
            for slot, consumer in self.consumers.items():
                if consumer.popen.poll() is not None:
                    cause = consumer.log.splitlines()[-1:]
                    assert slot == self.released, f"a consumer ended by itself: {cause}"
                    print(f"the first release ended, and is restarted: {cause}", flush=True)
                    self._start(slot)

    def join(self):
        slot = next(self._slots)
        self._give(slot)
        return self._start(slot)

    def upgrade(self):
        slot, self.released = self.released, None
        if slot in self.consumers:
            self._end(slot, signal.SIGTERM)
            self._start(slot)

    def kill(self):
        slot = self._any()
        self._end(slot, signal.SIGKILL)
        return self._start(slot)

    def pause(self):
        popen = self.consumers[self._any()].popen
        popen.send_signal(signal.SIGSTOP)
        self._later(self.chance.uniform(1, 2 * SESSION_SECONDS), lambda: popen.send_signal(signal.SIGCONT))
        return True

    def rebalance(self):
        stale = self.stale()
        if len(self.consumers) < 4 and (len(self.consumers) < 3 or self.chance.random() < 0.5):
            return self.join()
        self._end(self.chance.choice(stale) if stale else self._any(), signal.SIGTERM)
        return True

    def restart_broker(self):
        if len(self.cluster.nodes) == 3:
            node = self.chance.randint(1, 3)
            self.cluster.stop(node, how=self.chance.choice([signal.SIGTERM, signal.SIGKILL]))
            self._later(self.chance.uniform(1, 12), lambda: self.cluster.start(node))
            return True
        return False

    def stale(self):
        return [slot for slot in self.consumers if self.has[slot] is not self.deployed[-1]]

    def roll_out(self):
        """Move one more consumer to the latest config; once all have it, begin a new one or a rollback."""
        if self.released is not None:
            return False
        if not self.stale():
            number, added = len(self.deployed), list(self.added)
            if self._reversible:
                self.deployed.append(self.deployed[-2])
            else:
                added += [f"added{number}"] * (self.chance.random() < 0.5)
                self.deployed.append(self._config(1 + number / 100, added))
            self._reversible = not self._reversible and added == self.added
        slot = self.chance.choice(self.stale())
        self._give(slot)
        if self.chance.random() < 0.5 and "carrying" in self.consumers[slot].log:
            self.consumers[slot].popen.send_signal(signal.SIGHUP)
        else:
            self._end(slot, signal.SIGTERM)
            self._start(slot)
        # As the manual asks, a new monitor's probes start once one consumer has taken it up.
        added = [name for name in self.deployed[-1].monitors if name.startswith("added")]
        adoptions = self.consumers[slot].log.count("carrying")
        while added != self.added and self.consumers[slot].log.count("carrying") == adoptions:
            self.supervise(0.2)
        self.added = added
        return True


def stream(fleet, sink, sent, enough):
    """Some monitors break, some batches repeat, and now and then there is a resolve or a message that is no batch."""
    for seq in itertools.takewhile(lambda _: not enough.wait(0.7), itertools.count()):
        for number, name in enumerate(STEADY + CHANGING + fleet.added):
            scale = 0.6 if number % 2 and seq > 10 * number else 1
            messages = laplace_lines([scale], n=70, seed=[seq, number], first=seq, monitor=name) * (1 + (seq % 7 == 0))
            if (seq + 13 * number) % 200 == 199:
                resolve = (
                    f'"format":1,"monitor":"{name}","producer":"r","seq":{seq},"time":{time.time()},"resolve":true'
                )
                messages += [b"{%s}" % resolve.encode(), f"no batch {seq}".encode()]
            sent.update(messages)
            sink.send(name, messages)


def commits(records):
    """Each monitor's states in the order of their commits, with the offset up to which each had read."""
    partitions, touched = collections.defaultdict(lambda: Snapshots("the state topic")), set()
    for record in records:
        snapshots = partitions[record.partition]
        snapshots.add(record.key, record.value)
        if record.key.startswith(b"state/"):
            touched.add(record.key.decode().split("/", 2)[2])
        while record.key == b"checkpoint" and touched:
            name = touched.pop()
            yield name, snapshots.state(name), snapshots.handover().unread.get(name, snapshots.checkpoint().next_offset)


def replayed(name, history, samples, deployed):
    """The state that one process reaches from the last state of format 1, changing claims where the consumers did."""
    configs = [config.monitors[name] for config in deployed if name in config.monitors]
    stored, start = [(None, 0), *(commit for commit in history if commit[0].startswith(FORMAT_1))][-1]
    rollouts, changes = iter(configs), []
    for fingerprint, run in itertools.groupby(history, lambda commit: codec.load(commit[0]).fingerprint):
        config = next((config for config in rollouts if config.rules.fingerprint == fingerprint), None)
        assert config, f"{name} changed more often than its config did"
        changes.append((next(run)[1], config))
    assert changes[-1][1].rules.fingerprint == configs[-1].rules.fingerprint, f"{name} is not on the last config"

    monitor, later = restore(changes[0][1], stored, "the replay", quiet=True), collections.deque(changes[1:])
    for record in [*(record for record in samples if record.offset >= start), None]:
        while later and (record is None or later[0][0] <= record.offset):
            monitor = restore(later.popleft()[1], codec.dump(monitor.state), "the replay", quiet=True)
        if record and not record.value.startswith(b"no batch"):
            monitor.observe(parse(record.value), record.timestamp / 1000)
    return monitor.state, len(changes) - 1


def check(fleet, topics, sent):
    samples = read_all(topics.bootstrap, topics.samples)
    assert {record.value for record in samples} == sent, "a message never reached the topic"
    histories = collections.defaultdict(list)
    for name, state, offset in commits(read_all(topics.bootstrap, topics.state)):
        histories[name].append((state, offset))
    finals, changes = stored_monitors(topics, fleet.deployed[-1]), 0
    for monitor in finals:
        own = [record for record in samples if record.key.decode() == monitor.name]
        expected, changed = replayed(monitor.name, histories[monitor.name], own, fleet.deployed)
        assert codec.dump(monitor.state) == codec.dump(expected), f"{monitor.name} differs from its replay"
        changes += changed
    garbage = sorted(record.value for record in samples if record.value.startswith(b"no batch"))
    assert sorted(record.value for record in read_all(topics.bootstrap, topics.dead_letters)) == garbage
    rollbacks = len(fleet.deployed) - len({config.path for config in fleet.deployed})
    upgraded = sum(own[0][0].startswith(FORMAT_1) and not own[-1][0].startswith(FORMAT_1) for own in histories.values())
    print(
        f"All {len(finals)} states equal a replay's, byte for byte, after {len(samples):,} messages and "
        f"{sum(map(len, histories.values())):,} committed states. {upgraded} were upgraded from format 1, and "
        f"{sum(monitor.state.alarm is not None for monitor in finals)} are in alarm.\n"
        f"{len(fleet.deployed) - 1} configs were rolled out, {rollbacks} of "
        f"them rollbacks, and changed each of {len(CHANGING)} claims {changes / len(CHANGING):g} times. "
        f"The dead letters are the {len(garbage)} messages that were no batch."
    )


def caught_up(fleet):
    lags = [lag.value for each in fleet.consumers.values() for lag in each.samples("dpwatch_consumer_lag_messages")]
    carried = sum(len(each.samples("dpwatch_alarm")) for each in fleet.consumers.values())
    return lags == [0] * 6 and carried == len(fleet.deployed[-1].monitors)


def run(folder, events, seed):
    chance, done = random.Random(seed), collections.Counter()
    with LocalBroker(folder / "kafka", nodes=3) as cluster, Processes(folder) as processes:
        # The first release takes the broker's default replication, and the replay needs the state topic's history.
        cluster.configure("default.replication.factor=3", "log.cleaner.min.compaction.lag.ms=86400000")
        topics, fleet = Topics.named(cluster.start(), None), Fleet(folder, cluster, processes, chance)
        first, sink, sent, enough = fleet.join().ready(), KafkaSink(topics.bootstrap), set(), threading.Event()
        streaming = threading.Thread(target=stream, args=(fleet, sink, sent, enough), daemon=True)
        streaming.start()
        until(lambda: first.total("dpwatch_alarm"))
        fleet.join(), fleet.join()
        faults = [fleet.kill, fleet.pause, fleet.rebalance, fleet.restart_broker, fleet.roll_out]
        while done.total() < events:
            fleet.supervise(chance.uniform(0.5, 6))
            if (fault := chance.choice(faults))():
                done[fault.__name__] += 1
                print(time.strftime("%T"), done.total(), fault.__name__, file=sys.stderr, flush=True)
            if done.total() == events // 15:
                fleet.upgrade()
        while fleet.stale():
            fleet.roll_out()
        enough.set()
        streaming.join()
        fleet.supervise(SETTLE_SECONDS)
        assert sink.flush(120)
        until(lambda: caught_up(fleet) and (fleet.supervise(7) or caught_up(fleet)), 300)
        print(", ".join(f"{count} × {name.replace('_', ' ')}" for name, count in sorted(done.items())))
        check(fleet, topics, sent)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder to leave the logs and data in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if options.keep:
            options.keep.mkdir()
        run(options.keep.resolve() if options.keep else Path(name), options.events, options.seed)
