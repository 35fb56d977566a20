import dataclasses
import itertools
import math

import msgspec
import numpy as np
import pytest
from scipy.stats import binom, norm

from dpwatch.claims import ZCDP, ApproximateDP, GaussianDP
from dpwatch.errors import Rejected
from dpwatch.evidence.one_run.alone import objection_to
from dpwatch.evidence.one_run.information import information_beyond, log_payout, log_ratio
from dpwatch.evidence.one_run.ledger import Account, Ledger
from dpwatch.evidence.one_run.panel import Panel, lines_of
from dpwatch.evidence.one_run.planning import releases_needed
from dpwatch.evidence.one_run.telling import proof_by
from dpwatch.monitoring.releases import Releases
from dpwatch.outputs.release_checks import check_release
from dpwatch.rules import Rules
from dpwatch_probe.canaries.release import Release, count_odds, tally


def ideal(canaries, shift, rng, log_odds=True, part=""):
    """Gaussian noise, and a scorer that knows it."""
    coins = rng.random(canaries) < 0.5
    odds = shift * (shift * (coins - 0.5) + rng.normal(size=canaries))
    return tally("", "a score", coins, odds, rng, log_odds=log_odds, part=part)


def runs_to_proof(rules, tallies, most):
    ledger = Ledger()
    for run in range(1, most + 1):
        ledger.settle(tallies(), run == 1, run == 1, rules)
        if ledger.wealth >= 1 / rules.alpha:
            return run
    return math.inf


def pays(panel, odds_on_truth):
    counts = count_odds(np.array(odds_on_truth, float)).astype(float)
    return np.exp(log_payout(log_ratio(counts, panel.k[0]), panel.information[0]))


@pytest.mark.parametrize(("epsilon", "delta"), [(0.3, 0.0), (0.3, 0.01), (1.5, 0.2), (1.0, 1e-6)])
@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("said", [0.2, 1.0, 2.0, 16.0])
def test_no_bet_on_odds_gains_on_a_job_that_gives_coins_away_with_chance_delta(epsilon, delta, together, said):
    """Summed over every outcome. The other coins get randomised response, and the scorer gives them odds of `said`."""
    m, truthful = 20, 1 / (1 + math.exp(-epsilon))
    panel, mean = Panel.against([ApproximateDP(epsilon, delta)], m, False), 0.0
    given_away = {0: 1 - delta, m: delta} if together else dict(enumerate(binom.pmf(range(m + 1), m, delta)))
    for told, chance in given_away.items():
        for right, luck in enumerate(binom.pmf(range(m - told + 1), m - told, truthful)):
            mean += chance * luck * pays(panel, [16] * told + [said] * right + [-said] * (m - told - right))
    assert 0.1 < mean.max() <= 1 + 1e-9


@pytest.mark.parametrize("claim", [GaussianDP(1.0), ZCDP(0.5)])
def test_no_bet_on_odds_gains_on_gaussian_noise_that_spends_its_claim(claim):
    """Summed over every outcome of three canaries, whose odds are coarsened."""
    cuts = np.array([-np.inf, -3, -2, -1, 0, 1, 2, 3, np.inf])
    chances = np.diff(norm.cdf(cuts - 0.5))
    panel, odds = Panel.against([claim], 3, False), np.log(chances / chances[::-1])
    outcomes = map(list, itertools.product(range(len(odds)), repeat=3))
    mean = sum(chances[each].prod() * pays(panel, odds[each]) for each in outcomes)
    assert 0.9 < mean.max() <= 1


@pytest.mark.parametrize("mu", [0.3, 1.0, 3.0])
def test_the_cap_beyond_any_odds_is_just_above_what_gaussian_noise_tells(mu):
    z = np.linspace(-12, 12, 20001)
    p = 1 / (1 + np.exp(-np.abs(mu * z + mu * mu / 2).clip(0, 30)))
    k, caps = information_beyond(*lines_of(GaussianDP(mu)))
    for odds, cap in zip(k[caps > 1e-4], caps, strict=False):
        held = np.minimum(p, odds / (1 + odds))
        told = norm.pdf(z) @ (p * np.log(p / held) + (1 - p) * np.log((1 - p) / (1 - held))) * (z[1] - z[0])
        assert told <= cap <= 1.3 * told


@pytest.mark.parametrize(
    ("rho", "canaries", "shift", "most"),
    [
        (0.5, 20, 2, 8),
        (0.5, 50, 2, 8),
        (0.5, 50, 30, 4),
        (0.25, 300, 2**0.5, 8),
        (0.125, 50, 1, 7),
        (0.25, 3000, 8**0.5, 3),
    ],
)
def test_ideal_odds_prove_a_fault_in_few_runs_as_planned(rho, canaries, shift, most):
    rules, rng = Rules(claim=ZCDP(rho)), np.random.default_rng(0)
    median = np.median([runs_to_proof(rules, lambda: [ideal(canaries, shift, rng)], 15) for _ in range(31)])
    planned = releases_needed(rules.claim, canaries, math.sqrt(2 * rho) / shift, 20, False, True)
    assert planned / 2 <= median <= min(most, 2 * planned)


