"""A conviction names a likely cause where the outputs show one, and none where they do not."""

import numpy as np
import pandas as pd
import pytest

import dpwatch
from dpwatch.claims import stated
from dpwatch.monitoring.monitor import Monitor
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sampler
from dpwatch_probe.sending.batch import Batch

AMOUNTS = [12.5, 40.0, 7.25, 31.0]


def by_count(x, rng):
    return {name: rng.laplace(0, 9) for name in ("ab" if x else "ba")}


def renumbered(x, rng):
    return pd.DataFrame({"job": ["cook", "clerk"], "n": rng.laplace(0, 9, 2)}, index=[0, 2 + x])


def clamped(x, rng):
    return x + np.clip(rng.laplace(0, 1.2), -2, 2)


IN_OUTPUTS = {
    "halved noise": (lambda x, rng: {"n": x + rng.laplace(0, 0.5)}, "too little noise"),
    "small whole noise": (lambda x, rng: int(x + rng.geometric(0.76) - rng.geometric(0.76)), "too little noise"),
    "hardly any noise": (lambda x, rng: 1000 * x + rng.laplace(), "values are clipped"),
    "Gaussian noise": (lambda x, rng: x + rng.normal(), "no amount of Gaussian noise"),
    "one draw": (lambda x, rng: np.eye(6)[2] * x + rng.laplace(0, 10), "share their noise"),
    "an exact norm": (
        lambda x, rng: rng.choice([-1, 1], 6) * (rng.dirichlet([1] * 6) * (900 + x)) ** 0.5,
        "a total has no noise",
    ),
    "order": (by_count, "the order of the output's rows"),
    "index": (renumbered, "pandas index"),
    "a few seeds": (lambda x, rng: x + np.random.default_rng(rng.integers(4)).laplace(), "reused noise"),
    "a clamp": (clamped, None),
    "a wider spread": (lambda x, rng: rng.laplace(0, 1 + 2 * x), None),
    "an exception": (lambda x, rng: rng.laplace() if x or rng.random() < 0.7 else [][0], None),
}


def audited(mechanism, x=0, x_prime=1, epsilon=1):
    rng = np.random.default_rng(0)
    result = dpwatch.audit(lambda x: mechanism(x, rng), epsilon=epsilon, x=x, x_prime=x_prime, seed=0, max_calls=20_000)
    assert result.alarm
    return result.text


def monitored(mechanism):
    n = 30 if mechanism is renumbered else 400
    rng = np.random.default_rng(0)
    sampler = Sampler(lambda x: mechanism(x, rng), Pair("p", 0, 1), rng=rng)
    monitor = Monitor("m", Rules(claim=stated({"epsilon": 1}), discover=True, samples=n))
    for seq in range(10):
        x, x_prime = map(list, sampler.draw(n))
        monitor.observe(Batch(format=1, monitor="m", version="1", producer="p", seq=seq, time=0, x=x, x_prime=x_prime))
        if monitor.state.alarm:
            break
    return "\n".join(monitor.state.alarm.explanation())


@pytest.mark.parametrize("convict", [audited, monitored])
@pytest.mark.parametrize("case", IN_OUTPUTS)
def test_names_the_cause_that_the_outputs_show(case, convict):
    mechanism, cause = IN_OUTPUTS[case]
    text = convict(mechanism)
    assert cause in text if cause else "Likely cause" not in text


@pytest.mark.parametrize(
    ("mechanism", "added", "cause"),
    [
        (lambda x, rng: sum(x) + rng.laplace(0, 50), 5000.0, "no clip. One value, 5,000,"),
        (lambda x, rng: {"n": rng.laplace(), "mean": np.mean(x) + rng.laplace(0, 9)}, 5000.0, 'moves output["mean"]'),
        (lambda x, rng: np.clip(x, 0, 50).sum() + rng.laplace(0, 20), 5000.0, "too little noise"),
        (lambda x, rng: sum(x) + rng.laplace(0, 200), 500.0, "too little noise"),
        (lambda x, rng: {"sum": rng.laplace(), "top": max(x)}, 48.75, "copied from x"),
        (lambda x, rng: [rng.laplace(), len(x)], 5, "no noise in that part"),
    ],
)
def test_an_audit_tells_a_missing_clip_and_a_copy_from_what_looks_like_them(mechanism, added, cause):
    assert cause in audited(mechanism, AMOUNTS, [*AMOUNTS, added])


def test_a_key_that_one_person_brings_is_called_a_copy():
    def report(countries, rng):
        return {name: n for name in sorted(set(countries)) if (n := countries.count(name) + rng.laplace()) > 2}

    assert "'NZ', which is copied from x′" in audited(report, ["DE"] * 20, ["DE"] * 20 + ["NZ"])


def test_nan_is_not_called_a_copy_of_the_tag_that_carries_it():
    text = audited(lambda x, rng: sum(x) + rng.laplace(0, 50), AMOUNTS, [*AMOUNTS, np.nan])
    assert "the output is NaN" in text
    assert "copied" not in text


def test_a_fixed_seed_is_not_called_a_copy():
    text = audited(lambda x, rng: sum(x) + np.random.default_rng(1).laplace(), AMOUNTS, [*AMOUNTS, 48.75])
    assert "a fixed seed" in text
    assert "which is copied" not in text


def test_says_when_the_order_of_the_inputs_rows_matters():
    text = audited(lambda x, rng: sum(x[:2]) + rng.laplace(0, 10), AMOUNTS, [*sorted(AMOUNTS), 9.0])
    assert "the order of the input's rows" in text
