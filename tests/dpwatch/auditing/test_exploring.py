import numpy as np
import pytest

import dpwatch
from tests.rigs.faults import AGES, CASES

SLOW_TO_RUN = (
    *("no_whole_noise_at_one_size", "no_noise_at_one_size", "one_count_of_rows_is_not_cut"),
    *("groups_are_not_limited", "a_threshold_is_too_low", "delta_is_not_shared_among_groups"),
)
TIGHT = {"x": [3, 4], "neighbours": "add_remove", "domain": {"min": -9, "max": 9, "beyond": True, "rows": [0, 40]}}


def audit(name, broken, max_calls, seed=0):
    mechanism, keys = CASES[name](np.random.default_rng(seed), broken)
    return dpwatch.audit(mechanism, epsilon=1, max_calls=max_calls, seed=seed, **keys)


@pytest.mark.parametrize("name", [name for name in CASES if name not in SLOW_TO_RUN])
def test_a_hidden_fault_is_found(name):
    assert audit(name, True, 20_000).alarm


@pytest.mark.parametrize("name", CASES)
def test_its_sound_twin_passes(name):
    mechanism, keys = CASES[name](np.random.default_rng(0), False)
    result = dpwatch.audit(mechanism, epsilon=1, alpha=0.002, max_calls=1500, seed=0, **keys)
    assert (result.alarm, "Tried: " in result.text, 1490 < result.calls <= 1500) == (False, True, True)


def test_a_search_among_pairs_that_spend_the_whole_claim_keeps_the_guarantee():
    rng = np.random.default_rng(0)

    def total(data, n):
        return np.clip(data, -9, 9).sum() + rng.laplace(0, 9, n)

    keys = {"epsilon": 1, "alpha": 0.2, "vectorised": True, "max_calls": 1500, **TIGHT}
    assert sum(dpwatch.audit(total, seed=seed, **keys).alarm for seed in range(40)) <= 8


def test_pairs_that_the_search_soon_drops_do_not_cost_the_verdict():
    results = [audit("raises_at_one_size", False, 1500, seed) for seed in range(12)]
    assert all(result.alarm or "Tried: " in result.text for result in results)


def test_what_screening_saw_is_no_evidence():
    """The first calls leak outright. They are all screening, so no proof may rest on them."""
    rng, calls = np.random.default_rng(0), []

    def total(data):
        calls.append(data)
        return np.clip(data, -9, 9).sum() + rng.laplace(0, 9) * (len(calls) > 40)

    result = dpwatch.audit(total, epsilon=1, max_calls=2000, seed=0, **TIGHT)
    assert (result.alarm, result.calls) == (False, len(calls))


def test_a_seed_repeats_every_call():
    def calls(seed):
        rng, seen = np.random.default_rng(0), []
        dpwatch.audit(lambda x: seen.append(x) or len(x) + rng.laplace(), epsilon=1, max_calls=1500, seed=seed, **TIGHT)
        return seen

    assert calls(1) == calls(1) != calls(2)


def test_the_counterexample_is_made_small():
    rng = np.random.default_rng(0)
    domain = {"min": 0, "max": 100, "missing": True, "rows": [1, 1000]}
    result = dpwatch.audit(
        lambda x: sum(x) + rng.laplace(0, 100), epsilon=1, x=AGES * 100, neighbours="add_remove", domain=domain, seed=0
    )
    assert repr(result.pair[1:]) == "([34.0], [34.0, nan])"


def test_a_few_hundred_calls_find_a_gross_fault():
    assert audit("nan_passes_the_clip", True, 300).alarm


def test_a_domain_of_two_values_gives_its_calls_to_the_proof():
    rng = np.random.default_rng(0)
    result = dpwatch.audit(lambda x: x ^ (rng.random() < 0.2), epsilon=1, x=True, neighbours="any", domain={}, seed=0)
    assert (result.alarm, sorted(result.pair[1:])) == (True, [False, True])


def test_an_estimate_is_made_on_the_pair_that_spends_most():
    rng = np.random.default_rng(0)
    keys = {"x": [3, 4], "neighbours": "replace", "domain": {"min": 0, "max": 20}, "vectorised": True}
    result = dpwatch.audit(
        lambda x, n: sum(x) + rng.laplace(0, 10, n), epsilon=0.5, estimate=True, max_calls=40_000, seed=0, **keys
    )
    assert (1.7 < result.lower_bound <= 2, result.calls > 39_000) == (True, True)


def test_a_sum_with_no_clip_is_convicted_in_under_a_hundred_calls():
    rng, x = np.random.default_rng(0), [{"city": "ab"[row % 2], "spend": float(row)} for row in range(20)]
    keys = {"x": x, "neighbours": "add_remove", "domain": {"columns": {"spend": {"min": 0, "max": 50, "beyond": True}}}}
    for seed in range(5):
        result = dpwatch.audit(lambda x: sum(r["spend"] for r in x) + rng.laplace(0, 50), epsilon=1, seed=seed, **keys)
        assert (result.alarm, result.calls < 100) == (True, True)
