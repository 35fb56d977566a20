"""Jobs for rehearsals. Each takes the people in every place, and spends all of ρ unless `noise` is below 1."""

import functools
import math

import numpy as np

from dpwatch.claims import ZCDP
from dpwatch.evidence.one_run.ledger import Ledger
from dpwatch.rules import Rules
from dpwatch_probe.canaries.lessons import Lessons, deal


def noisy(counts, rng, rho, noise=1.0):
    return counts + noise * rng.normal(size=np.shape(counts)) / math.sqrt(2 * rho)


def four_tables(people, rng, rho, noise=1.0, exact=None):
    """Everyone is in the last band of each table, whose rows come in any order."""
    tables = {}
    for name, bands in {"total": 1, "sex": 2, "age": 5, "tenure": 3}.items():
        counts = noisy(np.outer(people, np.arange(bands) == bands - 1), rng, rho / 4, noise * (name != exact)).ravel()
        order = rng.permutation(len(counts))
        tables[name] = {
            "state": [f"s{row}" for row in order // bands],
            "band": order % bands,
            "people": counts[order].round(),
        }
    return tables


def counties(people, rng, rho, noise=1.0):
    """Ten to a state, and fitted to their state's own noisy count."""
    people = people.reshape(-1, 10)
    states, counts = noisy(people.sum(axis=1), rng, rho / 4, noise), noisy(people, rng, 3 * rho / 4, noise)
    counts += (states - counts.sum(axis=1))[:, None] / 10
    return {"states": states, "counties": {f"c{nth}": count for nth, count in enumerate(counts.ravel().tolist())}}


def synthetic(people, rng, rho, noise=1.0):
    """Rows in the shares of two noisy marginals."""
    last = np.outer(people, [0, 1])
    by_sex, by_job = (noisy(last, rng, rho / 2, noise).clip(0) for _ in range(2))
    totals = by_sex.sum(axis=1) + by_job.sum(axis=1)
    rows = np.floor(totals / totals.sum() * 10_000 + rng.random(len(people))).astype(int)
    state = rng.permutation(np.arange(len(people)).repeat(rows))
    sex, job = (rng.random(len(state)) < (each[:, 1] / (each.sum(axis=1) + 1e-9))[state] for each in (by_sex, by_job))
    return {"state": np.char.add("s", state.astype(str)).tolist(), "sex": 1 * sex, "job": 1 * job}


def counts(people, rng, rho, noise=1.0):
    return noisy(people, rng, rho, noise)


def clamped(people, rng, rho, noise=1.0):
    return noisy(np.outer(people, [0, 0, 1]), rng, rho, noise).round().clip(0)


def sampled(people, rng, rho, noise=1.0):
    return noisy(rng.binomial(people, 0.99), rng, rho, noise)


def shares(people, rng, rho, noise=1.0):
    counts = noisy(people, rng, rho, noise)
    return counts / counts.sum()


def random_scale(people, rng, rho, noise=1.0):
    return noisy(people, rng, rho, noise * rng.uniform(1, 2))


def thresholded(people, rng, rho, noise=1.0):
    return {f"k{nth}": count for nth, count in enumerate(noisy(people, rng, rho, noise).tolist()) if count > 80}


def log_shares(people, rng, rho, noise=1.0):
    return np.log(shares(people, rng, rho, noise))


def running_total(people, rng, rho, noise=1.0):
    return noisy(people, rng, rho, noise).cumsum()


def some_exact(people, rng, rho):
    return noisy(people, rng, rho, rng.random(len(people)) > 0.1)


def five_draws(people, rng, rho):
    return people + np.resize(noisy(np.zeros(5), rng, rho), len(people))


def one_draw(people, rng, rho):
    return people + noisy(0, rng, rho)


def one_draw_a_key(people, rng, rho):
    draws = noisy(0 * people, rng, rho / 2)
    return {"count": people + draws, "sum": 60 * (0.5 * people + draws)}


def fixed_seed(people, rng, rho):
    return noisy(people, np.random.default_rng(0), rho)


def faint(job, noise):
    return functools.partial(job, noise=noise)


FAULTS = {
    "four tables, each with the whole budget": (faint(four_tables, 0.5), 50, 0.5, 15),
    "four tables, one exact": (functools.partial(four_tables, exact="age"), 50, 0.5, 11),
    "counties fitted to states, half the noise": (faint(counties, 0.5), 300, 0.25, 18),
    "synthetic rows, a third of the noise": (faint(synthetic, 1 / 3), 50, 0.5, 20),
    "counts, half the noise": (faint(counts, 0.5), 50, 0.125, 14),
    "3,000 keys, a quarter of the noise": (faint(counts, 0.25), 3000, 0.25, 10),
    "counts clamped at zero, half the noise": (faint(clamped, 0.5), 50, 0.5, 25),
    "shares of a total, half the noise": (faint(shares, 0.5), 50, 0.5, 25),
    "a threshold, half the noise": (faint(thresholded, 0.5), 50, 0.5, 25),
    "log shares, half the noise": (faint(log_shares, 0.5), 50, 0.5, 25),
    "a running total, half the noise": (faint(running_total, 0.5), 50, 0.5, 25),
    "no noise in a random tenth": (some_exact, 100, 0.25, 25),
    "five draws for all keys": (five_draws, 50, 0.125, 25),
    "20 keys, half the noise": (faint(counts, 0.5), 20, 0.5, 25),
    "one draw for all keys": (one_draw, 50, 0.125, 25),
    "one draw for a key's count and sum": (one_draw_a_key, 50, 0.125, 25),
    "a fixed seed": (fixed_seed, 50, 0.125, 25),
}
"""The job, its canaries, the ρ that it claims, and the runs that a proof may take."""

SOUND = {
    "four tables": (four_tables, 50, 0.5),
    "counties fitted to states": (counties, 300, 0.25),
    "counts clamped at zero": (clamped, 50, 0.5),
    "a sample of the rows": (sampled, 50, 0.5),
    "shares of a total": (shares, 50, 0.5),
    "log shares": (log_shares, 50, 0.5),
    "a running total": (running_total, 50, 0.5),
    "a random scale each run": (random_scale, 50, 0.5),
    "synthetic rows": (synthetic, 50, 0.5),
}


def rehearse(job, canaries, rho, seed, most=25):
    """The runs to a proof, teaching included, or infinity; and the last run's tally. No rows are made."""
    rng, lessons, ledger = np.random.default_rng(seed), Lessons(canaries), Ledger()
    rules = Rules(claim=ZCDP(rho), alpha=0.05)
    for number in range(most):
        dealt = deal(number, canaries, 200, rng)
        taken = lessons.take(dealt, job(dealt.people + (0 if dealt.coins is None else dealt.coins), rng, rho), rng)
        assert not taken.problem
        if taken.tallies:
            deposit = float(not ledger.accounts)
            ledger.settle(taken.tallies, deposit, deposit, rules)
            if ledger.wealth >= 1 / rules.alpha:
                return number + 1, taken.tallies[0]
    return math.inf, taken.tallies[0]
