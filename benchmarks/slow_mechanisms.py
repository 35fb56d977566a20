"""Audits with several workers: the speed-up, the calls that they add, a sound twin, a slow job, and findings."""

import argparse
import contextlib
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import dpwatch

rng = np.random.default_rng(0)  # every worker gets a copy
PAIR = {"x": [0.0], "x_prime": [1.0], "epsilon": 1, "progress": False}
INPUTS = {
    "one pair": PAIR,
    "several pairs": {"x": [1.0] * 5, "neighbours": "one_entry", "epsilon": 1},
    "a domain": {"x": [0.5], "neighbours": "add_remove", "domain": {"min": 0, "max": 1, "rows": [0, 20]}, "epsilon": 1},
}
JOB = """
import csv, random, sys, time
time.sleep({seconds})
totals = dict.fromkeys(["north", "south"], 0.0)
for row in csv.DictReader(open(sys.argv[1])):
    totals[row["region"]] += float(row["paid"])
noise = lambda: 100 * (random.expovariate(1) - random.expovariate(1))
rows = [(region, total + noise()) for region, total in totals.items()]
csv.writer(open(sys.argv[2], "w")).writerows([("region", "paid"), *rows])
"""
CONFIG = """
[monitors.sales]
epsilon = 1
job = [{python}, "the job's; script.py", "{{input}}", "{{output}}"]
x_file = "sample rows.csv"
neighbours = "add_remove"
domain.columns.paid = {{ min = 0, max = 100, beyond = true }}
"""


def laplace(x, scale=1.0):
    return sum(x) + rng.laplace(0, scale)


def waiting(x, scale=1.0):
    time.sleep(0.05)
    return laplace(x, scale)


def computing(x):
    end = time.thread_time() + 0.05
    while time.thread_time() < end:
        pass
    return laplace(x)


@contextlib.contextmanager
def workers(count, dask):
    """The keywords that ask for so many, and Dask's client."""
    if not dask:
        yield {"jobs": count}, None
        return
    import distributed

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=count, **options, scheduler_kwargs=scheduler) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield {"executor": client.get_executor()}, client


def speed(mechanism, count, options):
    """A sound mechanism, so that each audit makes the same calls. The time includes starting the processes."""

    def seconds(**keys):
        began = time.monotonic()
        calls = dpwatch.audit(mechanism, max_calls=options.calls, alpha=1e-6, **PAIR, **keys).calls
        return (time.monotonic() - began) * options.calls / calls

    alone = seconds()
    for dask in (False, True):
        with workers(count, dask) as (keys, _):
            took = seconds(**keys)
        where = "Dask workers" if dask else "jobs"
        print(f"{mechanism.__name__}, {count} {where}: {took:.1f} s against {alone:.1f}, {alone / took:.2f} times")


def calls(options):
    """Threads plan their windows and check nothing, so a check of 14 calls is added for eight copies."""
    with ThreadPoolExecutor(8) as threads:
        for name, inputs in INPUTS.items():
            for scale in (0.7, 0.3):
                audit = partial(dpwatch.audit, partial(laplace, scale=scale), **inputs | {"progress": False})
                alone = statistics.mean(audit().calls for _ in range(options.runs))
                eight = statistics.mean(audit(executor=threads).calls + 14 for _ in range(options.runs))
                print(f"{name}, noise cut to {scale}: {alone:,.0f} calls alone, {eight / alone:.2f} times with 8")


def twin(options):
    """On Dask, a worker is killed in every tenth run."""
    for dask in (False, True):
        alarms = lost = 0
        with workers(3, dask) as (keys, client):
            for run in range(options.runs):
                if client and run % 10 == 0:
                    client.wait_for_workers(3)
                    victim = min(client.run(os.getpid).values())
                    threading.Timer(0.3, os.kill, [victim, signal.SIGKILL]).start()
                result = dpwatch.audit(laplace, max_calls=options.calls, **PAIR, **keys)
                alarms, lost = alarms + result.alarm, lost + any("lost" in each for each in result.warnings)
                if client and run % 10 == 0:
                    time.sleep(0.4)
        where = "Dask workers" if dask else "jobs"
        print(f"3 {where}: {alarms} alarms in {options.runs} runs, none refused; {lost} lost calls", flush=True)


def job(options):
    """A sum with no clip, from a config alone."""
    with tempfile.TemporaryDirectory(" a 'b'; c") as name:
        folder, results = Path(name), []
        (folder / "the job's; script.py").write_text(JOB.format(seconds=options.job_seconds))
        (folder / "sample rows.csv").write_text("region,paid\nnorth,20\nsouth,35.5\nnorth,80\n")
        (folder / "m.toml").write_text(CONFIG.format(python=json.dumps(sys.executable)))
        for _ in range(max(1, options.runs // 40)):
            began, command = time.monotonic(), [sys.executable, "-m", "dpwatch", "audit", folder / "m.toml", "--json"]
            record = json.loads(subprocess.run(command, capture_output=True).stdout)
            results.append(
                f"{record['calls']} calls in {time.monotonic() - began:.0f} s" if record["alarm"] else "missed"
            )
    print("the job:", ", ".join(results))


def findings(options):
    from tests.dpwatch.auditing.test_findings import BUGS, SUM, total

    for bugs in BUGS:
        runs = range(max(1, options.runs // 20))
        counts = [len(dpwatch.audit(total(*bugs, seed=n), findings=5, max_calls=10_000, **SUM).findings) for n in runs]
        print(f"{' + '.join(bugs)}: the right number in {counts.count(len(bugs))} of {counts}", flush=True)


if __name__ == "__main__":
    cases = {"waits": partial(speed, waiting, 8), "computes": partial(speed, computing, 2)}
    cases |= {each.__name__: each for each in (calls, twin, job, findings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--runs", type=int, default=200, help="a twentieth of it for findings, a fortieth for the job")
    parser.add_argument("--calls", type=int, default=2000, help="of each audit of a sound mechanism")
    parser.add_argument("--job-seconds", type=float, default=1.0)
    arguments = parser.parse_args()
    for case in arguments.cases:
        cases[case](arguments)
