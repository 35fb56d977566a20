"""Starts examples/service under gunicorn with --preload, again and again, and counts the workers that hang.

Each worker looks up an address, as it would for its database. One that inherited a lock from the probe hangs there.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.chaos import unpack
from tests.rigs.brokers import any_broker, create_topic
from tests.rigs.processes import ROOT, Processes, until

HOOKS = """
import faulthandler, os, socket

def post_fork(server, worker):
    faulthandler.dump_traceback_later(20, exit=True)

def post_worker_init(worker):
    socket.getaddrinfo("127.0.0.1", 5432)
    faulthandler.cancel_dump_traceback_later()
    os.write(1, b"worker is up\\n")
"""


def hangs(folder, workers, env):
    """Whether a worker hung. Gunicorn replaces it when its time is up."""
    flags = ["--preload", f"--workers={workers}", "--bind=127.0.0.1:0", f"--config={folder}/hooks.py"]
    with Processes(folder) as processes:
        command = [sys.executable, "-m", "gunicorn", *flags, f"--chdir={ROOT}/examples/service", "shop:application"]
        server = processes.start(command, env=env)
        until(lambda: server.log.count("worker is up") >= workers)
        hung = "Timeout (0:00:20)" in server.log
    (folder / "process-0.log").unlink()
    return hung


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--release", metavar="COMMIT", help="use the probe of an earlier release")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name) / "kafka") as broker:
        folder, env = Path(name), {"DPWATCH_KAFKA_BOOTSTRAP": broker}
        (folder / "hooks.py").write_text(HOOKS)
        create_topic(broker, "dpwatch.samples")
        env |= unpack(options.release, folder / "release") if options.release else {}
        hung = sum(hangs(folder, options.workers, env) for _ in range(options.runs))
    print(f"A worker hung in {hung} of {options.runs} starts, each of {options.workers} workers.")
