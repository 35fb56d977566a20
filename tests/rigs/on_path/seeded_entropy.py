"""Replaces the system's entropy, for `random`, `secrets` and NumPy, with a stream that follows from a seed.

Each process of a test takes a number in turn and has a stream of its own, so no two share their noise.
Generators in compiled libraries, such as OpenDP's, are out of reach.
"""

import os
import random

SEED, TURNS = "DPWATCH_TEST_ENTROPY", "DPWATCH_TEST_TURNS"

_stream = random.Random()
_seed = random.Random.seed


def install():
    random._urandom = _stream.randbytes  # what `secrets` reads, and through it NumPy
    random.Random.seed = _seed_from_stream
    random.seed = random._inst.seed
    os.register_at_fork(after_in_child=restart)
    restart()


def restart():
    _seed(_stream, _own_seed())
    random.seed()


def _own_seed():
    """None outside a test, or in a process that has outlived the files of its test."""
    try:
        with open(os.environ[TURNS], "ab", buffering=0) as turns:
            turns.write(b".")
            return f"{os.environ[SEED]} {turns.tell()}"
    except (KeyError, OSError):
        return None


def _seed_from_stream(self, a=None, version=2):
    _seed(self, _stream.getrandbits(128) if a is None else a, version)