def test_noise_that_keeps_its_claim_is_seldom_convicted():
    rules, rng = Rules(claim=GaussianDP(1.0)), np.random.default_rng(0)
    assert sum(runs_to_proof(rules, lambda: [ideal(50, 1, rng)], 10) <= 10 for _ in range(40)) <= 2


@pytest.mark.parametrize(("canaries", "log_odds"), [(20, True), (50, False), (3000, True)])
def test_independent_costs_at_most_a_tenth_of_the_wealth(canaries, log_odds):
    rng, plain, assuming = np.random.default_rng(0), Ledger(), Ledger()
    for _ in range(6):
        tallies = [ideal(canaries, 2, rng, log_odds)]
        plain.settle(tallies, 1, 1, Rules(claim=ZCDP(0.5)))
        assuming.settle(tallies, 1, 1, Rules(claim=ZCDP(0.5), independent=True))
        assert assuming.wealth >= 0.9 * plain.wealth * (1 - 1e-9)


def test_an_account_from_before_the_bets_on_odds_keeps_its_wealth():
    rules, counted = Rules(claim=ZCDP(0.5)), ideal(50, 2, np.random.default_rng(0), log_odds=False)
    new = Ledger()
    new.settle([counted], 1, 1, rules)
    old = Ledger({key: Account(it.wealth[:15], it.rungs[:, :15], it.lean) for key, it in new.accounts.items()})
    for ledger in (old, new):
        ledger.settle([counted], 1, 1, rules)
    assert old.wealth == new.wealth


@pytest.mark.parametrize("shift", [1, 2])
def test_a_part_is_held_to_its_own_claim(shift):
    rules = Rules(claim=ZCDP(15), parts=(("a", ZCDP(0.5)), ("b", ZCDP(0.5))))
    rng, ledger, shifts = np.random.default_rng(0), Ledger(), {"": 3, "a": 1, "b": shift, "unclaimed": 3}
    for run in range(12):
        tallies = [ideal(300, each, rng, part=part) for part, each in shifts.items()]
        ledger.settle(tallies, run == 0, run == 0, rules)
    bounds = ledger.lower_bounds(rules)
    assert 0 < bounds["a"] <= 0.5 < ledger.lower_bound(rules, 0) <= 4.5
    assert (ledger.wealth >= 20, 0.5 < bounds["b"] <= 2) == (shift > 1, shift > 1)
    if shift > 1:
        proof = proof_by(ledger.richest(tallies), 12, rules)
        assert (proof.part, proof.claim) == ("b", ZCDP(0.5))


@pytest.mark.parametrize("odds", [[[50]], [[1] * 38] * 2, [[-1] + [0] * 37, [51] + [0] * 37]])
def test_counts_of_odds_must_add_up(odds):
    counted = ideal(50, 1, np.random.default_rng(0))
    release = rehearsed([counted])
    check_release(release)
    with pytest.raises(Rejected, match="do not add up"):
        check_release(msgspec.structs.replace(release, tallies=[msgspec.structs.replace(counted, odds=odds)]))


def rehearsed(tallies):
    count = tallies[0].canaries
    return Release(monitor="job", coins="c", version="", time=0, planted=count, seen=count, tallies=tallies)


@pytest.mark.parametrize("rho", [0.5, 2, 15])
def test_a_sound_rehearsal_of_few_canaries_meets_no_objection(rho):
    rng = np.random.default_rng(0)
    runs = [rehearsed([ideal(20, math.sqrt(2 * rho), rng)]) for _ in range(50)]
    assert not any(objection_to(run, ZCDP(rho), rehearsal=True) for run in runs)


@pytest.mark.parametrize(
    ("canaries", "rules"),
    [(20, Rules(claim=ZCDP(0.5))), (50, Rules(claim=ZCDP(1))), (50, Rules(claim=ZCDP(15), parts=(("a", ZCDP(0.5)),)))],
)
def test_a_monitor_of_few_canaries_soon_stops_being_blind_and_proves_a_later_fault(canaries, rules):
    rules, rng, own = dataclasses.replace(rules, horizon=365), np.random.default_rng(0), Releases()
    part, claim = rules.parts[0] if rules.parts else ("", rules.claim)
    for times in [1] * 12 + [3] * 25:
        own.settle(rehearsed([ideal(canaries, times * math.sqrt(2 * claim.amount), rng, part=part)]), 0, rules)
        if own.count == 12:
            assert (own.blind(rules), own.ledger.wealth < rules.horizon / rules.alpha) == (None, True)
    assert own.ledger.wealth >= rules.horizon / rules.alpha


@pytest.mark.parametrize("claim", [ZCDP(15), ZCDP(0.5), ApproximateDP(1, 1e-6), ApproximateDP(1)])
@pytest.mark.parametrize("canaries", [1, 2, 3])
def test_a_kind_with_very_few_canaries_can_be_bet_on(claim, canaries):
    ledger, rng = Ledger(), np.random.default_rng(0)
    ledger.settle([ideal(canaries, 1, rng)], 1, 1, Rules(claim=claim, independent=True))
    assert 0 < ledger.wealth <= 2**canaries
