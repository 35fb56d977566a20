"""Our own small mechanisms with the faults of public reports, whose authors found them. Each shows on some inputs only.

A case is `case(rng, broken)`, as in tests/rigs/faults.py. Beside the keywords of a blind audit it has `pair`, two
inputs that show the fault. `python -m benchmarks.search_ratios` runs them.
"""

import numpy as np
import pandas as pd

CASES = {}
USERS = {"neighbours": "add_remove", "unit": "user"}


def case(function):
    CASES[function.__name__] = function
    return function


def joined_by(table, **newcomer):
    return table, pd.concat([table, pd.DataFrame({"user": 999, **newcomer})], ignore_index=True)


@case
def pages(rng, broken):
    """Qrlew/qrlew#297. A user may visit any number of pages, but the threshold is set for one page a user."""

    def views(rows):
        visits = sorted(set(zip(rows["user"], rows["page"], strict=True)))
        users, seen = zip(*(visits if broken else dict(visits).items()), strict=True)
        (_, user), (names, page) = np.unique(users, return_inverse=True), np.unique(seen, return_inverse=True)
        counts = np.bincount(page, np.bincount(user)[user] ** -0.5) + rng.normal(0, 8, len(names))
        shown = np.bincount(page) + rng.normal(0, 8, len(names)) > 1 + 8 * 3.45
        return dict(zip(names[shown].tolist(), counts[shown].tolist(), strict=True))

    x = pd.DataFrame({"user": rng.integers(0, 100, 150), "page": rng.choice(["home", "search", "cart"], 150)})
    pair = joined_by(x, page=[f"p{number}" for number in range(1000)])
    return views, {"delta": 1e-3, "x": x, "domain": {"columns": {"page": {"beyond": True}}}, "pair": pair, **USERS}


@case
def total(rng, broken):
    """google/differential-privacy#87. A noisy histogram picks the clip, with too little noise for ten rows a user."""

    def spent(rows):
        order = np.argsort(rows["user"].to_numpy(), kind="stable")
        users, spend = rows["user"].to_numpy()[order], rows["spend"].to_numpy()[order]
        kept = spend[np.arange(len(users)) - np.searchsorted(users, users) < 10]
        octaves = np.bincount(np.ceil(np.log2(np.maximum(kept, 1))).astype(int), minlength=11)
        full = np.flatnonzero(octaves + rng.laplace(0, 4 if broken else 20, 11) > 113)
        if not len(full):
            return None
        clip = 2.0 ** full[-1]
        return np.minimum(kept, clip).sum() + rng.laplace(0, 20 * clip)

    x = pd.DataFrame({"user": rng.integers(0, 150, 400), "spend": rng.uniform(1, 60, 400).round(2)})
    pair = joined_by(pd.DataFrame({"user": range(106), "spend": 40.0}), spend=[40.0] * 10)
    return spent, {"x": x, "domain": {"min": 0, "max": 1000}, "pair": pair, **USERS}


