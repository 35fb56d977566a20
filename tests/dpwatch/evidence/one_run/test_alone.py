import numpy as np
import pytest

from dpwatch.config.schema import monitor_config
from dpwatch.evidence.one_run.alone import beyond_noise, objection_to, proof_in
from tests.rigs.one_run import gaussian, laplace, release, reveals_all


def rules(**keys):
    return monitor_config("job", {"canaries": {}, **keys}).rules


def spends_all(epsilon, delta, exposed=None):
    """Randomised response that gives each canary away with chance δ: the worst that separate noise can do."""

    def job(coins, rng):
        told = coins ^ (rng.random(len(coins)) < 1 / (1 + np.exp(epsilon)))
        return np.where(rng.random(len(coins)) < (exposed or delta), 3.0 * coins - 1, told)

    return job


@pytest.mark.parametrize(
    ("job", "claim"),
    [
        (spends_all(1, 0.01), {"epsilon": 1, "delta": 0.01}),
        (spends_all(0.1, 0.2), {"epsilon": 0.1, "delta": 0.2}),
        (spends_all(4, 0), {"epsilon": 4}),
        (laplace(8), {"epsilon": 8, "delta": 1e-3}),
        (gaussian(4), {"mu": 4}),
        (gaussian(2), {"rho": 2}),
    ],
)
def test_noise_that_spends_its_whole_claim_meets_no_objection(job, claim):
    rng, claim = np.random.default_rng(0), rules(**claim).claim
    releases = [release(job, rng) for _ in range(60)]
    assert not any(objection_to(each, claim) for each in releases)
    assert sum(beyond_noise(each.tallies[0], claim, 0.1) for each in releases) <= 6


@pytest.mark.parametrize(
    ("job", "canaries"), [(spends_all(1, 0.01, exposed=0.2), 2000), (laplace(3), 2000), (laplace(1000), 150)]
)
def test_a_leak_that_delta_keeps_from_being_a_proof_is_objected_to(job, canaries):
    leaky, loose = release(job, np.random.default_rng(0), canaries=canaries), rules(epsilon=1, delta=0.01)
    assert (proof_in(leaky, loose), objection_to(leaky, loose.claim)[0]) == (None, "leaking")
    assert beyond_noise(leaky.tallies[0], loose.claim, 1e-6)


@pytest.mark.parametrize("epsilon", [0.1, 1, 8, 12, 50])
@pytest.mark.parametrize("canaries", [20, 500, 10_000])
def test_no_claim_lets_a_total_leak_pass(epsilon, canaries):
    leaky = release(lambda coins, _: -1.0 * coins, np.random.default_rng(0), canaries=canaries)
    assert objection_to(leaky, rules(epsilon=epsilon, delta=0.1).claim)


def test_a_job_that_tells_every_coin_with_chance_delta_is_not_convicted():
    rng, kept = np.random.default_rng(0), rules(epsilon=0.5, delta=0.02, horizon=1, alpha=0.01)
    releases = [release(reveals_all, rng) for _ in range(150)]
    assert any(each.noiseless for each in releases)
    assert not any(proof_in(each, kept) for each in releases)
