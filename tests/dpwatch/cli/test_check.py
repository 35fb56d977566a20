import os
import re
import subprocess

import pytest

from dpwatch.config.config_file import load
from dpwatch.probing.trial import try_out
from tests.rigs.processes import DPWATCH, ROOT

MECHANISMS = """
import random, time
def noisy(x): return x + random.Random().gauss(0, 1)
def cached(x): return x
def raises(x): raise KeyError(x)
def hangs(x): time.sleep(1000)
def size(x): return len(x) + random.Random().gauss(0, 1)
def two(x, y): pass
"""


@pytest.mark.parametrize(
    ("code", "kind", "cases"),
    [
        (
            0,
            "warning",
            {
                'mechanism = "m:noisy"\nevents = [{ name = "far", above = 99 }]': "the event 'far' was never hit",
                'mechanism = "m:cached"': "is there a cache",
                'mechanism = "m:noisy"\nx_prime = 0': "are the same",
                'mechanism = "m:noisy"\nepsilon = 15': "even a total leak takes",
                "mu = 9": "μ = 9 (Gaussian DP) can hardly be tested",
            },
        ),
        (
            2,
            "error",
            {
                'mechanism = "m:raises"': "calls raised KeyError",
                'mechanism = "m:two"': "cannot be called as f(input)",
                'mechanism = "absent:f"': "m.toml: monitors.case2.mechanism: cannot import 'absent'",
            },
        ),
    ],
    ids=["warnings", "errors"],
)
def test_says_what_is_wrong(dpwatch, write, code, kind, cases):
    write("m.py", MECHANISMS)
    tables = "".join(f"[monitors.case{number}]\n{keys}\n" for number, keys in enumerate(cases))
    done = dpwatch("check", write("m.toml", f"[defaults]\nepsilon = 1\nx = 0\nx_prime = 1\n{tables}"))
    lines = [line for line in done.stderr.splitlines() if line.startswith(kind)]
    assert done.returncode == code
    for number, message in enumerate(cases.values()):
        assert any(f"case{number}" in line and message in line for line in lines), message


def test_gives_up_on_a_mechanism_that_hangs(dpwatch, write):
    write("m.py", MECHANISMS)
    config = write("m.toml", '[monitors.m]\nepsilon = 1\nx = 0\nx_prime = 1\nmechanism = "m:hangs"')
    done = dpwatch("check", config, "--timeout", 1)
    assert (done.returncode, "no answer in 1 s" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ('x_file = "v.csv"\nneighbours = "add_remove"', "looks like a user id, but there is no `unit`"),
        ('x = [[1, 0], [1, 4], [2, 1], [3, 5]]\nneighbours = "add_remove"', "add unit = 0"),
        ('x = [3, 4]\nneighbours = "add_remove"\nbounds = [0, 9]', "a fault in clipping cannot show"),
        ('x_file = "v.csv"\nneighbours = "add_remove"\nunit = "Customer ID"', None),
        ('x = [3, 4]\nneighbours = "replace"\ndomain = { min = 0, max = 9, beyond = true }', None),
    ],
)
def test_shows_the_pairs_and_doubts_the_input_keys(dpwatch, write, keys, warning):
    write("m.py", MECHANISMS)
    write("v.csv", "Customer ID,paid\n7,1.5\n7,2.5\n8,3.0\n")
    done = dpwatch("check", write("m.toml", f'[monitors.m]\nepsilon = 1\nmechanism = "m:size"\nsamples = 50\n{keys}'))
    assert (done.returncode, done.stdout.count("x′") > 2) == (0, True)
    assert warning in done.stderr if warning else not done.stderr


def test_debugging_shows_where_a_mechanism_raises(dpwatch, write):
    write("m.py", MECHANISMS)
    config = write("m.toml", '[monitors.m]\nepsilon = 1\nx = 7\nx_prime = 8\nmechanism = "m:raises"')
    env = os.environ | {"DPWATCH_LOG": "debug"}
    log = subprocess.run([*DPWATCH, "check", config], env=env, capture_output=True, text=True).stderr
    assert log.count("in raises") == 1
    assert re.search("calls raised KeyError: [78]", log)  # either is first


@pytest.mark.parametrize("example", ["laplace", "opendp", "diffprivlib", "python_dp", "service/monitors"])
def test_the_examples_pass(dpwatch, example):
    done = dpwatch("check", ROOT / f"examples/{example}.toml")
    assert (done.returncode, ": ok" in done.stdout) == (0, True)


def test_waits_for_as_long_as_answers_come(write):
    """Each answer is well inside the patience, and all of them together are not."""
    write("m.py", "import time\ndef slow(x): return time.sleep(0.1) or x")
    pairs = ", ".join(f'{{ name = "{n}", x = 0, x_prime = {n} }}' for n in range(1, 21))
    config = write("m.toml", f'[monitors.m]\nepsilon = 1\nmechanism = "m:slow"\npairs = [{pairs}]')
    assert len(try_out(load(config).find("m"), config.parent, seconds=1e-3, patience=3).outputs) == 20
