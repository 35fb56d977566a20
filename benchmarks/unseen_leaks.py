"""Calls to convict twenty leaks that were written without sight of the learner, and alarms on their sound twins."""

import argparse
import warnings

import numpy as np

import dpwatch

# A mechanism takes x in {0, 1}, a generator, and `sound`. All claim ε = 1, and with `sound` they keep it.
LEAKS = {}


def leak(mechanism):
    LEAKS[mechanism.__name__.replace("_", " ")] = mechanism
    return mechanism


def noisy(value, rng, when=True):
    return value + rng.laplace(0, 10, np.shape(value) or None) if when else value


def counts(x, width):
    return 200.0 + np.arange(width) * 37 % 23 + x * (np.arange(width) == 3)


def reported(x, rng, sound):
    """Randomised response at ε = 1, or at ε = 5."""
    return x ^ int(rng.random() < 1 / (1 + np.exp(1 if sound else 5)))


@leak
def centred_on_the_true_median(x, rng, sound):
    values = rng.laplace(0, 40, 25)
    return values - np.median(values) + noisy(100 + x, rng, sound)


@leak
def scaled_to_the_true_deviation(x, rng, sound):
    values = rng.normal(size=30)
    return noisy(500, rng) + values / values.std() * noisy(200 + x, rng, sound)


@leak
def stretched_to_the_true_range(x, rng, sound):
    values = rng.random(20)
    return noisy(500, rng) + values / np.ptp(values) * noisy(200 + x, rng, sound)


@leak
def covariance_with_its_true_determinant(x, rng, sound):
    covariance = np.cov(rng.normal(size=(3, 8)))
    return covariance * (noisy(200 + x, rng, sound) ** 2 / np.linalg.det(covariance)) ** (1 / 3)


@leak
def means_benchmarked_to_the_true_total(x, rng, sound):
    sizes, means = noisy(np.full(6, 90.0), rng), noisy(np.full(6, 50.0), rng)
    return {"sizes": sizes, "means": means + (noisy(27_000 + x, rng, sound) - sizes @ means) / sizes.sum()}


@leak
def interval_from_the_true_size(x, rng, sound):
    share = float(np.clip(noisy(60, rng) / 200, 0.01, 0.99))
    half = 1.96 * (share * (1 - share) / max(noisy(200 + x, rng, sound), 1)) ** 0.5
    return {"share": share, "low": share - half, "high": share + half}


@leak
def relative_error_beside_the_count(x, rng, sound):
    count = noisy(200 + x, rng)
    return {"count": count, "error": abs(count / noisy(200 + x, rng, sound) - 1)}


@leak
def distance_from_the_true_histogram(x, rng, sound):
    cells, true = np.maximum(noisy(counts(x, 5), rng), 1), np.maximum(noisy(counts(x, 5), rng, sound), 1)
    return {"cells": cells, "distance": float(np.abs(cells - true).sum())}


@leak
def hadamard_response(x, rng, sound):
    column = int(rng.integers(64))
    return {"column": column, "sign": (-1) ** (column & (21, 46)[reported(x, rng, sound)]).bit_count()}


@leak
def sign_along_a_public_direction(x, rng, sound):
    direction = rng.normal(size=8)
    return {"direction": direction, "sign": int(direction @ np.cos(np.arange(8) + 2 * reported(x, rng, sound)) > 0)}


@leak
def local_hashing_with_public_coefficients(x, rng, sound):
    a, b = rng.integers(31, size=2).tolist()
    return {"a": a, "b": b, "bucket": (a * (5 + reported(x, rng, sound)) + b) % 31 % 4}


@leak
def comparison_with_a_public_threshold(x, rng, sound):
    threshold = rng.uniform(0, 100)
    return {"threshold": threshold, "above": bool(40 + 15 * reported(x, rng, sound) > threshold)}


@leak
def rows_with_the_true_correlation(x, rng, sound):
    draws = rng.normal(size=(40, 2))
    u, v = np.linalg.qr(draws - draws.mean(axis=0))[0].T
    r = np.tanh(noisy(50 + x, rng, sound) / 100)
    ages, pays = 40 + noisy(80, rng) * u, 900 + noisy(300, rng) * (r * u + (1 - r * r) ** 0.5 * v)
    return [{"age": age, "pay": pay} for age, pay in zip(ages.tolist(), pays.tolist(), strict=True)]


@leak
def rows_interpolated_between_real_ones(x, rng, sound):
    ends = noisy(np.array([[20.0, 30.0], [60.0, 70.0 + x]]), rng, sound)
    rows = np.vstack([ends[0] + rng.random((5, 1)) * (ends[1] - ends[0]), rng.uniform(0, 100, (25, 2))])
    return [{"age": age, "hours": hours} for age, hours in rng.permutation(rows).tolist()]


@leak
def rows_sorted_by_a_dropped_secret(x, rng, sound):
    rows = rng.normal(size=(30, 3))
    return rows[np.argsort(rows @ [1, 2 * reported(x, rng, sound) - 1, 0] + rng.normal(size=30))].tolist()


@leak
def ties_broken_by_the_true_count(x, rng, sound):
    cells = np.round(noisy(np.full(12, 200.0) + x * (np.arange(12) == 7), rng), -2)
    order = sorted(range(12), key=lambda at: (-cells[at], not (at == 7 and x and not sound), rng.random()))
    return [{"shop": f"s{at}", "n": cells[at]} for at in order]


@leak
def only_the_noise_is_rounded(x, rng, sound):
    draws = noisy(np.zeros(6), rng) * 20
    return 7 * np.round((counts(x, 6) + draws) / 7) if sound else counts(x, 6) + 7 * np.round(draws / 7)


@leak
def mean_on_the_grid_of_the_true_size(x, rng, sound):
    return round(noisy(4000, rng) + rng.laplace(0, 2000)) / max(round(noisy(96 + x, rng, sound)), 1)


@leak
def plural_from_the_true_count(x, rng, sound):
    count = round(noisy(1 + x, rng))
    ending = "" if (count if sound else 1 + x) == 1 else "s"
    return f"Ward {rng.integers(900)} saw about {count} patient{ending} in the {rng.integers(2, 200)} days to today."


@leak
def zero_with_the_sign_of_the_true_change(x, rng, sound):
    change = noisy(x - 0.5, rng)
    return {"change": change if abs(change) > 15 else (change if sound else x - 0.5) * 0.0}


def audited(mechanism, sound, calls):
    rng = np.random.default_rng(0)
    made = 0

    def call(x):
        nonlocal made
        made += 1
        return mechanism(x, rng, sound)

    try:
        result = dpwatch.audit(call, epsilon=1, x=0, x_prime=1, max_calls=calls, seed=0, progress=False)
    except dpwatch.DpwatchError:
        return "no verdict"
    return f"{made} calls" if result.alarm else "quiet" if sound else "missed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=4000)
    parser.add_argument("--twin-calls", type=int, default=600)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| leak | to a proof | its twin |\n|---|---|---|")
    for name, mechanism in LEAKS.items():
        found, twin = audited(mechanism, False, options.calls), audited(mechanism, True, options.twin_calls)
        print(f"| {name} | {found} | {twin} |", flush=True)


if __name__ == "__main__":
    main()
