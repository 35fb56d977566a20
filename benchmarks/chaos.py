"""Three brokers and a few consumers under random faults and rollouts. Every final state must equal a replay's.

The first consumers are the earlier releases, from this repository's history. Their probes publish throughout.
Faults come in bursts, and each burst waits for a commit, so that it strikes consumers that are at work.
"""

import argparse
import collections
import compileall
import concurrent.futures
import contextlib
import itertools
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from kafka import TopicPartition, errors
from kafka.admin import ConfigResource

from dpwatch.config.config_file import load
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from dpwatch.stores.restore import restore
from dpwatch.transports.kafka.client import open_consumer
from dpwatch.transports.kafka.requests import stored_monitors
from dpwatch.transports.kafka.rollout import Rollout
from dpwatch.transports.kafka.snapshots import Snapshots
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe import KafkaSink
from tests.rigs import one_run
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import LocalBroker, admin, read_all, set_quota
from tests.rigs.consumers import one_on_each_partition
from tests.rigs.processes import DPWATCH, ROOT, Processes, until

RELEASES = ["5cb607a", "e8b7383", "5a7a31d"]  # they write state formats 1, 2 and 3
PARTITIONS, SESSION_SECONDS, SETTLE_SECONDS, STALL_SECONDS = 6, 3, 20, 300
STEADY, CHANGING = one_on_each_partition("steady", PARTITIONS), [f"changing{n}" for n in range(4)]
# Silent once a release after this state format has joined, so they go from that format straight to today's.
DORMANT = {"dormant0": 1, "dormant1": 1} | dict.fromkeys(one_on_each_partition("resting", PARTITIONS), 2)
PROBED = "checkout-count"
# Markers expire at once, so that kills leave empty ones. The lag lets `History` read a record before it is cleaned.
CLEANING = {"segment.ms": 3000, "min.cleanable.dirty.ratio": 0.01, "delete.retention.ms": 100}
CLEANING |= {"min.compaction.lag.ms": 30_000}


