"""What the search costs: calls to a proof from an ordinary input and its domain, over calls with the pair given.

Where a fault has no pair written down, the pair is the one that convicted. A miss counts as the calls that it spent.
The figures on the left are those of 0.3.0, in search_ratios.csv. `--save` writes such a file.
"""

import argparse
import contextlib
import csv
import statistics
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dpwatch
from benchmarks import public_faults, stand_ins
from tests.rigs import faults

FROZEN = Path(__file__).with_suffix(".csv")
OF_THE_SEARCH = {"x", "neighbours", "unit", "domain", "valid"}
LIBRARIES = {
    f"library: {name}": lambda rng, broken, case=case: case()
    for name, (case, _, pins, _) in public_faults.FAULTS.items()
    if all(map(public_faults.installed, pins.split()))
}
CASES = (
    {f"rig: {name}": case for name, case in faults.CASES.items()}
    | LIBRARIES
    | {f"report: {name}": case for name, case in stand_ins.CASES.items()}
)


class Run(NamedTuple):
    """`paired` is 0 if there was no pair, or it did not convict. `seconds` is the CPU time of the blind audit."""

    name: str
    seed: int
    convicted: int
    blind: int
    paired: int
    seconds: float


class Fault(NamedTuple):
    """Medians over the runs. `paired` is NaN if no run has it."""

    convicted: int
    runs: int
    blind: float
    paired: float

    @property
    def ratio(self):
        return self.blind / self.paired

    def __str__(self):
        return f"{self.convicted}/{self.runs} {self.blind:7,.0f} / {self.paired:6,.0f} = {self.ratio:5.1f}"


def audit(mechanism, keys, calls, seed, **limits):
    """The claim is ε = 1 unless `keys` has another."""
    claim = {} if {"mu", "rho", "rdp", "curve"} & set(keys) else {"epsilon": 1}
    return dpwatch.audit(mechanism, max_calls=calls, seed=seed, jobs=1, progress=False, **limits, **claim | keys)


def measured(name, seed, options):
    mechanism, keys = CASES[name](np.random.default_rng(seed), not options.sound)
    calls = options.max_calls or (100_000 if name.startswith("report") else 20_000)
    pair, began, paired = keys.pop("pair", None), time.process_time(), 0
    try:
        result = audit(mechanism, keys, calls, seed, max_seconds=options.max_seconds)
        convicted, blind = result.alarm, result.calls
    except dpwatch.DpwatchError as no_verdict:
        result, convicted, blind = no_verdict, False, calls
    seconds = round(time.process_time() - began, 2)
    if options.show:
        print(f"\n{name}\n{result}\n", flush=True)
    if convicted and not pair:
        pair = result.pair.x, result.pair.x_prime
    if pair and not options.sound:
        given = {key: keys[key] for key in keys.keys() - OF_THE_SEARCH} | {"x": pair[0], "x_prime": pair[1]}
        with contextlib.suppress(dpwatch.DpwatchError):
            proof = audit(mechanism, given, calls, seed)
            paired = proof.calls * proof.alarm
    return Run(name, seed, int(convicted), blind, paired, seconds)


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [Run(name, *map(int, counts), float(seconds)) for name, *counts, seconds in list(csv.reader(file))[1:]]


def write(path, runs):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([Run._fields, *runs])


def fault(name, runs):
    own = [run for run in runs if run.name == name]
    blind, paired = [run.blind for run in own], [run.paired for run in own if run.paired]
    medians = (statistics.median(calls or [np.nan]) for calls in (blind, paired))
    return Fault(sum(run.convicted for run in own), len(own), *medians)


def summarise(old_runs, new_runs):
    names = {run.name for run in old_runs} & {run.name for run in new_runs}
    before, after = ({name: fault(name, runs) for name in sorted(names)} for runs in (old_runs, new_runs))
    for title, side in ("Before", before), ("After", after):
        if ratios := {name: each.ratio for name, each in side.items() if each.paired > 0}:
            worst, median = max(ratios, key=ratios.get), statistics.median(ratios.values())
            print(f"{title}: median ratio {median:.1f} over {len(ratios)} faults, worst {ratios[worst]:.0f} ({worst})")
    if changes := [after[name].blind / before[name].blind for name in names]:
        print(f"Blind calls, after over before: median {statistics.median(changes):.2f}, worst {max(changes):.2f}")
    shares = [{name: each.convicted / each.runs for name, each in side.items()} for side in (before, after)]
    print("Faults lost, in some runs or all:", [name for name in before if shares[1][name] < shares[0][name]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="in the names of the faults to run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--max-calls", type=int, help="20,000 by default, and 100,000 for a report's stand-in")
    parser.add_argument("--max-seconds", type=float, help="of each blind audit")
    parser.add_argument("--sound", action="store_true", help="audit the sound twins")
    parser.add_argument("--show", action="store_true", help="print each blind audit's verdict")
    parser.add_argument("--save", type=Path, metavar="CSV")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    frozen, runs = read(FROZEN), []
    for name in CASES:
        if any(word in name for word in options.words) and not (options.sound and name in LIBRARIES):
            runs += [measured(name, options.first_seed + number, options) for number in range(options.seeds)]
            before = "" if options.sound else f"{fault(name, frozen)}  →  "
            print(f"{name:45} {before}{fault(name, runs)}", flush=True)
            if options.save:
                write(options.save, runs)
    if options.sound:
        print(f"False alarms: {sum(run.convicted for run in runs)} in {len(runs)}")
    else:
        summarise(frozen, runs)
