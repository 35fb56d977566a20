import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import binom, norm

from dpwatch.claims import ZCDP, ApproximateDP, Curve, GaussianDP, RenyiDP
from dpwatch.evidence.one_run.guesses import log_cap, log_reward
from dpwatch.evidence.one_run.information import information_beyond, nats_saved
from dpwatch.evidence.one_run.panel import Panel, lines_of
from dpwatch_probe.canaries.release import SAMPLE_LEVELS, rank_edges, tally


def most_information(k, delta):
    return information_beyond(k, delta)[1][0]


def largest_mean(phi, k, slack):
    """Over every law π of the right guesses with Σ (c·π(c) − k·(r − c + 1)·π(c − 1))₊ ≤ slack."""
    r = len(phi) - 1
    excess = np.zeros((r, r + 1))
    for c in range(1, r + 1):
        excess[c - 1, c], excess[c - 1, c - 1] = c, -k * (r - c + 1)
    limits = np.block([[excess, -np.eye(r)], [np.zeros((1, r + 1)), np.ones((1, r))]])
    total = [[1] * (r + 1) + [0] * r]
    return -linprog(-np.append(phi, np.zeros(r)), limits, [0] * r + [slack], total, [1]).fun


@pytest.mark.parametrize("r", [1, 5, 12, 30])
@pytest.mark.parametrize(("k", "slack", "accuracy"), [(1, 0.5, 0.9), (2.7, 0.01, 0.95), (1.3, 3, 0.8), (2, 0, 0.8)])
def test_the_cap_is_never_under_an_exact_linear_programme_and_is_near_it(r, k, slack, accuracy):
    exact = largest_mean(np.exp(log_reward(np.arange(r + 1.0), r, k, slack, accuracy)), k, slack)
    cap = math.exp(log_cap(r, k, slack, accuracy))
    assert exact <= cap * (1 + 1e-7)
    assert cap <= 1.5 * exact or slack >= r


@pytest.mark.parametrize(("epsilon", "delta"), [(0.3, 0.0), (0.3, 0.01), (1.5, 0.2)])
@pytest.mark.parametrize("lean", [0.0, -3.0, 3.0])
def test_no_bet_gains_on_a_job_that_tells_every_coin_with_chance_delta(epsilon, delta, lean):
    """Summed over every outcome. Otherwise the job gives randomised response, with its lowest scores all "absent"."""
    m, truthful = 6, 1 / (1 + math.exp(-epsilon))
    panel, mean = Panel.against([ApproximateDP(epsilon, delta)], m, False), 0.0
    for high in range(m + 1):
        answers = np.arange(m) >= m - high
        for coins in itertools.product([0.0, 1.0], repeat=m):
            agree = int((answers == coins).sum())
            chance = (1 - delta) * truthful**agree * (1 - truthful) ** (m - agree) + delta * (agree == m)
            log_e = panel.log_e(np.array(coins), np.zeros(2 * len(SAMPLE_LEVELS) + 2), np.zeros(0), lean)
            mean += binom.pmf(high, m, 0.5) * chance * np.exp(log_e[0, :15])
    assert mean.max() <= 1 + 1e-9
    assert mean.max() > 0.3 or lean < 0  # a past that points the wrong way loses


def test_a_plain_product_of_bets_would_gain_on_that_job():
    product = np.exp(log_reward(np.arange(101.0), 100, math.exp(0.3), 0.0, 0.9))
    capped = np.exp(log_reward(np.arange(101.0), 100, math.exp(0.3), 1.0, 0.9) - log_cap(100, math.exp(0.3), 1.0, 0.9))
    law = 0.99 * binom.pmf(np.arange(101), 100, 1 / (1 + math.exp(-0.3))) + 0.01 * (np.arange(101) == 100)
    assert law @ capped <= 1 < 1e9 < law @ product


@pytest.mark.parametrize("mu", [0.1, 1.0, 3.0])
def test_the_cap_on_information_is_just_above_what_gaussian_noise_tells(mu):
    z = np.linspace(-12, 12, 4001)
    told = math.log(2) - (norm.pdf(z) * np.logaddexp(0, -mu * z - mu * mu / 2)).sum() * (z[1] - z[0])
    assert told <= most_information(*lines_of(GaussianDP(mu))) <= 1.02 * told
    assert told <= ZCDP(mu * mu / 2).most_information
    assert told <= RenyiDP(((2.0, mu * mu),)).most_information


def test_the_cap_on_information_is_exact_for_randomised_response():
    p = 1 / (1 + math.exp(-1))
    told = math.log(2) + p * math.log(p) + (1 - p) * math.log(1 - p)
    assert most_information(*lines_of(ApproximateDP(1))) == pytest.approx(told)
    assert most_information(*lines_of(Curve(((1.0, 0.1),)))) == pytest.approx(0.9 * told + 0.1 * math.log(2))


@pytest.mark.parametrize("lean", [0.0, -1.5, 4.0])
def test_the_predictors_are_a_likelihood_ratio(lean):
    every = np.array(list(itertools.product([0.0, 1.0], repeat=10)))
    assert np.expm1(nats_saved(every, rank_edges(10), lean)).mean() == pytest.approx(1)


def test_the_bets_under_independent_have_a_mean_of_at_most_one_for_each_canary():
    cuts = norm.ppf(np.concatenate([[0], SAMPLE_LEVELS, [1]]))
    for claim, mu in [(GaussianDP(0.5), 0.5), (ZCDP(0.125), 0.5)]:
        rates = np.diff([norm.cdf(cuts - mu / 2), norm.cdf(cuts + mu / 2)]).ravel() / 2
        assert 0.999 < (np.exp(Panel.against([claim], 100, True).sampled) @ rates).max() <= 1 + 1e-12


def test_ties_are_broken_without_the_order_of_the_rows():
    members = np.arange(10_000) >= 5000
    counted = tally("", "", members, np.zeros(10_000), np.random.default_rng(0))
    assert abs(sum(counted.ranked[len(counted.ranked) // 2 :]) - 2500) < 125
