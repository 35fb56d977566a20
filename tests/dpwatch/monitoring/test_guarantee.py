"""The guarantee for a whole monitor: exactly for one more window, and by simulation for a horizon."""

import itertools

import msgspec
import numpy as np
import pytest
from scipy import stats

from benchmarks import claim_false_alarms, false_alarms, versions
from dpwatch.claims import ApproximateDP
from dpwatch.claims.noise import Gaussian
from dpwatch.evidence.bound import ladder, start_weight
from dpwatch.experiments.simulate import batch
from dpwatch.monitoring.monitor import Monitor
from dpwatch.rules import Rules
from dpwatch.stores import codec
from tests.rigs.batches import monitor

N = 4
CLAIMS = [{"rho": 0.3}, {"mu": 0.8}, {"rdp": [[2, 0.6], [8, 2.4]]}, {"curve": [[0.5, 0.1], [1, 0.03]]}]
PANELS = {
    "declared": {"events": [{"equals": 1}, {"equals": 0}]},
    "discovery": {},
    "both": {"events": [{"equals": 1}], "discover": True},
}


def coins(hits, n=N):
    return [1] * hits + [0] * (n - hits)


def money(watcher):
    """The detector's wealth, and the bound's on the rungs that the true ε of 1 does not refute."""
    evidence, claim = [each for pair in watcher.state.pairs.values() for each in pair.evidence.all], watcher.rules.claim
    true = ladder(claim)[0] >= claim.amount
    return np.array(
        [sum(each.wealth + each.savings for each in evidence), *sum(each.bound.wealth for each in evidence)[true]]
    )


@pytest.mark.parametrize("version", ["1", "2"])
@pytest.mark.parametrize(
    ("claim", "panel"),
    [
        *itertools.product([{"epsilon": 1}, {"epsilon": 1, "delta": 0.1}], PANELS),
        *((claim, "both") for claim in CLAIMS),
    ],
    ids=str,
)
def test_a_window_adds_at_most_its_deposit_in_the_mean_whatever_was_learned(claim, panel, version):
    """Fails if anything looks at a window before betting on it, or if money appears when it is moved."""
    watcher = monitor(samples=N, **claim, **PANELS[panel])
    for seq, (hits, hits_prime) in enumerate([(3, 1), (4, 0), (2, 1), (4, 1), (3, 0)]):
        watcher.observe(batch(seq, coins(hits), coins(hits_prime)))
    stored, before = codec.dump(watcher.state), money(watcher)
    after = np.zeros((N + 1, N + 1, len(before)))
    for hits, hits_prime in itertools.product(range(N + 1), repeat=2):
        twin = Monitor("m", watcher.rules, codec.load(stored))
        twin.observe(batch(9, coins(hits), coins(hits_prime), version))
        after[hits, hits_prime] = money(twin)

    def mean_gain(p, q):
        return np.einsum("i,j,ijk", *stats.binom.pmf(range(N + 1), N, [[p], [q]]), after) - before

    for q in (0.01, 0.12, 0.2):
        p = watcher.rules.claim.allowed(q) - 2e-3 * ("epsilon" not in claim or "noise" in claim)  # a grid's rounding
        for gain in (mean_gain(p, q), mean_gain(q, p)):
            assert gain[0] <= 1 + 1e-9
            assert gain[1:].max() <= start_weight(6, 100) + 1e-9
    assert mean_gain(0.95, 0.02)[0] > 1.5


@pytest.mark.parametrize(("listed", "total"), [("abcd", 1), ("", 1 + 1 / 2 + 1 / 3 + 1 / 4)])
def test_a_round_of_pairs_shares_one_deposit_if_they_are_listed(listed, total):
    """A pair's first window only teaches, so its wealth is its deposit."""
    watcher = Monitor("m", Rules(claim=ApproximateDP(1), samples=N, discover=True, pairs=tuple(listed)))
    for seq, pair in enumerate("abcd"):
        watcher.observe(msgspec.structs.replace(batch(seq, coins(2), coins(2)), pair=pair))
    assert money(watcher)[0] == pytest.approx(total)


@pytest.mark.parametrize("panel", [{}, {"events": [{"equals": 7}]}], ids=["discovery", "declared"])
def test_evidence_stays_at_nothing_while_there_is_nothing_to_bet_on(panel):
    """Deposits alone would reach the threshold of 40 in about 200 windows."""
    watcher = monitor(samples=100, horizon=2, **panel)
    for seq in range(500):
        watcher.observe(batch(seq, [0] * 100, [0] * 100))
    assert (max(point.evidence for point in watcher.state.history.points), watcher.state.alarm) == (0, None)