def unpack(release, folder):
    """The environment in which Python runs that release."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", release, "stream", "producers", "examples/service"], cwd=ROOT)
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    compileall.compile_dir(folder, quiet=2)
    return {"PYTHONPATH": f"{folder}/stream:{folder}/producers"}


def insist(request):
    """A request to the cluster may meet the broker that is down."""

    def made():
        with contextlib.suppress(errors.KafkaError):
            return request() or True

    until(made, STALL_SECONDS)


class Fleet:
    """The consumers, each with a config file of its own, and a supervisor that restarts those that end."""

    def __init__(self, folder, cluster, processes, chance):
        self.folder, self.cluster, self.processes, self.chance = folder, cluster, processes, chance
        self.deployed, self.added = [self._config(1, [])], []
        """Every config rolled out, in order; and the monitors that have been added and are being probed."""
        self.consumers, self.has, self.paused, self.leaving, self.errands = {}, {}, set(), [], {}
        self.released = {slot: unpack(release, folder / release) for slot, release in enumerate(RELEASES)}
        """The environments of the slots that are not yet upgraded."""
        self._slots, self._reversible = itertools.count(), False

    def _config(self, epsilon, added):
        claims = dict.fromkeys([*STEADY, *DORMANT, PROBED, *added], 1) | dict.fromkeys(CHANGING, epsilon)
        claims |= {name: epsilon for name in added if name == "job-changing"}
        monitors = "".join(
            f"[monitors.{name}]\nepsilon = {claim}\n" + "canaries = {}\n" * name.startswith("job")
            for name, claim in claims.items()
        )
        path = self.folder / f"config-{epsilon}.toml"
        path.write_text(f"[defaults]\nsamples = 100\nevents = [{{ at_most = 0 }}]\ndiscover = true\n{monitors}")
        return load(path)

    def _give(self, slot):
        self.has[slot] = self.deployed[-1]
        (self.folder / f"consumer-{slot}.toml").write_text(self.deployed[-1].path.read_text())

    def _start(self, slot):
        flags = ["--bootstrap", self.cluster.address, "--partitions", PARTITIONS, "--session-timeout", SESSION_SECONDS]
        env = self.released.get(slot)
        flags += [] if env and slot < 2 else ["--settle", SETTLE_SECONDS]
        self.consumers[slot] = self.processes.dpwatch("consume", f"consumer-{slot}.toml", *flags, env=env)
        return self.consumers[slot]

    def _at_work(self):
        return [slot for slot, consumer in self.consumers.items() if "carrying" in consumer.log]

    def _end(self, slot, number):
        self.leaving.append(self.consumers.pop(slot).popen)
        self.leaving[-1].send_signal(number)
        self.leaving[-1].send_signal(signal.SIGCONT)

    def _errand(self, work):
        """Start slow work on a thread, unless its kind is under way."""
        if work.__name__ in self.errands:
            return False
        self.errands[work.__name__] = concurrent.futures.ThreadPoolExecutor(1).submit(work)
        return True

    def supervise(self, seconds=0.1):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            time.sleep(0.1)
            for kind in [kind for kind, errand in self.errands.items() if errand.done()]:
                self.errands.pop(kind).result()
            self.leaving = [popen for popen in self.leaving if popen.poll() is None]
            for slot, consumer in self.consumers.items():
                if consumer.popen.poll() is not None:
                    assert slot in self.released, f"a consumer ended by itself: {consumer.log[-1000:]}"
                    self._start(slot)

    def until(self, condition):
        until(lambda: self.supervise() or condition(), STALL_SECONDS)

    def join(self):
        slot = next(self._slots)
        self._give(slot)
        return self._start(slot)

    def upgrade(self):
        slots, self.released = self.released.keys() & self.consumers.keys(), {}
        for slot in slots:
            self._end(slot, signal.SIGKILL if slot else signal.SIGTERM)
            self._start(slot)
        self.until(lambda: not self.leaving)

    def kill(self):
        if slots := self._at_work():
            self._end(slot := self.chance.choice(slots), signal.SIGKILL)
            self._start(slot)
        return slots

    def pause(self):
        def resume(popen):
            popen.send_signal(signal.SIGCONT)
            self.paused.remove(popen)

        if popens := [popen for slot in self._at_work() if (popen := self.consumers[slot].popen) not in self.paused]:
            (popen := self.chance.choice(popens)).send_signal(signal.SIGSTOP)
            self.paused.add(popen)
            threading.Timer(self.chance.uniform(0.5, 1.7 * SESSION_SECONDS), resume, [popen]).start()
        return popens

    def rebalance(self):
        if len(self.consumers) < 4 and (len(self.consumers) < 3 or self.chance.random() < 0.5):
            return self.join()
        self._end(self.chance.choice(self.stale() or list(self.consumers)), signal.SIGTERM)
        return True

    def restart_broker(self):
        node, how = self.chance.choice(list(self.cluster.ports)), self.chance.choice([signal.SIGTERM, signal.SIGKILL])
        away = self.chance.uniform(0, 8)

        def restart():
            self.cluster.stop(node, how=how)
            time.sleep(away)
            self.cluster.start(node)
            until(self._in_sync, STALL_SECONDS)
            time.sleep(5)

        return self._errand(restart)

    def _in_sync(self):
        with contextlib.suppress(errors.KafkaError), contextlib.closing(admin(self.cluster.address)) as client:
            return all(
                len(each["isr_nodes"]) == 3 for topic in client.describe_topics() for each in topic["partitions"]
            )

    def throttle(self):
        """Limit the bytes that consumers write, that they restore, or that they read."""
        reader = Rollout(self.deployed[-1], 0).client_id
        limits = [("dpwatch", "producer_byte_rate", 1e5), ("dpwatch", "consumer_byte_rate", 1e6)]
        client, key, rate = self.chance.choice([*limits, (reader, "consumer_byte_rate", 2e4)])
        rate, seconds = int(rate * self.chance.uniform(0.2, 1)), self.chance.uniform(5, 15)

        def limit():
            for value in (rate, None):
                insist(lambda value=value: set_quota(self.cluster.address, client, **{key: value}))
                time.sleep(seconds)

        return self._errand(limit)

    def stale(self):
        return [slot for slot in self.consumers if self.has[slot] is not self.deployed[-1]]

    def roll_out(self):
        """Move one more consumer to the latest config; once all have it, begin a new one or a rollback."""
        if self.released:
            return False
        if not self.stale():
            number, added = len(self.deployed), list(self.added) or ["job-sound", "job-broken", "job-changing"]
            if self._reversible:
                self.deployed.append(self.deployed[-2])
            else:
                added += [self.chance.choice(["added", "job"]) + str(number)] * (self.chance.random() < 0.3)
                self.deployed.append(self._config(1 + number / 100, added))
            self._reversible = not self._reversible and added == self.added
        slot = self.chance.choice(self.stale())
        self._give(slot)
        if self.chance.random() < 0.5 and slot in self._at_work():
            self.consumers[slot].popen.send_signal(signal.SIGHUP)
        else:
            self._end(slot, signal.SIGTERM)
            self._start(slot)
        # As the manual asks, a new monitor's probes start once one consumer has taken it up.
        added = [name for name in self.deployed[-1].monitors if name.startswith(("added", "job"))]
        if added != self.added:
            self.until(lambda: self.consumers[slot].total("dpwatch_configured_monitors") == self.monitors)
            self.until(lambda: self.consumers[slot].total("dpwatch_ready"))
        self.added = added
        return True

    @property
    def monitors(self):
        return len(self.deployed[-1].monitors)

    def caught_up(self):
        consumers = self.consumers.values()
        lags = [lag.value for each in consumers for lag in each.samples("dpwatch_consumer_lag_messages")]
        carried = sum(len(each.samples("dpwatch_alarm")) for each in consumers)
        return lags == [0] * PARTITIONS and carried == self.monitors


def start_released_programs(fleet, env):
    """Each release's example service, on its own probe and on today's, and its `produce` and `resolve`."""
    config, versions, started = fleet.folder / "probed.toml", [], []
    config.write_text(
        f'[monitors.{PROBED}]\nepsilon = 1\nmechanism = "dpwatch_probe.mechanisms:laplace_sum"\n'
        'x = [0]\nx_prime = [1]\nversion = "VERSION"\n'
    )
    for release, released in zip(RELEASES, fleet.released.values(), strict=True):
        shop = f"import runpy, signal; runpy.run_path('{release}/examples/service/shop.py'); signal.pause()"
        for version, library in ((f"{release} as released", released), (f"{release} on today's probe", {})):
            settings = env | library | {"SHOP_VERSION": version, "SHOP_PROBE_INTERVAL": "20"}
            started.append(fleet.processes.start([sys.executable, "-c", shop], env=settings))
            versions.append(version)
        versions.append(f"{release} produce")
        (own := fleet.folder / f"{release}.toml").write_text(config.read_text().replace("VERSION", versions[-1]))
        for command in (["produce", own, "--windows", 1], ["resolve", own, PROBED]):
            process = fleet.processes.start([*DPWATCH, *command], env=env | released)
            assert process.popen.wait(STALL_SECONDS) == 0, process.log
    return set(versions), started


def stream(fleet, sink, sent, enough):
    """Some monitors break, some messages repeat, and now and then there is a resolve or a message that is no batch."""
    for seq in itertools.takewhile(lambda _: not enough.wait(1), itertools.count()):
        joined = len(fleet.has) if fleet.released else 0
        for number, name in enumerate([*STEADY, *CHANGING, *DORMANT, *fleet.added]):
            broken = name == "job-broken" or (number % 2 and seq > 10 * number and name != "job-sound")
            if name.startswith("job"):
                job, rng = one_run.laplace(3 if broken else 1), np.random.default_rng([seq, number])
                due = (seq + number) % 5 == 0
                messages = [one_run.release(job, rng, day=seq // 5, monitor=name).encode()] if due else []
            elif joined > DORMANT.get(name, joined):
                continue
            else:
                messages = laplace_lines([0.6 if broken else 1], n=70, seed=[seq, number], first=seq, monitor=name)
            messages *= 1 + (seq % 7 == 0)
            if (seq + 13 * number) % 200 == 199:
                resolve = (
                    f'"format":1,"monitor":"{name}","producer":"r","seq":{seq},"time":{time.time()},"resolve":true'
                )
                messages += [b"{%s}" % resolve.encode(), f"no batch {seq}".encode()]
            sent.update(messages)
            sink.send(name, messages)


class History(threading.Thread):
    """Follows the state topic ahead of the cleaner, and keeps what a replay needs."""

    def __init__(self, topics):
        super().__init__(daemon=True)
        self.records, self.committed_at = 0, 0.0
        self.inherited = {}
        """By monitor, the last state that an earlier release wrote, and the offset up to which it had read."""
        self.changes = collections.defaultdict(list)
        """By monitor, each fingerprint of its rules, and the offset at which that took effect."""
        self._consumer, self._ends = open_consumer(topics, client_id="history"), None
        self._consumer.assign([TopicPartition(topics.state, number) for number in range(PARTITIONS)])
        self._partitions = [(Snapshots("the state topic"), set()) for _ in range(PARTITIONS)]
        self._finishing = threading.Event()
        self.start()

    def run(self):
        while not self._finishing.is_set():
            with contextlib.suppress(errors.KafkaTimeoutError):
                self._read()

    def finish(self):
        self._finishing.set()
        self.join()
        ends = self._consumer.end_offsets(list(self._consumer.assignment()))
        while any(self._consumer.position(place) < end for place, end in ends.items()):
            self._read()
        self._consumer.close()
        return self

    def formats(self):
        return collections.Counter(state[len(b"dpwatch")] for state, _ in list(self.inherited.values()))

    def _read(self):
        for record in itertools.chain(*self._consumer.poll(200).values()):
            snapshots, touched = self._partitions[record.partition]
            snapshots.add(record.key, record.value)
            self.records += 1
            if record.key.startswith(b"state/"):
                touched.add(record.key.decode().split("/", 2)[2])
            while record.key == b"checkpoint" and touched:
                name, self.committed_at = touched.pop(), max(self.committed_at, record.timestamp / 1000)
                offset = snapshots.handover().unread.get(name, snapshots.checkpoint().next_offset)
                self._note(name, snapshots.state(name), offset)

    def _note(self, name, state, offset):
        if state[len(b"dpwatch")] < codec.STATE_FORMAT:
            self.inherited[name] = state, offset
        fingerprint, changes = codec.load(state).fingerprint, self.changes[name]
        if not changes or changes[-1][0] != fingerprint:
            changes.append((fingerprint, offset))


def replayed(name, history, samples, deployed):
    """The state that one process reaches from the last that a release wrote, changing claims where consumers did."""
    configs = [config.monitors[name] for config in deployed if name in config.monitors]
    (stored, start), rollouts, changes = history.inherited.get(name, (None, 0)), iter(configs), []
    for fingerprint, offset in history.changes[name]:
        config = next((config for config in rollouts if config.rules.fingerprint == fingerprint), None)
        assert config, f"{name} changed more often than its config did"
        changes.append((offset, config))
    assert changes[-1][1].rules.fingerprint == configs[-1].rules.fingerprint, f"{name} is not on the last config"

    monitor, later = restore(changes[0][1], stored, "the replay", quiet=True), collections.deque(changes[1:])
    for record in [*(record for record in samples if record.offset >= start), None]:
        while later and (record is None or later[0][0] <= record.offset):
            monitor = restore(later.popleft()[1], codec.dump(monitor.state), "the replay", quiet=True)
        if record and not record.value.startswith(b"no batch"):
            monitor.observe(parse(record.value), record.timestamp / 1000)
    return monitor.state


def check(fleet, topics, history, sent, versions):
    samples = collections.defaultdict(list)
    for record in read_all(topics.bootstrap, topics.samples):
        samples[record.key.decode()].append(record)
    values = [record.value for name, own in samples.items() for record in own if name != PROBED]
    assert set(values) == sent, "a message never reached the topic"
    arrived = {getattr(parse(record.value), "version", "a resolve") for record in samples[PROBED]}
    assert arrived == versions | {"a resolve"}, f"of the released programs, only these published: {arrived}"
    garbage = sorted(value for value in values if value.startswith(b"no batch"))
    assert sorted(record.value for record in read_all(topics.bootstrap, topics.dead_letters)) == garbage

    finals = stored_monitors(topics, fleet.deployed[-1])
    for monitor in finals:
        expected = replayed(monitor.name, history, samples[monitor.name], fleet.deployed)
        assert codec.dump(monitor.state) == codec.dump(expected), f"{monitor.name} differs from its replay"
    formats, left = history.formats(), History(topics).finish().records
    assert formats.keys() == {1, 2, 3}, f"states were upgraded only from formats {formats}"
    assert left < history.records, "the cleaner removed nothing"
    rollbacks = len(fleet.deployed) - len({config.path for config in fleet.deployed})
    releases = sum(value.startswith(b'{"release"') for value in values)
    assert releases, "no job sent a release"
    count = sum(map(len, samples.values()))
    print(
        f"All {len(finals)} states equal a replay's, byte for byte, after {count:,} messages, "
        f"{releases:,} of them releases with canaries. By the format that they were upgraded from: "
        f"{dict(sorted(formats.items()))}. In alarm: {', '.join(each.name for each in finals if each.state.alarm)}.\n"
        f"{len(fleet.deployed) - 1} configs were rolled out, {rollbacks} of them rollbacks.\n"
        f"The cleaner left {left:,} of {history.records:,} records on the state topic.\n"
        f"The dead letters are the {len(garbage)} messages that were no batch."
    )


def strike(fleet, history, events, burst):
    done, chance, stalls = collections.Counter(), fleet.chance, []
    faults = [fleet.kill, fleet.pause, fleet.rebalance, fleet.restart_broker, fleet.throttle, fleet.roll_out]
    while done.total() < events:
        if fleet.released and done.total() >= events // 30:
            fleet.upgrade()
        goal = min(done.total() + chance.randint(1, 2 * burst - 1), events)
        while done.total() < goal:
            fleet.supervise(chance.uniform(0, 0.4))
            if (fault := chance.choice(faults))():
                done[fault.__name__] += 1
                print(time.strftime("%T"), done.total(), fault.__name__, file=sys.stderr, flush=True)
        ended = time.time()
        fleet.until(lambda ended=ended: history.committed_at > ended)
        stalls.append(time.time() - ended)
    print(", ".join(f"{count} × {name.replace('_', ' ')}" for name, count in sorted(done.items())))
    print(f"After each of {len(stalls)} bursts, a commit took {np.median(stalls):.0f} s (at most {max(stalls):.0f}).")


def start_cleaning(topics):
    with contextlib.closing(admin(topics.bootstrap)) as client:
        client.alter_configs([ConfigResource("TOPIC", topics.state, {k: str(v) for k, v in CLEANING.items()})])


def run(folder, events, burst, seed):
    began, sent, enough = time.monotonic(), set(), threading.Event()
    with LocalBroker(folder / "kafka", nodes=3) as cluster, Processes(folder) as processes:
        # The first release takes the broker's default replication.
        cluster.configure("default.replication.factor=3", "log.cleaner.backoff.ms=2000")
        topics, fleet = Topics.named(cluster.start(), None), Fleet(folder, cluster, processes, random.Random(seed))
        first, sink, history = fleet.join().ready(), KafkaSink(topics.bootstrap), History(topics)
        insist(lambda: start_cleaning(topics))
        streaming = threading.Thread(target=stream, args=(fleet, sink, sent, enough), daemon=True)
        streaming.start()
        versions, services = start_released_programs(fleet, {"DPWATCH_KAFKA_BOOTSTRAP": topics.bootstrap})
        fleet.until(lambda: first.total("dpwatch_alarm"))
        for written in (2, 3):
            fleet.join()
            fleet.until(lambda written=written: history.formats()[written] > 2)
        fleet.join()
        strike(fleet, history, events, burst)
        fleet.upgrade()
        while fleet.stale() or not fleet.added:
            fleet.roll_out()
        fleet.supervise(6)  # each job sends a release
        enough.set()
        streaming.join()
        for service in services:
            service.end()
        fleet.until(lambda: not fleet.errands and not fleet.leaving and sink.flush(0))
        fleet.until(lambda: fleet.caught_up() and (fleet.supervise(7) or fleet.caught_up()))
        check(fleet, topics, history.finish(), sent, versions)
    print(f"It took {(time.monotonic() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=500)
    parser.add_argument("--burst", type=int, default=10, help="the mean number of events in a burst")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder to leave the logs and data in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if options.keep:
            options.keep.mkdir()
        folder = options.keep.resolve() if options.keep else Path(name)
        run(folder, options.events, options.burst, options.seed)
