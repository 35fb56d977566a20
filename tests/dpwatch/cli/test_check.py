import os
import subprocess

import pytest

from tests.rigs.processes import DPWATCH, ROOT

MECHANISMS = """
import random, time
def noisy(x): return x + random.Random().gauss(0, 1)
def cached(x): return x
def raises(x): raise KeyError(x)
def hangs(x): time.sleep(1000)
async def later(x): return x
def two(x, y): pass
"""


@pytest.mark.parametrize(
    ("keys", "code", "message"),
    [
        ('mechanism = "m:noisy"\nevents = [{ name = "far", above = 99 }]', 0, "the event 'far' was never hit"),
        ('mechanism = "m:cached"', 0, "is there a cache"),
        ('mechanism = "m:noisy"\nx_prime = 0', 0, "are the same"),
        ('mechanism = "m:noisy"\nepsilon = 15', 0, "even a total leak takes"),
        ('mechanism = "m:raises"', 2, "calls raised KeyError"),
        ('mechanism = "m:later"', 2, "it is async"),
        ('mechanism = "m:hangs"', 2, "no answer in 8 s"),
        ('mechanism = "m:two"', 2, "cannot be called as f(input)"),
        ('mechanism = "absent:f"', 2, "m.toml: monitors.m.mechanism: cannot import 'absent'"),
    ],
)
def test_says_what_is_wrong(dpwatch, write, keys, code, message):
    write("m.py", MECHANISMS)
    config = write("m.toml", f"[defaults]\nepsilon = 1\nx = 0\nx_prime = 1\n[monitors.m]\n{keys}")
    done = dpwatch("check", config, "--timeout", 8)
    assert (done.returncode, message in done.stderr) == (code, True)


def test_debugging_shows_where_a_mechanism_raises(dpwatch, write):
    write("m.py", MECHANISMS)
    config = write("m.toml", '[monitors.m]\nepsilon = 1\nx = 7\nx_prime = 8\nmechanism = "m:raises"')
    env = os.environ | {"DPWATCH_LOG": "debug"}
    log = subprocess.run([*DPWATCH, "check", config], env=env, capture_output=True, text=True).stderr
    assert (log.count("in raises"), log.count("KeyError: 7")) == (1, 1)


@pytest.mark.parametrize("example", ["laplace", "opendp", "diffprivlib", "python_dp", "service/monitors"])
def test_the_examples_pass(dpwatch, example):
    done = dpwatch("check", ROOT / f"examples/{example}.toml", "--timeout", 120)
    assert (done.returncode, ": ok" in done.stdout) == (0, True)
