"""Rehearsals: the runs that each fault takes, the sound twins, and dpwatch's own work on a large release."""

import argparse
import functools
import math
import resource
import statistics
import time

import numpy as np
import pandas as pd

import dpwatch
from dpwatch_probe.canaries.lessons import TEACHING_RUNS, Lessons, deal
from tests.rigs.rehearsed import FAULTS, SOUND, rehearse


def audit(job, canaries, rho, seed, most):
    """The runs to a proof, with the rows that `dpwatch.audit` makes up."""
    rng = np.random.default_rng([seed, 1])
    result = dpwatch.audit(
        lambda rows: job(np.bincount(rows["place"], minlength=canaries), rng, rho),
        x=pd.DataFrame({"place": [0, 1]}),
        neighbours="add_remove",
        domain={"columns": {"place": {"min": 0, "max": canaries - 1}}},
        canaries={"over": "place", "ballast": 200},
        rho=rho,
        max_calls=most,
        seed=seed,
    )
    return result.calls if result.alarm else math.inf


def faults(options):
    print("| fault | canaries | ρ | median runs | most |\n|---|---|---|---|---|")
    for name, (job, canaries, rho, _) in FAULTS.items():
        runs = list(map(functools.partial(audit, job, canaries, rho, most=40), range(options.runs)))
        print(f"| {name} | {canaries} | {rho} | {statistics.median_high(runs)} | {max(runs)} |", flush=True)


def sound(options):
    """Of 25 runs each, at α = 0.05."""
    for name, job in SOUND.items():
        alarms = sum(rehearse(*job, seed)[0] < math.inf for seed in range(options.twins))
        print(f"{name}: {alarms} alarms in {options.twins}", flush=True)


def cost(options):
    """Every number follows a canary, which is the most work."""
    rng, lessons, times = np.random.default_rng(0), Lessons(options.canaries), []
    owner = np.arange(options.numbers) % options.canaries
    for number in range(TEACHING_RUNS + 2):
        dealt = deal(number, options.canaries, 200, rng)
        release = (dealt.people + (0 if dealt.coins is None else dealt.coins))[owner] + rng.normal(size=len(owner))
        if options.table:
            release = pd.DataFrame({"key": [f"k{nth}" for nth in range(len(owner))], "count": release})
        start = time.process_time()
        seen = lessons.take(dealt, release, rng).seen
        times.append(round(time.process_time() - start, 2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"CPU seconds for each run: {times}; {peak:.0f} MB at most; {seen:,} canaries seen")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["faults", "sound", "cost"])
    parser.add_argument("--runs", type=int, default=9)
    parser.add_argument("--twins", type=int, default=1000)
    parser.add_argument("--numbers", type=int, default=1_000_000)
    parser.add_argument("--canaries", type=int, default=10_000)
    parser.add_argument("--table", action="store_true", help="a frame with text keys, in place of an array")
    arguments = parser.parse_args()
    globals()[arguments.what](arguments)
