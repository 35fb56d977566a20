"""What the live pages cost a process that carries 10,000 monitors, and how far viewers can slow its judging."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec

from deploy.stack import free_port
from dpwatch.config.config_file import load
from dpwatch.exporters import live
from dpwatch.exporters.board import Board
from dpwatch.exporters.server import serving
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from tests.rigs.batches import laplace_lines

MONITORS, VIEWERS, SECONDS = 10_000, 8, 20
VIEWER = """
import sys, urllib.request
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
while True:
    direct.open(sys.argv[1]).read()
"""


def fleet():
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "m.toml")
        config.write_text("".join(f"[monitors.m{index}]\nrho = 0.5\n" for index in range(MONITORS)))
        board = Board(load(config))
    monitor = Monitor("m0", board.config.monitors["m0"].rules)
    for line in laplace_lines([1] * 130):
        monitor.observe(parse(line), time.time())
    board.post([monitor])
    board.statuses = {name: msgspec.structs.replace(board.statuses["m0"], name=name) for name in board.config.monitors}
    board.ready = True
    return board


def milliseconds(draw):
    began = time.thread_time()
    draw()
    return f"{1000 * (time.thread_time() - began):.0f} ms"


def others_share(board):
    """The CPU of every other thread, as a share of the time, while this one judges without a pause."""
    lines, began, own, whole = laplace_lines([1] * 20), time.monotonic(), time.thread_time(), time.process_time()
    while time.monotonic() - began < SECONDS:
        monitor = Monitor("m0", board.config.monitors["m0"].rules)
        for line in lines:
            monitor.observe(parse(line), time.time())
            board.post([monitor])
    return (time.process_time() - whole - (time.thread_time() - own)) / (time.monotonic() - began)


def main():
    board, port = fleet(), free_port()
    print("a monitor's page, the first time:", milliseconds(lambda: live.monitor_page(board, "m1", "")))
    print("a monitor's page:", milliseconds(lambda: live.monitor_page(board, "m1", "")))
    print(f"the overview of {MONITORS:,}:", milliseconds(lambda: live.overview_page(board, {})))
    with serving(board, str(port)):
        command = [sys.executable, "-c", VIEWER, f"http://127.0.0.1:{port}/"]
        viewers = [subprocess.Popen(command) for _ in range(VIEWERS)]
        try:
            print(f"{VIEWERS} viewers who reload without a pause take {others_share(board):.1%} of a core")
        finally:
            for viewer in viewers:
                viewer.kill()
                viewer.wait()


if __name__ == "__main__":
    main()
