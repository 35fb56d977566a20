import json
import re

import numpy as np
import pytest

from dpwatch import DpwatchError, audit_canaries
from dpwatch.claims import GaussianDP
from dpwatch.evidence.one_run.planning import releases_needed
from tests.rigs.one_run import SOUND, gaussian, laplace, run, runs

pytestmark = pytest.mark.xdist_group("canary bets")  # they are made once in a process


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("sign", [1, -1])
def test_halved_noise_is_proved_in_one_release_whichever_way_the_score_points(rng, sign):
    members, scores = run(gaussian(2), rng)
    result = audit_canaries(members, sign * scores, mu=1, seed=0)
    assert (result.alarm, result.calls) == (True, 1)
    assert 1 <= result.lower_bound < 2
    assert float(re.search(r"scores fit (\S+) times", result.text)[1]) == pytest.approx(0.5, abs=0.03)


def test_a_sound_job_passes_with_a_bound_that_tightens(rng):
    result = audit_canaries(*runs(gaussian(1), rng, 10), mu=1, seed=0)
    assert not result.alarm
    assert 0.5 < result.bounds[1][1] < 0.8 <= result.lower_bound < 1 < result.reach < 1.5


def test_one_release_bounds_the_epsilon_of_laplace_noise(rng):
    assert 0.86 <= audit_canaries(*run(laplace(1), rng), epsilon=1, seed=0).epsilon_lower < 1


@pytest.mark.parametrize("name", [name for name in SOUND if "rho" not in SOUND[name][1]])
def test_sound_twins_pass(rng, name):
    job, claim = SOUND[name]
    results = [audit_canaries(*runs(job, rng, 6), alpha=0.01, seed=seed, **claim) for seed in range(5)]
    assert not any(result.alarm for result in results)


@pytest.mark.parametrize("claim", [{"epsilon": 40}, {"mu": 6}, {"rho": 30}], ids=str)
def test_scores_that_ignore_the_coins_do_not_convict_a_very_large_claim(rng, claim):
    with pytest.raises(DpwatchError, match="too few to show even a total leak"):
        audit_canaries(rng.random(100) < 0.5, rng.normal(size=100), seed=0, **claim)


def test_independent_proves_a_faint_fault_and_says_that_it_was_assumed(rng):
    members, scores = runs(gaussian(0.3 / 0.7), rng, 1)
    assert not audit_canaries(members, scores, mu=0.3, seed=0).alarm
    assert "assumes" in audit_canaries(members, scores, mu=0.3, independent=True, seed=0).text


@pytest.mark.parametrize("end", [1, -1])
def test_a_few_canaries_given_away_at_either_end(rng, end):
    def job(coins, rng):
        return np.where(coins & (rng.random(len(coins)) < 0.01), end, 0.0)

    result = audit_canaries(*runs(job, rng, 2), epsilon=1, seed=0)
    assert result.alarm
    assert "too little noise" not in result.text


def test_the_reach_and_the_plan_are_met(rng):
    reach = audit_canaries(*runs(gaussian(1), rng, 2), mu=1, seed=0).reach
    assert sum(audit_canaries(*runs(gaussian(reach), rng, 2), mu=1, seed=0).alarm for _ in range(20)) >= 16
    assert [releases_needed(GaussianDP(1), 10_000, factor, 20, False) for factor in (0.5, 0.7)] == [1, 2]
    assert releases_needed(GaussianDP(1), 10_000, 1.0, 20, False) == np.inf


def test_the_picture(rng, tmp_path):
    audit_canaries(*runs(gaussian(2), rng, 2), mu=1, seed=0).plot(tmp_path / "errors.svg")
    assert "<svg" in (tmp_path / "errors.svg").read_text()


COINS = np.random.default_rng(1).random(10_000) < 0.5
NOISE = np.random.default_rng(2).normal(size=10_000)


@pytest.mark.parametrize(
    ("members", "scores", "message"),
    [
        (np.arange(10_000) < 1000, NOISE, "1,000 of 10,000 canaries were in, which fair coins would not give"),
        (COINS, NOISE[1:], "10,000 members and 9,999 scores"),
        (2 * COINS, NOISE, "true or false"),
        (COINS, ["a"] * 10_000, "scores must be numbers"),
        ([COINS, COINS], [NOISE, -NOISE], "release 2: these coins were judged already"),
        ([COINS, ~COINS], NOISE, "`members` has 2 release"),
        (COINS, NOISE * np.nan, "no canary left a trace"),
        ([], [], "must each be an array"),
        ([0, 1, 1, 0], [0, 1, 1, 0], "too few to show even a total leak"),
    ],
)
def test_what_cannot_be_judged_is_named(members, scores, message):
    with pytest.raises(DpwatchError, match=message):
        audit_canaries(members, scores, epsilon=1)


def test_a_split_into_halves_and_equal_scores_are_warned_of():
    first, second = audit_canaries(np.arange(10_000) % 2, np.ones(10_000), epsilon=1, seed=0).warnings
    assert "exactly half" in first
    assert "same score" in second


@pytest.mark.parametrize(("epsilon", "code"), [(1, 0), (2, 1)])
def test_compare_takes_a_file_with_a_row_for_each_canary(dpwatch, write, rng, epsilon, code):
    members, scores = run(laplace(epsilon), rng, 2000)
    cells = [f"{score:.3f}" if score > -1 else "" for score in scores]
    rows = [f"c{index},{'yes' if inside else 'no'},{cells[index]}" for index, inside in enumerate(members)]
    write("run.csv", "\n".join(["id,member,loss", *rows]))
    done = dpwatch("compare", "run.csv", "--side", "member", "--one-run", "--epsilon", "1", "--json")
    assert (done.returncode, json.loads(done.stdout)["calls"]) == (code, 1)
