from dpwatch.config.config_file import load
from dpwatch.probing import workers
from tests.rigs.processes import until

MECHANISMS = """
import pathlib, time
def hangs_once(x):
    mark = pathlib.Path(__file__).with_name("hung")
    if not mark.exists():
        mark.touch()
        time.sleep(1000)
"""


def test_a_hung_mechanism_gets_a_new_process(write):
    write("once.py", MECHANISMS)
    config = load(write("m.toml", '[monitors.m]\nepsilon = 1\nmechanism = "once:hangs_once"\nx = 0\nx_prime = 1'))
    with workers.Workers(config, hang_seconds=5) as probes:
        assert until(lambda: probes.take(0.1))[0].monitor == "m"
        assert probes.statuses["m"].restarts >= 1


def test_monitors_past_the_limit_share_processes(write, monkeypatch):
    monkeypatch.setattr(workers, "MAX_PROCESSES", 2)
    text = '[defaults]\nepsilon = 1\nmechanism = "builtins:abs"\nx = 0\nx_prime = 1\n'
    config, sampled = load(write("m.toml", text + "".join(f"[monitors.{name}]\n" for name in "abcde"))), []
    with workers.Workers(config, rounds=2) as probes:
        until(lambda: sampled.extend(probes.take(0.1)) or not probes.unfinished)
    assert sorted(each.monitor for each in sampled) == sorted("abcde" * 2)
