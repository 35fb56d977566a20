import zlib

import numpy as np
import pytest

import dpwatch
from dpwatch import DpwatchError

VALUES = {"min": 0, "max": 1}
PEOPLE = {"x": [0.2, 0.7, 0.4], "neighbours": "add_remove", "domain": VALUES}
WORD = {"x": "smile", "neighbours": "any", "domain": {"values": ["smile", "cry", "wink"]}}


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def random_features(width, rng):
    turns, phases = rng.normal(0, 3, width), rng.uniform(0, 7, width)
    return lambda data: unit(np.cos(np.outer(data, turns) + phases)).sum(axis=0), PEOPLE


def smoothed_histogram(width, rng):
    bins = np.linspace(0, 1, width)
    keys = PEOPLE | {"domain": VALUES | {"rows": [0, 100]}}
    return lambda data: unit(np.exp(-np.abs(np.subtract.outer(data, bins)))).sum(axis=0), keys


def clipped_vectors(width, rng):
    mixing = rng.normal(size=(3, width))

    def total(data):
        rows = data @ mixing
        return (rows / np.maximum(2 * np.linalg.norm(rows, axis=1, keepdims=True), 1)).sum(axis=0)

    return total, {"x": rng.uniform(-1, 1, (60, 3)), "neighbours": "replace", "domain": {"min": -1, "max": 1}}


def spread(form, width, noise, max_calls, seed=0, **more):
    rng = np.random.default_rng(seed)
    total, keys = form(width, rng)
    mechanism = lambda data: total(data) + rng.normal(0, noise, width)  # noqa: E731
    return dpwatch.audit(mechanism, rho=0.5, max_calls=max_calls, seed=seed, **keys, **more)


FORMS = [random_features, smoothed_histogram, clipped_vectors]


@pytest.mark.parametrize("form", FORMS)
def test_halved_noise_that_is_spread_over_3000_numbers_takes_500_calls(form):
    result = spread(form, 3000, 0.5, 2000)
    assert result.alarm
    assert result.calls <= 500


def test_a_crowd_teaches_the_summary_of_an_output_that_is_too_large_to_read_whole():
    result = spread(random_features, 10_000, 0.5, 2000)
    assert result.alarm
    assert result.calls <= 500


@pytest.mark.parametrize("form", FORMS)
def test_nothing_is_bet_on_a_crowd(form):
    assert not spread(form, 40, 1.0, 800, alpha=0.002).alarm


def test_a_crowd_keeps_to_the_domain_and_gives_each_person_an_id():
    rng, seen = np.random.default_rng(0), []

    def people(rows):
        seen.append((len(rows), len({row["id"] for row in rows})))
        return seen[-1][1] + rng.normal(0, 8, 64)

    keys = {"x": [{"id": 1, "v": 0.5}], "unit": "id", "neighbours": "add_remove", "valid": lambda rows: len(rows) < 99}
    dpwatch.audit(people, rho=0.5, max_calls=600, seed=0, domain=VALUES, **keys)
    assert max(seen)[0] < 99
    assert max(ids for _, ids in seen) > 50


def test_a_crowd_that_cannot_be_called_only_fails_to_teach():
    rng = np.random.default_rng(0)

    def count(data):
        if len(data) > 50:
            raise dpwatch.Unavailable("timed out")
        return len(data) + rng.normal(0, 8, 64)

    assert not dpwatch.audit(count, rho=0.5, alpha=0.002, max_calls=1500, seed=0, **PEOPLE).alarm


def hashed(rng):
    def report(word):
        salt = int(rng.integers(2**30))
        return {"salt": salt, "bucket": zlib.adler32(np.random.default_rng([salt, *word.encode()]).bytes(8)) % 64}

    return report


@pytest.mark.parametrize(
    ("mechanism", "keys"),
    [(hashed, WORD), (lambda rng: lambda data: rng.normal(), PEOPLE), (lambda rng: lambda data: "ok", PEOPLE)],
)
def test_an_output_that_nothing_moves_has_no_verdict(mechanism, keys):
    with pytest.raises(DpwatchError, match="return the decoded estimate"):
        dpwatch.audit(mechanism(np.random.default_rng(0)), epsilon=4, max_calls=8000, seed=0, **keys)


def test_a_given_pair_has_no_control():
    report = hashed(np.random.default_rng(0))
    assert not dpwatch.audit(report, epsilon=4, alpha=0.002, max_calls=2000, x="smile", x_prime="cry").alarm


def median(rng, data):
    points = np.linspace(0, 1, 11)
    below = (np.array(data)[:, None] < points).sum(axis=0)
    return points[np.argmax(-np.abs(below - len(data) / 2) * 0.05 + rng.gumbel(size=11))]


@pytest.mark.parametrize(
    ("mechanism", "epsilon", "keys"),
    [
        (lambda rng, data: len(data) + rng.laplace(0, 100), 4, PEOPLE),
        (lambda rng, data: bool(len(data) + rng.laplace() > 100), 1, PEOPLE),
        (median, 1, PEOPLE),
        (lambda rng, word: (word == "cry") == (rng.random() < 0.5024), 0.01, WORD),
        (lambda rng, word: (word == "cry") == (rng.random() < 0.73), 1, WORD),
    ],
)
def test_a_sound_mechanism_that_hardly_reacts_to_one_person_passes(mechanism, epsilon, keys):
    rng = np.random.default_rng(0)
    result = dpwatch.audit(lambda x: mechanism(rng, x), epsilon=epsilon, alpha=0.002, max_calls=8000, seed=0, **keys)
    assert not result.alarm