@pytest.mark.parametrize("panel", PANELS)
def test_bets_stand_while_nothing_changes_and_a_restart_finds_the_same_ones(panel):
    steady, restarted = (monitor(samples=200, **PANELS[panel]) for _ in "ab")
    stood = 0
    for seq in range(40):
        for watcher in (steady, restarted):
            watcher.observe(batch(seq, *np.random.default_rng(seq).binomial(1, [[0.6], [0.4]], (2, 200)).tolist()))
        restarted.state = codec.load(codec.dump(restarted.state))
        stood += any(each.bets for each in steady.state.pairs["default"].evidence.pooled.accounts.values())
    assert stood > 20
    assert codec.dump(steady.state) == codec.dump(restarted.state)


def test_the_bounds_deposits_sum_to_one():
    assert 0.999 < sum(start_weight(t, 100) for t in range(1, 100_000)) < 1


def test_false_alarms_at_the_boundary_stay_under_alpha():
    settings = list(itertools.product(*false_alarms.GRID.values()))
    results = [false_alarms.on_declared(setting, seed) for seed, setting in enumerate(settings)]
    assert (np.sum(results, axis=0) <= stats.binom.isf(0.01, len(results), 0.05)).all()


def test_false_alarms_with_discovery_and_generated_pairs_stay_under_alpha():
    runs = enumerate(list(false_alarms.MECHANISMS) * 2)
    alarms = np.sum([false_alarms.monitored(mechanism, seed) for seed, mechanism in runs], axis=0)
    assert (alarms <= stats.binom.isf(0.001, 12, 0.05)).all()


@pytest.mark.parametrize("how", [claim_false_alarms.monitored, claim_false_alarms.audited])
def test_false_alarms_under_every_kind_of_claim_stay_under_alpha(how):
    alarms = np.sum([how(case, seed) for seed, case in enumerate(list(claim_false_alarms.CASES) * 2)], axis=0)
    assert (alarms <= stats.binom.isf(0.001, 20, 0.05)).all()


@pytest.mark.parametrize("claim", [*CLAIMS, {"epsilon": 2, "delta": 1e-3, "noise": "gaussian"}], ids=str)
@pytest.mark.parametrize("panel", [{}, {"events": [{"at_most": 0}]}], ids=["discovery", "declared"])
def test_a_deploy_that_halves_the_noise_is_named_and_bounded_in_the_claims_unit(claim, panel):
    watcher, rng = monitor(**claim, **panel), np.random.default_rng(0)
    shift = watcher.rules.claim.largest_shift(Gaussian)
    for seq, scale in enumerate([1] * 5 + [0.5] * 15):
        watcher.observe(batch(seq, *rng.normal([[0], [shift]], scale, (2, 750)).tolist(), f"scale {scale}"))
    alarm, stated = watcher.state.alarm, watcher.rules.claim
    assert alarm.headline().startswith(f"VIOLATION of {stated} by version scale 0.5")
    assert stated.amount < watcher.state.lower_bound <= stated.spent_by(Gaussian(2 * shift))
    assert codec.load(codec.dump(watcher.state)).alarm == alarm


def test_epsilon_lower_closes_in_on_what_a_deploy_spends_and_does_not_fall_after_a_fix():
    watcher, rng, bounds = monitor(), np.random.default_rng(0), []
    for seq, scale in enumerate([2] * 60 + [0.5] * 40 + [2] * 20):
        watcher.observe(batch(seq, *rng.laplace([[0], [1]], scale, (2, 750)).tolist()))
        bounds.append(watcher.state.lower_bound)
    assert 0.4 <= bounds[59] <= 0.5
    assert 1.8 <= bounds[99] <= bounds[-1] <= 2


@pytest.mark.parametrize("case", [case for case in versions.CASES if case.startswith("rollout")])
def test_a_broken_partial_rollout_does_not_hide_behind_slack(case):
    assert [versions.run(case, 0, number).version for number in range(3)] == ["rollout"] * 3


def test_a_fault_adds_up_through_a_deploy_in_every_window():
    assert all(versions.run("0.9, a new version every window", 0, number) for number in range(3))
