"""What a test leaves to chance is the same in every run, in its own process and in those that it starts."""

import os
import subprocess
import sys

from tests.rigs.on_path import seeded_entropy

DRAWS = """
import numpy, os, random, secrets
def draw():
    generators = numpy.random.default_rng(), random, random.Random(), secrets.SystemRandom()
    print(*(each.random() for each in generators), flush=True)
draw()
if not os.fork():
    draw()
    os._exit(0)
os.wait()
"""


def test_a_seed_gives_the_same_draws_again_and_no_two_processes_share_them(tmp_path):
    def draws(seed, turns):
        env = os.environ | {seeded_entropy.SEED: seed, seeded_entropy.TURNS: str(tmp_path / turns)}
        return subprocess.run([sys.executable, "-c", DRAWS], env=env, capture_output=True, check=True).stdout.split()

    first, next_process, again, other_seed = draws("a", "1"), draws("a", "1"), draws("a", "2"), draws("b", "3")
    assert again == first
    assert len({*first, *next_process, *other_seed}) == 3 * 8
