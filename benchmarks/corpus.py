"""Every leak and sound twin of the tests and benchmarks, against the calls and CPU time that 0.3.0 took on it.

`--freeze` writes corpus.csv. To do that for another version, run this file from the root of that version's checkout.
"""

import argparse
import csv
import itertools
import multiprocessing
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dpwatch
from benchmarks import audit_calls, public_faults, search_ratios, shared_noise, verdicts
from tests.dpwatch.discovery import test_leaks, test_reused_noise
from tests.dpwatch.outputs import test_besides_the_value as besides
from tests.dpwatch.outputs import test_verdicts
from tests.rigs import batches, faults

FROZEN = Path(__file__).with_suffix(".csv")
BIT = {"x": 0, "x_prime": 1}
TWIN_CALLS = 300
DEAR = 0.5  # CPU seconds for each seed that is asked for, after which a leak gets no more of them


class Row(NamedTuple):
    """`calls` is the median, and `seconds` the mean CPU time of a run. A twin that raises no alarm has 0 `alarms`."""

    name: str
    runs: int
    alarms: int
    calls: float
    seconds: float


def audited(make, calls, seed):
    """`make` takes a generator, and gives a mechanism and the keywords of `audit`."""
    result = search_ratios.audit(*make(np.random.default_rng(seed)), calls, seed)
    return result.alarm, result.calls


def on_a_bit(mechanism, calls, *options, **keys):
    return partial(audited, lambda rng: (lambda x: mechanism(x, rng, *options), BIT | keys), calls)


def probed(mechanism, sound, seed):
    state = shared_noise.monitored(mechanism, seed, 2 if sound else 6, sound, samples=200)
    return bool(state.alarm), state.windows * 400


def watched(mechanism, seed):
    monitor = batches.monitor(samples=500)
    return bool(test_leaks.watch(monitor, mechanism, 12, np.random.default_rng(seed))), monitor.state.windows * 1000


def statdp(name, calls, seed):
    result = audit_calls.statdp(name, seed, calls=calls)
    return result.alarm, result.calls


def told(release):
    return lambda x, rng, leak: release(rng, besides.tells(x, rng, leak))


def in_bulk(shape, scale, rng):
    return lambda x, n: shape(x + rng.laplace(0, scale, n), rng.integers(3)), BIT | {"vectorised": True}


def too_little(keys, rng):
    claim = verdicts.stated(keys)
    scale = 0.5 / claim.largest_shift(claim.usual_noise)
    return lambda x, n: x + scale * claim.usual_noise.draw(rng, n), BIT | keys | {"vectorised": True}


def with_twins(leak):
    """The cases that have a leaking and a sound form, in one of them."""

    def calls(most):
        return most if leak else TWIN_CALLS

    for name, mechanism in shared_noise.LEAKS.items():
        yield f"shared noise: {name}", on_a_bit(mechanism, 1000 if leak else 100, not leak, mu=1)
    for name, (mechanism, most, _) in test_verdicts.CASES.items():
        yield f"outputs: {name}", on_a_bit(mechanism, calls(2 * most), leak)
    for name, (release, _) in besides.CASES.items():
        yield f"besides: {name}", on_a_bit(told(release), calls(1000), leak)
    for name, shape in besides.SHARED.items():
        yield f"bulk: {name}", partial(audited, partial(in_bulk, shape, 0.2 if leak else 1), 3000)
    for name, case in faults.CASES.items():
        yield f"search: {name}", partial(audited, partial(case, broken=leak), 20_000 if leak else 1000)
    for name in audit_calls.BROKEN if leak else audit_calls.SOUND:
        yield f"statdp: {name}", partial(statdp, name, 420_000 if leak else 10_000)
    for name in ("one draw, 10 cells", "two statistics", "a ratio", "an exact norm of 3", "an exact total of 40"):
        yield f"probe: {name}", partial(probed, shared_noise.LEAKS[name], not leak)


def leaks():
    yield from with_twins(leak=True)
    for name, (mechanism, _) in test_leaks.LEAKS.items():
        yield f"monitor: {name}", partial(watched, mechanism)
    for name, keys in verdicts.CLAIMS.items():
        yield f"half the noise: {name}", partial(audited, partial(too_little, keys), 100_000)
    for name, (case, _, pins, _) in public_faults.FAULTS.items():
        if all(map(public_faults.installed, pins.split())):
            yield f"public: {name}", partial(audited, lambda rng, case=case: case(), 10_000)


def twins():
    yield from with_twins(leak=False)
    yield "monitor: sound", partial(watched, test_leaks.sound)
    for mechanism in shared_noise.CORRELATED:
        yield f"correlated: {mechanism.__name__}", on_a_bit(mechanism, TWIN_CALLS, mu=1)
    for name, mechanism in test_reused_noise.REPEATING_SOUNDLY.items():
        yield f"repeating: {name}", on_a_bit(mechanism, TWIN_CALLS)


CASES = dict(leaks()) | {f"twin of {name}": run for name, run in twins()}


def measured(name, seeds):
    """A run that gives no verdict counts as no alarm."""
    warnings.simplefilter("ignore")
    began, runs = time.process_time(), []
    for seed in range(1 if name.startswith("twin") else seeds):
        try:
            runs.append(CASES[name](seed))
        except dpwatch.DpwatchError:
            runs.append((False, float("inf")))
        if (seconds := time.process_time() - began) > DEAR * seeds:
            break
    alarms, calls = zip(*runs, strict=True)
    return Row(name, len(runs), sum(alarms), statistics.median(calls), round(seconds / len(runs), 3))


def frozen():
    with FROZEN.open(encoding="utf-8", newline="") as file:
        rows = itertools.islice(csv.reader(file), 1, None)
        return {name: Row(name, int(runs), int(alarms), *map(float, rest)) for name, runs, alarms, *rest in rows}


def freeze(rows):
    with FROZEN.open("w", encoding="utf-8", newline="", buffering=1) as file:
        csv.writer(file, lineterminator="\n").writerows(itertools.chain([Row._fields], rows))


def compare(rows):
    before, pairs = frozen(), []
    for new in rows:
        pairs.append((old := before[new.name], new))
        shown = (f"{each.alarms}/{each.runs} {each.calls:7,.0f} calls {each.seconds:6.2f} s" for each in (old, new))
        print(f"{new.name:66}", " → ".join(shown), flush=True)
    leaking = [(old, new) for old, new in pairs if not new.name.startswith("twin")]
    print("Faults lost:", [new.name for old, new in leaking if new.alarms / new.runs < old.alarms / old.runs])
    print("Twins that alarm:", [new.name for _, new in pairs if new.name.startswith("twin") and new.alarms])
    if ratios := [(new.calls / old.calls, new.name) for old, new in leaking if old.alarms and new.alarms]:
        worst, name = max(ratios)
        print(f"Calls: median ratio {statistics.median(ratio for ratio, _ in ratios):.2f}, worst {worst:.2f} ({name})")
    print(f"CPU: ratio {sum(new.seconds for _, new in pairs) / sum(old.seconds for old, _ in pairs):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="in the names of the cases to run")
    parser.add_argument("--seeds", type=int, default=3, help="of each leak, unless it is dear")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--freeze", action="store_true")
    options = parser.parse_args()
    names = [name for name in CASES if any(word in name for word in options.words)]
    names = names if options.freeze else [name for name in frozen() if name in names]
    with multiprocessing.Pool(options.processes) as pool:
        (freeze if options.freeze else compare)(pool.imap(partial(measured, seeds=options.seeds), names))
