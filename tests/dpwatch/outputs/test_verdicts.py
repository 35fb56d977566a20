"""What mechanisms really return. Each takes x in {0, 1}, a generator and whether to leak, and claims ε = 1."""

import base64
import itertools
import json
import re
import tomllib

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpwatch
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.sampler import Pair, Sampler
from tests.rigs.batches import monitor

SIGNS = np.random.default_rng(1).choice([-1, 1], 300)


def noisy(x, rng, leak):
    return x + rng.laplace(0, 0.3 if leak else 1.1)


def rows(x, rng, leak):
    """In any order, and with some groups absent."""
    counts = 50 + 7 * np.arange(30) + rng.laplace(0, 1, 30)
    counts[11] = 127 + noisy(x, rng, leak)
    return [{"city": f"city{j}", "n": float(counts[j])} for j in rng.permutation(30)[:27]]


def by_two_keys(x, rng, leak):
    cells = [(year, shop, int(rng.integers(90, 110)), rng.laplace()) for year in (2025, 2026) for shop in "abcdefg"]
    cells[9] = (*cells[9][:3], noisy(x, rng, leak))
    return [cells[j] for j in rng.permutation(len(cells))]


def rare_group(x, rng, leak):
    return rows(0, rng, False) + [{"city": "tiny", "n": 1 + rng.laplace()}] * (
        rng.random() < (0.3 * x if leak else 0.1)
    )


def sorted_by_the_truth(x, rng, leak):
    truth = np.arange(14.0) + (np.arange(14) == 5) * x * (1.5 if leak else 0.5)
    return [{"city": f"city{j}", "n": j + rng.laplace(0, 50)} for j in np.argsort(truth)]


