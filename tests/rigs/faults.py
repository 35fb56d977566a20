"""Mechanisms whose fault shows only on some inputs, each with a sound twin, and what a user would say of them.

A case is `case(rng, broken)`. It returns a mechanism and the keywords of `audit`; where the fault hides is random.
"""

import collections
import math

import numpy as np

CASES = {}
AGES = [34.0, 51.0, 29.0, 62.0]
VISITS = [{"user": user, "day": day} for user, day in [(1, 0), (1, 1), (1, 4), (2, 1), (2, 2), (3, 5)]]
SHARES = {"x": [0.3, 0.9, 0.4], "domain": {"min": 0, "max": 1, "rows": [1, 5000]}}


def case(function):
    CASES[function.__name__] = function
    return function


def clipped(value, low, high):
    return min(max(value, low), high) if value == value else low


@case
def raises_at_one_size(rng, broken):
    size = rng.integers(100, 5000)

    def count(data):
        if broken and len(data) == size:
            raise IndexError
        return len(data) + rng.laplace()

    return count, {"neighbours": "add_remove", **SHARES}


@case
def no_noise_at_one_size(rng, broken):
    size = rng.integers(100, 5000)

    def mean(data):
        return (sum(data) + rng.laplace() * (not broken or len(data) != size)) / len(data) / 3

    return mean, {"neighbours": "replace", **SHARES}


@case
def no_whole_noise_at_one_size(rng, broken):
    size, p = rng.integers(100, 5000), 1 - math.exp(-1)

    def count(data):
        return len(data) + int(rng.geometric(p) - rng.geometric(p)) * int(not broken or len(data) != size)

    return count, {"neighbours": "add_remove", **SHARES}


@case
def overflows_from_one_size(rng, broken):
    size = rng.integers(100, 5000)

    def count(data):
        return (len(data) % size if broken else len(data)) + rng.laplace()

    return count, {"neighbours": "add_remove", **SHARES}


@case
def total_wraps(rng, broken):
    def total(data):
        return float(np.sum(data, dtype=np.int32 if broken else np.int64)) + rng.laplace(0, 10**6)

    domain = {"min": 0, "max": 10**6, "rows": [0, 5000]}
    return total, {"x": np.array([5, 80_000], np.int32), "neighbours": "add_remove", "domain": domain}


def _responses(rng, kinds, truthful):
    """Randomised response, in which one answer is also kept with probability `truthful`."""
    names = [f"site-{number}" for number in range(kinds)]
    odd, keep = names[rng.integers(10, kinds - 10)], (math.e - 1) / (math.e - 1 + kinds)

    def respond(name):
        return name if rng.random() < keep + truthful * (name == odd) else names[rng.integers(kinds)]

    return respond, {"x": names[0], "neighbours": "any", "domain": {"values": names}}


@case
def one_category_is_never_randomised(rng, broken):
    return _responses(rng, 2000, broken)


@case
def one_category_is_too_often_true(rng, broken):
    return _responses(rng, 200, 0.3 * broken)


@case
def one_category_counts_twice(rng, broken):
    names = [f"city-{number}" for number in range(100)]
    weights = 1 + broken * (np.arange(100) == rng.integers(10, 90))

    def histogram(data):
        counts = collections.Counter(data)
        return weights * [counts[name] for name in names] + rng.laplace(size=100)

    return histogram, {"x": names[:3], "neighbours": "add_remove", "domain": {"values": names, "rows": [0, 500]}}


def _visits(rng, counted):
    def count(rows):
        return sum(map(counted, collections.Counter(row["user"] for row in rows).values())) + rng.laplace(0, 3)

    domain = {"columns": {"day": {"min": 0, "max": 6}}, "rows": [0, 2000]}
    return count, {"x": VISITS, "neighbours": "add_remove", "unit": "user", "domain": domain}


@case
def a_heavy_user_is_not_cut(rng, broken):
    many = rng.integers(100, 1500)
    return _visits(rng, lambda rows: rows if broken and rows > many else min(rows, 3))


