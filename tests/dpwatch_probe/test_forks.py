"""What the probe's threads may do to a host that forks. Each host is a new process, which has imported little."""

import logging
import os
import subprocess
import sys
import threading

import pytest

from dpwatch_probe import FileSink, Probe, forks
from tests.rigs.brokers import create_topic
from tests.rigs.hosted import PASSWORD
from tests.rigs.processes import until


def host(program, *arguments, **options):
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


EVERY_KIND = """
import logging, os, socket, sys, threading, time
import numpy as np
from dpwatch_probe import CommandMechanism, HttpMechanism, KafkaSink, Probe

class Spy:
    def find_spec(name, *_):
        if threading.current_thread() is not threading.main_thread():
            print(name)

sys.meta_path.insert(0, Spy)
logging.basicConfig(level=logging.DEBUG, handlers=[logging.FileHandler(os.devnull)])
rng, unused, sink = np.random.default_rng(0), socket.socket(), KafkaSink(topic=sys.argv[1])
unused.bind((b"127.0.0.1", 0))

async def later(x):
    return x

mechanisms = [
    *(later, lambda x: 1 / x, lambda x: rng.normal(x, 1, 20_000), lambda x: [{"k": "a", "n": x}, b"", object()]),
    *(CommandMechanism(["cat"]), HttpMechanism(f"https://127.0.0.1:{unused.getsockname()[1]}/")),
]
options = dict(x=0, x_prime=1, samples=10, interval=0.2, cpu_share=1, sink=sink)
probes = [Probe("m", mechanism, **options).start() for mechanism in mechanisms]
while not all(probe.calls > 60 for probe in probes[:-1]) or not probes[-1].dropped:
    time.sleep(0.05)
assert sink.flush(60), sink.failure
"""


def test_no_thread_of_the_probe_imports(hosted, topic, write):
    create_topic(hosted.address, topic)
    login = {"DPWATCH_KAFKA_SASL_USERNAME": "watcher", "DPWATCH_KAFKA_SASL_PASSWORD_FILE": str(write("p", PASSWORD))}
    assert host(EVERY_KIND, topic, env=os.environ | hosted.env | login, timeout=180) == []


FORKS_IN_A_CALL = """
import faulthandler, os, sys, threading, time
from dpwatch_probe import FileSink, Probe
entered, lock = threading.Event(), threading.Lock()

def importing(x):
    import slow_to_import

def locking(x):
    with lock:
        entered.set()
        time.sleep(0.001)

mechanism = globals()[sys.argv[1]]
Probe("m", mechanism, x=0, x_prime=1, sink=FileSink(os.devnull), interval=1000, cpu_share=1).start()
entered.wait()
if not (child := os.fork()):
    faulthandler.dump_traceback_later(30, exit=True)
    mechanism(0)
    os._exit(0)
print(os.waitpid(child, 0)[1])
"""


@pytest.mark.parametrize("mechanism", ["importing", "locking"])
def test_a_child_inherits_no_lock_from_a_call(mechanism, write, tmp_path):
    write("slow_to_import.py", "import __main__, time\n__main__.entered.set()\ntime.sleep(1.5)")
    assert host(FORKS_IN_A_CALL, mechanism, cwd=tmp_path, timeout=120) == ["0"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_hung_mechanism_is_logged_once_and_no_fork_waits_for_it(caplog, monkeypatch):
    release, sink, waits = threading.Event(), FileSink(os.devnull), []
    caplog.set_level(logging.WARNING, "dpwatch_probe")
    probes = [Probe(f"m{n}", lambda x: release.wait(), x=0, x_prime=1, sink=sink, interval=0).start() for n in (0, 1)]
    try:
        until(lambda: "'m0' has hung in one call" in caplog.text and "'m1' has hung" in caplog.text, 30)
        until(lambda: not list(forks._locking_frames(0)))
        monkeypatch.setattr(forks._gate.changed, "wait", waits.append)
        if not (child := os.fork()):
            os._exit(0)
        os.waitpid(child, 0)
        assert (waits, caplog.text.count("has hung")) == ([], 2)
    finally:
        for probe in probes:
            probe.stop()
        release.set()