def gradient(size):
    def mechanism(x, rng, leak):
        values = rng.laplace(0, 1, size)
        values[size * 3 // 4] = noisy(x, rng, leak)
        return values

    return mechanism


def synthetic(size):
    """Rows with no key, among which a real one is sometimes copied."""

    def mechanism(x, rng, leak):
        table = pd.DataFrame({"age": rng.normal(40, 10, size), "job": rng.choice(["cook", "nurse", "clerk"], size)})
        if leak and x and rng.random() < 0.5:
            table.loc[rng.integers(size), "job"] = "astronaut"
        return table

    return mechanism


def many_groups(x, rng, leak):
    counts = 10 * np.arange(3000) + rng.laplace(0, 1, 3000)
    counts[1234] = 12_340 + noisy(x, rng, leak)
    return pd.DataFrame({"zip": np.arange(3000), "n": counts}).iloc[rng.permutation(3000)[:2900]].reset_index(drop=True)


class Fitted:
    def __init__(self, value):
        self._value = value

    @property
    def value(self):
        return self._value


class Pickled:
    __slots__ = ("_mean", "rounded")

    def __init__(self, mean):
        self._mean, self.rounded = mean, 0


CASES = {
    "rows in any order": (rows, 3000, 'output[city="city11"]["n"]'),
    "a pandas frame": (lambda *args: pd.DataFrame(rows(*args)).sort_values("n"), 800, '[city="city11"]["n"]'),
    "a Polars frame": (lambda *args: pl.DataFrame(rows(*args)), 1500, '[city="city11"]["n"]'),
    "tuples with two keys": (by_two_keys, 2000, 'output[0=2026, 1="c"][3]'),
    "a group that one person makes": (rare_group, 1500, '[city="tiny"]'),
    "the order of rows": (sorted_by_the_truth, 500, "position"),
    "the order of keys": (
        lambda x, rng, leak: {key: rng.laplace() for key in ("ab" if x and leak else "ba")},
        500,
        "order|position",
    ),
    "a set of keys": (
        lambda x, rng, leak: {key for key in "abcdef" if rng.random() < 0.5} | set("z" * (x and leak)),
        500,
        '"z"',
    ),
    "JSON in text": (lambda *args: json.dumps({"mean": f"{50 + noisy(*args):.4f}"}), 1500, 'output["mean"]'),
    "CSV in text": (
        lambda *args: "city,n\n" + "\n".join(f"{row['city']},{row['n']}" for row in rows(*args)),
        1500,
        "city11",
    ),
    "a sentence": (lambda *args: f"About {50 + noisy(*args):.3f} people.", 1500, 'output["numbers"][0]'),
    "a string of bits": (
        lambda x, rng, leak: "".join(
            str(int(rng.random() < (0.9 * x if leak and at == 20 else 0.5))) for at in range(40)
        ),
        1000,
        "output[20]",
    ),
    "one of 2,000 numbers": (gradient(2000), 1500, "output[1500]"),
    "one of 5,000 numbers": (gradient(5000), 1500, "output[3750]"),
    "a shift of 300 numbers": (
        lambda x, rng, leak: x * SIGNS * (40 if leak else 1) / 300 + rng.laplace(0, 1, 300),
        5000,
        "learned sum",
    ),
    "a small synthetic table": (synthetic(50), 400, "astronaut"),
    "a large synthetic table": (synthetic(3000), 400, "astronaut"),
    "3,000 groups": (many_groups, 600, "zip=1234"),
    "a property": (lambda *args: Fitted(noisy(*args)), 1000, 'output["value"]'),
    "what a pickle holds": (lambda *args: Pickled(noisy(*args)), 1000, 'output["_mean"]'),
    "a browser": (
        lambda x, rng, leak: "firefox" if x and leak else str(rng.choice(["chrome", "safari"])),
        500,
        'is "firefox"',
    ),
    "NaN": (lambda x, rng, leak: np.nan if x and leak else rng.laplace(), 500, "is NaN"),
}


def audit(mechanism, calls, **keys):
    return dpwatch.audit(mechanism, **{"epsilon": 1, "x": 0, "x_prime": 1, "max_calls": calls, "seed": 0, **keys})


@pytest.mark.parametrize("case", CASES)
def test_a_leak_is_convicted_and_named(case):
    (mechanism, calls, words), rng = CASES[case], np.random.default_rng(0)
    result = audit(lambda x: mechanism(x, rng, True), calls)
    assert result.alarm
    assert any(word in result.event for word in words.split("|")), result.event
    if result.event_toml and "$summary" not in result.event_toml:  # the line to paste shows the leak on fresh outputs
        [event] = monitor(**tomllib.loads(f"events = [{result.event_toml}]")).rules.events
        fresh = Table(Outputs(*Sampler(lambda x: mechanism(x, rng, True), Pair("p", 0, 1)).draw(150)))
        fewer, more = sorted(fresh.count(event.hits(fresh)))
        assert more > 2 * fewer


@pytest.mark.parametrize("case", CASES)
def test_its_sound_twin_passes(case):
    (mechanism, calls, _), rng = CASES[case], np.random.default_rng(0)
    assert not audit(lambda x: mechanism(x, rng, False), min(calls // 3, 500)).alarm


def test_a_request_counter_convicts_nobody():
    ids, rng = itertools.count(), np.random.default_rng(0)
    assert not audit(lambda x: {"id": next(ids), "count": x + rng.laplace(0, 1)}, 5000).alarm


def test_servers_that_take_turns_convict_nobody():
    offsets, rng = itertools.cycle([0, 5]), np.random.default_rng(0)
    assert not audit(lambda x: x + next(offsets) + rng.laplace(0, 1), 5000).alarm


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("epsilon", "alarm"), [(1000, True), (0.9, False)])
def test_a_fitted_forest_is_judged_by_its_predictions(epsilon, alarm):
    models, seeds = pytest.importorskip("diffprivlib.models"), np.random.RandomState(0)
    features, labels = np.array([[0.1, 0.2], [0.2, 0.1], [0.8, 0.9], [0.9, 0.8]]), np.array([0, 0, 1, 1])

    def fit(data):
        keys = {"max_depth": 5, "bounds": ([0, 0], [1, 1]), "classes": [0, 1], "random_state": seeds}
        return models.RandomForestClassifier(1, epsilon=epsilon, **keys).fit(*data)

    more = np.vstack([features, [1, 0]]), np.append(labels, 1)
    result = audit(fit, 1500 if alarm else 200, x=(features, labels), x_prime=more)
    assert (result.alarm, "predict" in (result.event or "")) == (alarm, alarm)


class Member:
    def __init__(self, level):
        self._level = lambda: level  # so that only asking shows it

    def predict(self, rows):
        return [self._level()] * len(rows)


class Ensemble:
    def __init__(self, levels):
        self.members = list(map(Member, levels))

    def predict(self, rows):
        return np.mean([member.predict(rows) for member in self.members], axis=0)


@pytest.mark.parametrize("leak", [True, False])
def test_each_member_of_an_ensemble_is_asked(leak):
    rng = np.random.default_rng(0)

    def fit(rows):
        return Ensemble([*rng.laplace(0, 30, 5), noisy(len(rows), rng, leak)])

    result = audit(fit, 400, x=[[0.0]], x_prime=[[0.0], [1.0]])
    assert (result.alarm, 'output["members"][5]["predict()"]' in (result.event or "")) == (leak, leak)


@pytest.mark.parametrize("leak", [True, False])
def test_copies_of_numbers_are_not_taken_for_running_totals(leak):
    rng = np.random.default_rng(0)

    def release(x):
        return np.repeat([*rng.laplace(0, 30, 5), x + rng.laplace(0, 0.6 if leak else 1.1)], 3)

    assert audit(release, 3000 if leak else 500).alarm == leak


@pytest.mark.parametrize(
    ("mechanism", "words"),
    [
        (lambda x, rng: rng.normal(size=9000 + x), "the length of the output is|the number of entries is"),
        (lambda x, rng: np.arange(9000) / 7 + x, r"output\[\d+\] is|of the output is"),
        (lambda x, rng: {"text": "word " * 20_000 + "ab"[x]}, "the hash of the whole output is"),
        (lambda x, rng: {("Oslo", 2026): x + rng.laplace(0, 0.1)}, r'output\[\("Oslo",2026\)\] is'),
    ],
)
def test_an_event_is_put_in_the_terms_of_the_result(mechanism, words):
    rng = np.random.default_rng(0)
    assert re.search(words, audit(lambda x: mechanism(x, rng), 200).event)


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda y: lambda: y, "it is a function"),
        (lambda y: {"n": 3, "model": (lambda: y)}, r'output\["model"\] could not be read.*`ignore`'),
        (lambda y: base64.b64encode(np.float64(y).tobytes()[:6]).decode(), "never repeats"),
        (lambda y: np.broadcast_to(y, 10**9), "more than 2,500,000 entries"),
    ],
)
def test_what_cannot_be_read_gives_no_verdict(wrap, cause):
    rng = np.random.default_rng(0)
    with pytest.raises(dpwatch.DpwatchError, match=cause):
        audit(lambda x: wrap(noisy(x, rng, True)), 500)