@case
def one_count_of_rows_is_not_cut(rng, broken):
    many = rng.integers(100, 1500)
    return _visits(rng, lambda rows: rows if broken and rows == many else min(rows, 3))


@case
def groups_are_not_limited(rng, broken):
    def visitors(rows):
        days = collections.defaultdict(list)
        for user, day in dict.fromkeys((row["user"], row["day"]) for row in rows):
            days[user].append(day)
        kept = [day for own in days.values() for day in own[: None if broken else 3]]
        return np.bincount(kept, minlength=7) + rng.laplace(0, 3, 7)

    domain = {"columns": {"day": {"min": 0, "max": 6}}}
    return visitors, {"x": VISITS, "neighbours": "add_remove", "unit": "user", "domain": domain}


@case
def nan_passes_the_clip(rng, broken):
    def mean(data):
        return np.mean(np.clip(data if broken else np.nan_to_num(data), 0, 100)) + rng.laplace(0, 25)

    domain = {"min": 0, "max": 100, "beyond": True, "missing": True}
    return mean, {"x": AGES, "neighbours": "replace", "domain": domain}


@case
def one_column_is_clipped_on_one_side(rng, broken):
    def totals(rows):
        spend = sum(clipped(row["spend"], -math.inf if broken else 0, 50) for row in rows if row["city"] == "Oslo")
        return [spend + rng.laplace(0, 100), sum(clipped(row["age"], 0, 90) for row in rows) + rng.laplace(0, 180)]

    x = [
        {"city": city, "age": age, "spend": 9.5}
        for city, age in zip(["Rome", "Oslo", "Lima", "Bern"], AGES, strict=True)
    ]
    columns = {"age": {"min": 0, "max": 90, "beyond": True}, "spend": {"min": 0, "max": 50, "beyond": True}}
    return totals, {"x": x, "neighbours": "add_remove", "domain": {"columns": columns}}


@case
def labels_come_from_the_data(rng, broken):
    def class_counts(data):
        labels = np.unique([*data[1], 0, 1]) if broken else [0, 1]
        return [np.sum(data[1] == label) + rng.laplace() for label in labels]

    domain = {"columns": {"X": {"min": 0, "max": 1}, "y": {"values": [0, 1], "beyond": True}}}
    return class_counts, {"x": (rng.random((6, 2)), np.arange(6) % 2), "neighbours": "add_remove", "domain": domain}


@case
def a_threshold_is_too_low(rng, broken):
    threshold = 1 + math.log(0.5 / (0.04 if broken else 0.01))

    def common_words(words):
        noisy = {word: count + rng.laplace() for word, count in sorted(collections.Counter(words).items())}
        return {word: count for word, count in noisy.items() if count > threshold}

    return common_words, {"delta": 0.01, "x": list("aaabbaba"), "neighbours": "add_remove", "domain": {"beyond": True}}


@case
def delta_is_not_shared_among_groups(rng, broken):
    threshold = 1 + 5 * math.log(0.5 / (0.01 if broken else 0.002))

    def common_pages(rows):
        pages = collections.defaultdict(list)
        for user, page in dict.fromkeys((row["user"], row["page"]) for row in rows):
            pages[user].append(page)
        counts = collections.Counter(page for own in pages.values() for page in own[:5])
        return [page for page in sorted(counts) if counts[page] + rng.laplace(0, 5) > threshold]

    x = [{"user": visit["user"], "page": "abcdef"[visit["day"]]} for visit in VISITS]
    domain = {"columns": {"page": {"beyond": True}}}
    return common_pages, {"delta": 0.01, "x": x, "neighbours": "add_remove", "unit": "user", "domain": domain}


@case
def an_empty_input_raises(rng, broken):
    def largest(data):
        return (max(data) if broken else max(data, default=0)) + rng.laplace()

    return largest, {"neighbours": "add_remove", "x": SHARES["x"], "domain": {"min": 0, "max": 1, "rows": [0, 50]}}


