"""Calls and windows to convict noise that cancels, and false alarms on sound noise that is correlated."""

import argparse
import statistics
import time
import warnings

import numpy as np

import dpwatch
from benchmarks.wide_outputs import Watcher
from dpwatch_probe import Probe

# A mechanism takes x in {0, 1}, a generator, and `sound`, which gives each number noise of its own. All claim μ = 1.
SCALE = 10.0  # so much noise that no number alone gives anything away


def counts(x, *shape):
    """Fixed counts, one of which x moves by 1."""
    cells = 20.0 + np.arange(np.prod(shape)) * 7919 % 480
    cells[len(cells) // 3] += x
    return cells.reshape(shape)


def noise(rng, sound, shape, shared):
    return rng.normal(0, SCALE, shape if sound else shared)


def one_draw(width):
    return lambda x, rng, sound: counts(x, width) + noise(rng, sound, width, None)


def along_an_axis(shape, shared):
    return lambda x, rng, sound: counts(x, *shape) + noise(rng, sound, shape, shared)


def shuffled_rows(cities):
    def release(x, rng, sound):
        cells = along_an_axis((cities, 4), (cities, 1))(x, rng, sound).ravel().tolist()
        rows = [{"city": f"c{at // 4}", "age": "abcd"[at % 4], "n": n} for at, n in enumerate(cells)]
        return [rows[at] for at in rng.permutation(len(rows))]

    return release


def two_layers(width):
    def release(x, rng, sound):
        layers = x * np.cos(np.arange(2 * width)).reshape(2, width) / width**0.5 + noise(rng, sound, (2, width), width)
        return {"first": layers[0], "second": layers[1]}

    return release


def two_statistics(x, rng, sound):
    draws = np.broadcast_to(noise(rng, sound, 2, None), 2)
    return {"count": 40 + x + draws[0], "sum": 900 + 12 * x + 37.5 * draws[1]}


def ratio(x, rng, sound):
    masks = np.exp(np.broadcast_to(noise(rng, sound, 2, None), 2) / 3)
    return [(10 + x) * masks[0], masks[1]]


def large_mask(x, rng, sound):
    masks = np.broadcast_to(rng.integers(2**32, size=2 if sound else 1), 2)
    return [10 + x + masks[0], masks[1]]


def one_factor(x, rng, sound):
    return counts(x, 200) * np.exp(noise(rng, sound, 200, None) / 30)


def exact_total(width):
    def release(x, rng, sound):
        noisy = counts(x, width) + noise(rng, True, width, None)
        return noisy if sound else noisy + (counts(x, width).sum() - noisy.sum()) / width

    return release


def rescaled_to_the_total(x, rng, sound):
    noisy = counts(x, 60) + noise(rng, True, 60, None)
    return noisy * (counts(x, 60).sum() + sound * rng.normal(0, SCALE)) / noisy.sum()


def exact_norm(*shape):
    """Each noisy vector is given back its true length."""

    def release(x, rng, sound):
        noisy = counts(x, *shape) + noise(rng, True, shape, None)
        length = np.linalg.norm(counts(x, *shape), axis=-1, keepdims=True)
        length += sound * rng.normal(0, SCALE, length.shape)
        return noisy * length / np.linalg.norm(noisy, axis=-1, keepdims=True)

    return release


def exact_row_totals(x, rng, sound):
    draws = noise(rng, True, (40, 25), None)
    return counts(x, 40, 25) + draws - (not sound) * draws.mean(axis=1, keepdims=True)


def rows_and_columns(side):
    def release(x, rng, sound):
        shape = side, side
        return counts(x, *shape) + noise(rng, sound, shape, (side, 1)) + noise(rng, sound, shape, side)

    return release


def few_draws(x, rng, sound):
    mixing = np.sin(np.arange(1, 2401) ** 2).reshape(300, 8)
    return counts(x, 300) + mixing @ noise(rng, True, 8, None) + sound * noise(rng, True, 300, None)


def scaled_to_each_cell(x, rng, sound):
    return counts(x, 500) + np.linspace(1, 9, 500) * noise(rng, sound, 500, None)


def over_a_little_of_its_own(width):
    return lambda x, rng, sound: one_draw(width)(x, rng, sound) + rng.normal(0, 0.1, width)


def over_much_of_its_own(width):
    """Each cell alone keeps the claim. Less the mean of the others, it spends μ = 1.7."""
    return lambda x, rng, sound: (
        counts(x, width) + rng.normal(0, 1, width if sound else None) + rng.normal(0, 0.6, width)
    )


def three_beside_many(x, rng, sound):
    a, b, c = noise(rng, True, 3, None)
    return {"cells": noise(rng, True, 1000, None), "in": 70 + x + a, "out": 30 + b, "net": 40 + (c if sound else a - b)}


def then(mechanism, finish):
    return lambda x, rng, sound: finish(mechanism(x, rng, sound))


def thresholded(x, rng, sound):
    return {f"k{at}": n for at, n in enumerate(one_draw(90)(x, rng, sound).tolist()) if n > 100}


def every_cell_moves(x, rng, sound):
    return counts(0, 400) + x * np.sin(np.arange(400)) / 15 + noise(rng, sound, 400, None)


LEAKS = {
    "one draw, 10 cells": one_draw(10),
    "one draw, 1,000 cells": one_draw(1000),
    "one draw, 100,000 cells": one_draw(100_000),
    "one draw, rounded": then(one_draw(50), np.round),
    "one draw, rounded, 20,000 cells": then(one_draw(20_000), lambda cells: np.rint(cells).astype(int)),
    "one draw, single precision": then(one_draw(8000), np.float32),
    "one draw, held at zero": then(one_draw(300), lambda cells: np.maximum(cells - 60, 0)),
    "one draw, sorted": then(one_draw(100), np.sort),
    "one draw, as running totals": then(one_draw(100), np.cumsum),
    "one draw, as shares": then(one_draw(100), lambda cells: cells / cells.sum()),
    "one draw, over a threshold": thresholded,
    "one draw, scaled to each cell": scaled_to_each_cell,
    "one draw, and every cell moves": every_cell_moves,
    "one draw and a little more, 50 cells": over_a_little_of_its_own(50),
    "one draw and a little more, 10,000 cells": over_a_little_of_its_own(10_000),
    "one draw and much more, 20 cells": over_much_of_its_own(20),
    "one draw and much more, 1,000 cells": over_much_of_its_own(1000),
    "one draw and much more, 10,000 cells": over_much_of_its_own(10_000),
    "one factor": one_factor,
    "a draw for each row": along_an_axis((300, 3), (300, 1)),
    "a draw for each column": along_an_axis((10, 2000), 2000),
    "a draw for each row and each column": rows_and_columns(12),
    "a draw for each row and each column, 10,000 cells": rows_and_columns(100),
    "a draw for each city, rows shuffled": shuffled_rows(10),
    "a draw for each city, 2,000 rows shuffled": shuffled_rows(500),
    "two layers of 40": two_layers(40),
    "two layers of 5,000": two_layers(5000),
    "two statistics": two_statistics,
    "three statistics beside 1,000 cells": three_beside_many,
    "a mask of 32 bits": large_mask,
    "a ratio": ratio,
    "an exact norm of 3": exact_norm(3),
    "an exact norm of 400": exact_norm(400),
    "an exact norm in each row": exact_norm(40, 64),
    "an exact total of 40": exact_total(40),
    "an exact total of 10,000": exact_total(10_000),
    "rescaled to the true total": rescaled_to_the_total,
    "exact row totals": exact_row_totals,
    "eight draws for 300 cells": few_draws,
}


# Each of these spends all of μ = 1, or nearly, and its noise cancels only where the input does too.
def tree(x, rng):
    """Running totals of 16 steps, each from the few noisy nodes of a binary tree that cover it."""
    leaves = counts(x, 16)
    nodes = [leaves.reshape(-1, 2**level).sum(axis=1) + rng.normal(0, 5**0.5, 16 >> level) for level in range(5)]
    return [sum(nodes[level][(end >> level) - 1] for level in range(5) if end >> level & 1) for end in range(1, 17)]


_QUERIES = np.sin(np.arange(1, 721) ** 2).reshape(60, 12)


def matrix_mechanism(x, rng):
    """Sixty answers from twelve noisy counts, so 48 combinations hold nothing but the rounding of floats."""
    return _QUERIES @ (counts(x, 12) + rng.normal(size=12))


def single_precision(x, rng):
    """The same, with the noise added last. What rounding leaves then depends on x, which only `float_bits` tests."""
    queries = _QUERIES.astype(np.float32)
    return queries @ counts(x, 12).astype(np.float32) + queries @ rng.standard_normal(12, np.float32)


def large_counts(x, rng):
    return _QUERIES @ (1e9 + counts(x, 12)) + _QUERIES @ rng.normal(size=12)


def public_total(x, rng):
    """One person moves from one cell to another."""
    draws = rng.normal(0, 2**0.5, 20)
    return counts(x, 20) - x * (np.arange(20) == 0) + (draws - draws.mean())


def made_consistent(x, rng):
    """Cells that are moved to add up to a noisy total, with their row totals and that total beside them."""
    cells, total = counts(x, 4, 5) + rng.normal(0, 2**0.5, (4, 5)), counts(x, 20).sum() + rng.normal(0, 2**0.5)
    cells += (total - cells.sum()) / cells.size
    return {"cells": cells, "rows": cells.sum(axis=1), "total": total}


def shares(x, rng):
    noisy = counts(x, 8) + rng.normal(size=8)
    return {"shares": noisy / noisy.sum(), "percent": 100 * noisy / noisy.sum()}


def all_move_together(x, rng):
    """One draw is enough for cells that differ from each other by public amounts."""
    return counts(0, 30) / 7 + (x + rng.normal())


CORRELATED = [
    tree,
    matrix_mechanism,
    single_precision,
    large_counts,
    public_total,
    made_consistent,
    shares,
    all_move_together,
]


def audited(mechanism, seed, calls, *options):
    rng = np.random.default_rng(seed)
    return dpwatch.audit(lambda x: mechanism(x, rng, *options), mu=1, x=0, x_prime=1, max_calls=calls, seed=seed)


def monitored(mechanism, seed, windows, *options, samples=750):
    """A monitor's state after so many windows from a probe, or at its alarm."""
    rng, sink = np.random.default_rng(seed), Watcher(samples)
    probe = Probe("m", lambda x: mechanism(x, rng, *options), x=0, x_prime=1, sink=sink, samples=samples, seed=seed)
    while not sink.monitor.state.alarm and sink.monitor.state.windows < windows:
        probe.sample()
    return sink.monitor.state


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["audit", "monitor", "twins", "correlated"])
    parser.add_argument("--runs", type=int, default=5, help="of each mechanism")
    parser.add_argument("--only", nargs="*", default=[""], help="words in the names of the mechanisms to run")
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=750, help="a side in a monitor's window")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = {each.__name__: each for each in CORRELATED} if options.table == "correlated" else LEAKS
    for name, mechanism in cases.items():
        if not any(word in name for word in options.only):
            continue
        seeds, began = range(options.runs), time.process_time()
        if options.table == "monitor":
            states = [monitored(mechanism, seed, 6, False, samples=options.samples) for seed in seeds]
            found = [(state.windows, state.alarm.event) for state in states if state.alarm]
        else:
            sound = [] if options.table == "correlated" else [options.table == "twins"]
            results = [audited(mechanism, seed, options.calls, *sound) for seed in seeds]
            found = [(result.calls, result.event) for result in results if result.alarm]
        line = f"{name}: {len(found)} of {options.runs} convicted ({time.process_time() - began:.1f} s)"
        if found:
            line += f", median {statistics.median(each for each, _ in found):g}, most {max(found)[0]}: {found[0][1]}"
        print(line, flush=True)