@case
def votes(rng, broken):
    """vanderschaarlab/mlforhealthlabpub#29. Ten teachers should each learn from their own rows, but share a tenth."""
    questions = np.array([[0.2, 0.3], [0.8, 0.6], [0.5, 0.5], [0.3, 0.9], [0.7, 0.1]])

    def answers(data):
        shares = rng.permutation(len(data[1]))[: len(data[1]) // 10 * 10].reshape(10, -1)
        shares = shares[[0] * 10] if broken else shares
        points, labels = np.clip(data[0], 0, 1)[shares], data[1][shares][..., None]
        centres = [((points * own).sum(1) + 0.5) / (own.sum(1) + 1) for own in (labels == 0, labels == 1)]
        to_zero, to_one = (((questions[:, None] - centre) ** 2).sum(-1) for centre in centres)
        ayes = (to_one < to_zero).sum(1)
        return (ayes + rng.laplace(0, 10, 5) > 10 - ayes + rng.laplace(0, 10, 5)).astype(int)

    points, alike, first = rng.random((100, 2)).round(2), np.full((100, 2), 0.25), np.arange(100) == 0
    pair = (alike, np.zeros(100, int)), (alike * ~first[:, None], first.astype(int))
    x = points, (points.sum(1) > 1).astype(int)
    return answers, {"x": x, "neighbours": "replace", "domain": {"min": 0, "max": 1}, "pair": pair}


@case
def median_line(rng, broken):
    """opendp/opendp#2950. An odd table loses its last row before rows are paired, so one more row can push one out."""
    candidates = np.arange(101)

    def height(points):
        even = len(points) // 2 * 2
        one, other = rng.permutation(points[:even] if broken else points)[:even].reshape(2, -1, 2)
        run, rise = (other - one).T
        at_25 = one[:, 1] + (25 - one[:, 0]) * np.divide(rise, run, out=np.zeros(len(run)), where=run != 0)
        imbalance = np.abs(np.sign(at_25[:, None] - candidates).sum(0))
        return int(np.argmax(rng.gumbel(0, 2 if broken else 4, 101) - imbalance))

    along, flat = rng.uniform(0, 100, 30), np.column_stack([np.arange(30.0, 60), np.zeros(30)])
    x = np.column_stack([along, 20 + along / 2 + rng.uniform(-10, 10, 30)]).round(1)
    domain, pair = {"min": 0, "max": 100, "any_order": True}, (flat, np.vstack([[25.0, 100.0], flat]))
    return height, {"x": x, "neighbours": "add_remove", "domain": domain, "pair": pair}


@case
def worst_marginal(rng, broken):
    """opendp/opendp#2951. A user in nine cells moves an L1 error by 9, but the choice is made for their L2 norm, 3."""

    def chosen(rows):
        users = rows["user"].tolist()
        cells = ([cell for _, cell in set(zip(users, rows[column].tolist(), strict=True))] for column in "ab")
        errors = [np.abs(np.bincount(own, minlength=9) - 12).sum() for own in cells]
        return "ab"[np.argmax(errors + rng.gumbel(0, 2 * (3 if broken else 9), 2))]

    x = pd.DataFrame({"user": rng.integers(0, 60, 120), "a": rng.integers(0, 9, 120), "b": rng.integers(0, 9, 120)})
    pair = joined_by(pd.DataFrame({"user": range(15), "a": np.arange(15) % 9, "b": 0}), a=range(9), b=0)
    return chosen, {"x": x, "domain": {"min": 0, "max": 8, "rows": [1, 1000]}, "pair": pair, **USERS}


@case
def resized_sum(rng, broken):
    """opendp/opendp#355. A table is sampled or padded to 100 rows, and two added rows are charged as one replaced."""

    def hours(rows):
        order = np.argsort(rows["user"].to_numpy(), kind="stable")
        users, values = rows["user"].to_numpy()[order], rows["hours"].to_numpy()[order]
        kept = values[np.arange(len(users)) - np.searchsorted(users, users) < 2]
        return rng.permutation(kept)[:100].sum() + rng.laplace(0, 10 if broken else 20)

    x = pd.DataFrame({"user": rng.integers(0, 120, 150), "hours": rng.uniform(0, 10, 150).round(1)})
    pair = joined_by(pd.DataFrame({"user": range(150), "hours": 0.0}), hours=[10.0, 10.0])
    return hours, {"x": x, "domain": {"min": 0, "max": 10}, "pair": pair, **USERS}


@case
def private_size(rng, broken):
    """opendp/smartnoise-core#356. The noise of a mean is scaled by the number of rows, which is itself private."""

    def mean(ages):
        if broken:
            return sum(ages) / len(ages) + rng.laplace(0, 100 / len(ages))
        return (sum(ages) + rng.laplace(0, 200)) / max(1, len(ages) + rng.laplace(0, 2))

    x, domain = rng.uniform(18, 90, 200).round().tolist(), {"min": 0, "max": 100, "rows": [1, 1000]}
    return mean, {"x": x, "neighbours": "add_remove", "domain": domain, "pair": ([0.0], [0.0, 100.0])}


@case
def full_group(rng, broken):
    """opendp/opendp#2945. A group of up to three rows is taken to change by three, but three can go and three come."""

    def balance(rows):
        return sum(row["amount"] for row in rows) + rng.laplace(0, 30 if broken else 60)

    x = [{"user": user, "amount": amount} for user, amount in [(1, 4), (2, -2), (3, 7)]]
    pair = [[{"user": 1, "amount": amount}] * 3 for amount in (10, -10)]
    domain = {"min": -10, "max": 10, "rows": [1, 3]}
    return balance, {"x": x, "neighbours": "replace", "unit": "user", "domain": domain, "pair": pair}