@case
def sensitivity_ignores_the_lower_bound(rng, broken):
    def total(data):
        return sum(data) + rng.laplace(0, 10 if broken else 13)

    return total, {"neighbours": "replace", "x": [3, 4, 7, 2], "domain": {"min": -3, "max": 10}}


@case
def noise_shrinks_with_the_spread(rng, broken):
    def total(data):
        return sum(data) + rng.laplace(0, min(10, 5 + float(np.std(data))) * 10 if broken else 100)

    return total, {"neighbours": "replace", "x": AGES * 50, "domain": {"min": 0, "max": 100}}


@case
def a_cell_saturates(rng, broken):
    def prefix_sums(counts):
        sums = np.cumsum(counts)
        return (sums.astype(np.int16) if broken else sums) + rng.laplace(0, 4, 4)

    return prefix_sums, {"neighbours": "one_entry", "x": [14, 3, 27, 8], "domain": {"min": 0, "max": 10**4}}


@case
def only_the_first_rows_are_kept(rng, broken):
    def total(rows):
        return sum((rows if broken else sorted(rows))[:4]) + rng.laplace(0, 10)

    domain = {"min": 0, "max": 10, "any_order": True}
    return total, {"x": [3, 9, 1, 7, 4, 8, 2, 6], "neighbours": "add_remove", "domain": domain}


def _spending(rng, total, **domain):
    x = [{"user": visit["user"], "spend": 7.5 * visit["day"]} for visit in VISITS]
    domain["columns"] = {"spend": {"min": 0, "max": 50}}
    keys = {"x": x, "neighbours": "add_remove", "unit": "user", "domain": domain}
    return lambda rows: total([(row["user"], row["spend"]) for row in rows]) + rng.laplace(0, 100), keys


def _by_user(rows):
    spends = collections.defaultdict(list)
    for user, spend in rows:
        spends[user].append(spend)
    return spends.values()


@case
def each_users_first_rows_are_kept(rng, broken):
    def total(rows):
        return sum(sum((own if broken else sorted(own))[:2]) for own in _by_user(rows))

    return _spending(rng, total, any_order=True, rows=[1, 500])


@case
def duplicates_are_dropped_across_users(rng, broken):
    def total(rows):
        copies = collections.Counter(row[broken:] for row in rows)
        return sum(sum(own[:2]) for own in _by_user(row for row in rows if copies[row[broken:]] == 1))

    return _spending(rng, total, rows=[1, 500])


@case
def a_join_multiplies_rows_that_match(rng, broken):
    def total(rows):
        matches = collections.Counter(rows)
        return sum(row[1] * (min(matches[row], 2) if broken else 1) for row in rows) + rng.laplace()

    x = [(round(key, 6), 1.0) for key in rng.random(6).tolist()]
    domain = {"columns": {0: {"min": 0, "max": 1}, 1: {"min": 0, "max": 1}}}
    return total, {"x": x, "neighbours": "add_remove", "domain": domain}


@case
def the_noise_steps_at_one_size(rng, broken):
    size = rng.integers(100, 1000)

    def histogram(data):
        counts = np.bincount((np.array(data) * 199).astype(int), minlength=200)
        return counts + rng.laplace(0, 1.5 if len(data) < size or not broken else 1, 200)

    return histogram, {"neighbours": "add_remove", "x": SHARES["x"], "domain": {"min": 0, "max": 1, "rows": [1, 1000]}}


@case
def a_rare_key_is_published_too_often(rng, broken):
    """The threshold is 5 where δ needs 12."""

    def report(countries):
        noisy = {country: n + rng.laplace() for country, n in sorted(collections.Counter(countries).items())}
        return {country: round(n) for country, n in noisy.items() if n > (5 if broken else 12)}

    x = ["DE"] * 25 + ["FR"] * 17 + ["ES"] * 3
    return report, {"delta": 1e-5, "x": x, "neighbours": "add_remove", "domain": {"beyond": True}}
