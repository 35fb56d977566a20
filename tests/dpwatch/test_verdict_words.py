"""A verdict says what was measured, and no more."""

import re

import msgspec
import numpy as np
import pytest

import dpwatch
from dpwatch.claims import stated
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.outputs.features import Feature
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch.verdicts import text
from dpwatch.verdicts.record import record
from dpwatch.verdicts.verdict import Proof
from dpwatch_probe.sending.batch import Batch


def audited(mechanism, calls=12_000):
    return dpwatch.audit(mechanism, epsilon=1, x=0, x_prime=1, alpha=0.001, seed=0, max_calls=calls, progress=False)


def monitored(mechanism):
    monitor = Monitor("m", Rules(claim=stated({"epsilon": 1}), discover=True, samples=500))
    for seq in range(12):
        x, x_prime = ([mechanism(side) for _ in range(500)] for side in (0, 1))
        monitor.observe(Batch(format=1, monitor="m", version="1", producer="p", seq=seq, time=0, x=x, x_prime=x_prime))
    return Status.of(monitor).verdict()


@pytest.mark.parametrize("judge", [audited, monitored])
@pytest.mark.parametrize(("scale", "least", "most"), [(1, 0.75, 1), (3, 0.12, 0.4)])
def test_a_pass_says_how_much_of_the_claim_it_saw(judge, scale, least, most):
    rng = np.random.default_rng(0)
    verdict = judge(lambda x: x + rng.laplace(0, scale))
    assert least < record("m", verdict, {})["difference"] <= most
    assert verdict.reach > 1
    assert "If the fault were too little plain noise in what it could read" in " ".join(text.lines(verdict))


@pytest.mark.parametrize("judge", [audited, monitored])
@pytest.mark.parametrize("width", [1, 60])
def test_a_pass_that_saw_no_difference_gives_no_reach(judge, width):
    rng = np.random.default_rng(0)
    verdict = judge(lambda x: rng.laplace(size=width).tolist())
    assert (verdict.alarm, verdict.difference, verdict.reach) == (False, None, None)
    assert "It saw no difference between the inputs." in " ".join(text.lines(verdict))
    assert "very likely" not in " ".join(text.lines(verdict))


def test_fresh_noise_is_not_said_to_repeat():
    rng = np.random.default_rng(0)
    for seed in range(15):
        result = dpwatch.audit(
            lambda amounts: np.clip(amounts, 0, 50).sum() + rng.laplace(0, 25),
            epsilon=1,
            x=[12.5, 40.0],
            neighbours="add_remove",
            domain={"min": 0, "max": 50},
            seed=seed,
            progress=False,
        )
        assert result.alarm
        assert "repeats" not in result.text


def test_values_that_get_cells_of_their_own_add_no_outputs():
    rules = Rules(claim=stated({"epsilon": 1}), discover=True)
    binned = BinnedFeature.fit(0, Feature(), False, Table(Outputs(["a"] * 50, ["b"] * 50)))
    binned.refit(Feature(), Table(Outputs(["c"] * 50, ["d"] * 50)), rules)
    assert binned.counts.hits.sum(axis=-1) == pytest.approx(np.full((4, 2), 50))


def test_consistent_tables_have_no_rate_over_100_percent_and_no_exact_total():
    rng = np.random.default_rng(0)
    sums = np.vstack([np.eye(48), np.kron(np.eye(6), np.ones(8)), np.kron(np.ones(6), np.eye(8)), np.ones((1, 48))])
    consistent = sums @ np.linalg.pinv(sums)

    def tables(added):
        return np.rint(consistent @ (sums @ np.r_[100 + added, [100] * 47] + rng.normal(0, 0.7, len(sums)))).astype(int)

    said = dpwatch.audit(tables, rho=0.5, x=0, x_prime=1, max_calls=8000, seed=0, progress=False).text
    assert "is violated" in said
    assert all(float(rate) <= 100 for rate in re.findall(r"([\d.]+)%", said))
    assert "is not ." not in said
    assert "no noise" not in said


def test_a_proof_is_data_that_is_told_alike_once_stored():
    rng = np.random.default_rng(0)
    proof = audited(lambda x: x + rng.laplace(0, 0.5)).proof
    assert proof.cause.kind == "too_little_noise"
    assert proof.cause.figures[1] < 2 < proof.cause.figures[2]
    assert text.explanation(msgspec.msgpack.decode(msgspec.msgpack.encode(proof), type=Proof)) == text.explanation(
        proof
    )
