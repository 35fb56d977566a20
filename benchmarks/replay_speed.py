"""`dpwatch replay`, start-up included, against `json.loads` on each line; and at a tenth of the windows."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

from tests.rigs.batches import laplace_lines
from tests.rigs.processes import DPWATCH

EIGHT_EVENTS = f"events = [{', '.join(f'{{ at_most = {bound / 2} }}' for bound in range(-3, 5))}]"
PANELS = {"8 declared events": EIGHT_EVENTS, "discovery": "discover = true"}


def record(path, windows):
    with path.open("wb") as file:
        for seq in range(windows):
            file.write(laplace_lines([1], seed=seq, first=seq)[0] + b"\n")
    return path


def parse_only(path):
    began = time.perf_counter()
    with path.open("rb") as file:
        for line in file:
            json.loads(line)
    return time.perf_counter() - began


def replay(config, path):
    """Seconds, and peak memory in MB."""
    began = time.perf_counter()
    process = subprocess.Popen([*DPWATCH, "replay", config, path], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=10_000)
    windows = parser.parse_args().windows
    with tempfile.TemporaryDirectory() as name:
        config = Path(name, "m.toml")
        short, long = record(Path(name, "short"), windows // 10), record(Path(name, "long"), windows)
        for title, keys in PANELS.items():
            config.write_text(f"[monitors.m]\nepsilon = 1\n{keys}")
            bare, (seconds, peak), (tenth, tenth_peak) = parse_only(long), replay(config, long), replay(config, short)
            print(
                f"{title}: {seconds:.1f} s, {seconds / bare:.2f} × json.loads ({bare:.1f} s); against a tenth of the "
                f"windows, {seconds / tenth:.1f} × the time and {peak / tenth_peak:.2f} × the memory ({peak:.0f} MB)"
            )
