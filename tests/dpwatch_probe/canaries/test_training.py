"""The NumPy recipe for a whole training run."""

import numpy as np
import pytest

from dpwatch import audit_canaries
from dpwatch.config.schema import monitor_config
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from dpwatch_probe import FileSink, TrainingCanaries
from examples.training.with_numpy import made_up_data, train

pytestmark = pytest.mark.xdist_group("training bets")  # they are made once in a process

CLAIM = {"noise_multiplier": 1.5, "sample_rate": 0.1, "steps": 150}


def trained(seed=0, **changes):
    rng, canaries = np.random.default_rng(seed), TrainingCanaries(seed=seed)
    features, labels = made_up_data(rng)
    weights = train(features, labels, canaries, rng, **CLAIM | changes)
    return canaries, np.mean((features @ weights > 0) == labels)


def test_a_sound_run_passes_with_a_bound_and_still_learns():
    canaries, accuracy = trained()
    result = audit_canaries(*canaries.scores(), dp_sgd=CLAIM, seed=0)
    assert not result.alarm
    assert 2 < result.lower_bound < 4.4 < result.reach
    assert accuracy > 0.95
    assert "150 steps, at a sampling rate of about 0.1 and a noise multiplier of about 1.5" in canaries.measured


@pytest.mark.parametrize("fault", [{"noise_multiplier": 0.75}, {"sample_rate": 0.2}, {"steps": 600}], ids=str)
def test_a_fault_between_the_steps_is_proved_in_one_run(fault):
    result = audit_canaries(*trained(**fault)[0].scores(), dp_sgd=CLAIM, seed=0)
    assert result.alarm
    assert result.lower_bound > 4.4


def test_nightly_runs_add_up_in_a_monitor_and_one_that_is_sent_twice_counts_once(tmp_path):
    sink = FileSink(tmp_path / "runs.jsonl")
    for night in range(3):
        canaries, _ = trained(night, steps=600)
        for _ in range(2):
            canaries.send(sink, "nightly", "v2")
    monitor = Monitor("nightly", monitor_config("nightly", {"dp_sgd": CLAIM, "canaries": {}}).rules)
    for line in (tmp_path / "runs.jsonl").read_bytes().splitlines():
        monitor.observe(parse(line))
    assert (monitor.state.windows, monitor.state.repeated) == (3, 3)
    assert "by version v2" in monitor.state.alarm.headline()


@pytest.mark.parametrize("pull", [0.0, 0.3])
def test_canaries_whose_gradients_are_lost_give_no_pass(pull):
    rng, canaries = np.random.default_rng(0), TrainingCanaries(1000, seed=0)
    for _ in range(100):
        sampled = rng.random(canaries.size) < 0.1
        canaries.step(rng.normal(pull * (sampled & canaries.present)), np.flatnonzero(sampled), 1.0)
    with pytest.raises(ValueError, match="as far as a full clip"):
        canaries.scores()


def test_a_run_with_no_step_or_a_broken_gradient_gives_no_pass():
    canaries = TrainingCanaries(100)
    with pytest.raises(ValueError, match="nothing was tested"):
        canaries.scores()
    for gradient in (np.zeros(5), np.full(canaries.size, np.nan)):
        with pytest.raises(ValueError, match="556 finite numbers"):
            canaries.step(gradient, [0], 1.0)


def test_a_score_does_not_use_whether_a_judged_canary_was_sampled():
    """That is the secret on which the accountant's ε rests."""
    rng, scores = np.random.default_rng(0), []
    gradient = rng.normal(size=556) + (np.arange(556) < 100)
    for judged in ([], range(456, 556)):
        canaries = TrainingCanaries(100, seed=0)
        canaries.step(gradient, [*range(100), *judged], 1.0)
        scores.append(canaries.scores()[1])
    assert np.array_equal(*scores)
    assert np.ptp(scores[0]) > 0
