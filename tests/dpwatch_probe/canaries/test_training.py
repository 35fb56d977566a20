"""The NumPy recipe for a whole training run."""

import pickle
import re

import numpy as np
import pytest

from dpwatch import DpwatchError, audit_canaries
from dpwatch.config.schema import monitor_config
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.outputs.messages import parse
from dpwatch_probe import FileSink, TrainingCanaries
from dpwatch_probe.canaries.training import NoiseWatch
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
    said = re.search(
        r"150 steps, at a sampling rate of about (.+) and a noise multiplier of about (.+)\.", canaries.measured
    )
    assert list(map(float, said.groups())) == pytest.approx([0.1, 1.5], rel=0.1)  # the noise is known to 3%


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


def test_clipping_each_entry_is_proved_by_canaries_with_several():
    canaries, _ = trained(clipped=lambda gradients, clip: gradients.clip(-clip, clip))
    assert audit_canaries(*canaries.scores(), dp_sgd=CLAIM, seed=0).alarm


NOISES = {
    "gaussian": lambda rng, size: rng.normal(0, 1.5, size),
    "skellam": lambda rng, size: rng.poisson(1.125, size) - rng.poisson(1.125, size),
}
FORMS = {
    "plain": lambda gradient, step: gradient,
    "decaying float32": lambda gradient, step: (gradient * 0.97**step / (90 + step % 7)).astype(np.float32),
    "float16": lambda gradient, step: (gradient / (90 + step % 7)).astype(np.float16),
}


def keyed(keys, *, seed=0, noise="gaussian", form="plain", scale=1.0, count=2000):
    """A run in which `keys(step)` seed the noise of each worker."""
    rng, canaries = np.random.default_rng([seed, 1, 1]), TrainingCanaries(count, seed=seed)
    for step in range(CLAIM["steps"]):
        sampled = rng.random(canaries.size) < 0.1
        draws = [NOISES[noise](np.random.default_rng(key), canaries.size) for key in keys(step)]
        gradient = (sampled & canaries.present) + scale * sum(draws) / len(draws) ** 0.5
        canaries.step(FORMS[form](gradient, step), np.flatnonzero(sampled), 1.5)
    return canaries


def verdict(*runs):
    members, scores = zip(*(pickle.loads(pickle.dumps(run.scores())) for run in runs), strict=True)
    return audit_canaries(members, scores, dp_sgd=CLAIM, seed=0)


def watched(tmp_path, *runs):
    monitor = Monitor("nightly", monitor_config("nightly", {"dp_sgd": CLAIM, "canaries": {}}).rules)
    for night, run in enumerate(runs):
        run.send(FileSink(path := tmp_path / f"{night}.jsonl"), "nightly", "v2")
        monitor.observe(parse(path.read_bytes().splitlines()[-1]))
    return Status.of(monitor)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("noise", NOISES)
def test_noise_that_repeats_with_any_period_gives_no_pass_and_fresh_noise_passes(noise, form):
    for period in (1, 10, 37, 75, 149):
        run = keyed(lambda step, period=period: [100 + step % period], noise=noise, form=form)
        assert "noise repeats between steps" in run.scores()[1].problem
    with pytest.raises(DpwatchError, match="noise repeats between steps"):
        verdict(run)
    assert not verdict(keyed(lambda step: [100 + step], noise=noise, form=form)).alarm


@pytest.mark.parametrize("variance", [0.0, 0.01, 0.1, 0.2, 1.0])
def test_coarse_fresh_noise_is_not_taken_for_a_repeat(variance):
    rng, watch = np.random.default_rng(0), NoiseWatch()
    for _ in range(1000):
        watch.add(rng.poisson(variance / 2, 256) - rng.poisson(variance / 2, 256))
    assert watch.problem is None


def test_workers_who_add_the_same_noise_give_no_pass():
    with pytest.raises(ValueError, match="workers add the same noise"):
        keyed(lambda step: [100 + step] * 2).scores()
    assert not verdict(keyed(lambda step: [100 + step, 1000 + step])).alarm


def test_scores_behave_as_a_plain_array_and_keep_their_problem():
    scores = keyed(lambda step: [100]).scores()[1]
    assert isinstance(scores.mean(), float)
    assert isinstance(scores.max(), float)
    assert (-scores[:100]).problem == scores.problem is not None


def test_a_conviction_stands_although_noise_repeats(tmp_path):
    run = keyed(lambda step: [100 + step % 75], scale=0.1, count=10_000)
    assert verdict(run).alarm
    assert "noise repeats" in verdict(run).warnings[0]
    assert watched(tmp_path, run).alarm


def test_noise_that_repeats_within_a_run_or_between_nights_blinds_a_monitor(tmp_path):
    first, fresh, again, looping = (
        keyed(lambda step, start=start, period=period: [start + step % period], seed=night, count=count)
        for night, (start, period, count) in enumerate(
            [(100, 150, 10_000), (1000, 150, 10_000), (130, 150, 9000), (2000, 75, 10_000)]
        )
    )
    assert watched(tmp_path, first, fresh).blind is None
    assert not verdict(first, fresh).alarm
    assert watched(tmp_path, first, fresh, again).blind[0] == "repeating"
    with pytest.raises(DpwatchError, match="noise repeats from release to release"):
        verdict(first, fresh, again)
    word, clause = watched(tmp_path, first, looping).blind
    assert (word, clause) == ("repeating", looping.scores()[1].problem)
