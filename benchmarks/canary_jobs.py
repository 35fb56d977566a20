"""Canaries in a GROUP BY job: the releases that each fault takes, the sound twins, and `score` on a large release."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tests.rigs.daily import FAULTS, Job

SETTINGS = {
    "ρ = 0.5": ({"rho": 0.5, "delta": 1e-6}, "add_remove"),
    "ρ = 0.5, replace": ({"rho": 0.5, "delta": 1e-6}, "replace"),
    "ε = 4": ({"epsilon": 4, "delta": 1e-6}, "add_remove"),
}
CONFIG = '[monitors.views]\nrho = 0.5\nx = [{{ user = "u", page = "p" }}]\nunit = "user"\nneighbours = "add_remove"\n'
CONFIG += 'canaries = {{ count = {count}, group = "page" }}\n'
PARTS = 20


def faults(options):
    """Median and most releases to a proof, of at most ten, and how often the alarm named the kind and the cause."""
    settings = dict(list(SETTINGS.items())[: options.settings])
    print("| fault |", " | ".join(settings), "| named |\n" + "|---" * (len(settings) + 2) + "|")
    for name, (fault, kind, cause) in FAULTS.items():
        rows = [[Job(*each, seed, **fault).audit() for seed in range(options.runs)] for each in settings.values()]
        proofs = [result for row in rows for result in row if result.alarm]
        named = sum(kind in result.text and cause in result.text for result in proofs)
        print(f"| {name} |", " | ".join(map(releases, rows)), f"| {named} of {len(proofs)} |", flush=True)


def releases(results):
    calls = [result.calls if result.alarm else np.inf for result in results]
    return f"{statistics.median_high(calls)} ({max(calls)})".replace("inf", "over 10")


def sound(options):
    """With 1,000 canaries and three releases an audit."""
    for independent in (False, True):
        for name, each in list(SETTINGS.items())[: options.settings]:
            jobs = (Job(*each, seed) for seed in range(options.twins))
            alarms = sum(job.audit(3, count=1000, independent=independent).alarm for job in jobs)
            print(f"sound, {name}{', independent' * independent}: {alarms} alarms in {options.twins}", flush=True)


def scale(options):
    """Each command is a process of its own, timed from its start."""
    for count in (10_000, 1_000_000):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "m.toml").write_text(CONFIG.format(count=count))
            dpwatch, key = [sys.executable, "-m", "dpwatch"], ["--key", "key"]
            print(f"{count:,} canaries, {options.rows:,} rows")
            measure("plant", [*dpwatch, "plant", "m.toml", *key, "--out=rows.parquet", "--groups=all.parquet"], folder)
            subprocess.run(
                [sys.executable, "-m", __spec__.name, f"--rows={options.rows}", f"--job={folder}"], check=True
            )
            measure("pandas.read_parquet", [sys.executable, "-c", "import pandas; pandas.read_parquet('out')"], folder)
            score = [*dpwatch, "score", "m.toml", "out", *key]
            measure("score", score, folder)
            measure("score --out", [*score, "--out=evidence.jsonl"], folder)
            measure("score --out --clean", [*score, "--out=evidence.jsonl", "--clean=public"], folder)


def write_release(folder, rows):
    """Noisy counts in random order. It has a process of its own, since a child's peak memory includes its parent's."""
    rng = np.random.default_rng(0)
    views = pd.read_parquet(folder / "rows.parquet").drop_duplicates().groupby("user").head(1)
    counts = views["page"].value_counts().reindex(pd.read_parquet(folder / "all.parquet")["page"], fill_value=0)
    real = rows - len(counts)
    pages = pa.array([*counts.index, *(f"page/{number}" for number in rng.integers(10**12, size=real).tolist())])
    noisy = np.append(counts, rng.integers(1000, size=real)) + rng.normal(size=rows)
    table = pa.table({"page": pages, "views": noisy})
    (folder / "out").mkdir()
    for number, places in enumerate(np.array_split(rng.permutation(rows), PARTS)):
        pq.write_table(table.take(places), folder / f"out/part-{number:05}.parquet")


def measure(name, command, folder):
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, process.returncode, used = os.wait4(process.pid, 0)
        log.seek(0)
        print(f"  {name}: {used.ru_utime + used.ru_stime:.1f} s of CPU, {used.ru_maxrss / 1024:,.0f} MB", flush=True)
        if process.returncode:
            print(log.read().decode())


if __name__ == "__main__":
    parts = {each.__name__: each for each in (faults, sound, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=int, default=5, help="of each fault")
    parser.add_argument("--settings", type=int, default=len(SETTINGS), help="try only the first so many")
    parser.add_argument("--twins", type=int, default=100, help="audits of each sound job")
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the large release")
    parser.add_argument("--job", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        write_release(options.job, options.rows)
    for part in [] if options.job else options.parts:
        parts[part](options)
