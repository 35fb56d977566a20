"""A rehearsal finds each canary's numbers in any release, predicts its coin without seeing it, and names the leak."""

import statistics

import msgspec
import numpy as np
import pandas as pd
import pytest

from dpwatch_probe.canaries import crowds
from dpwatch_probe.canaries.design import LIMITS, MISSING, OUTLIER, CanaryError
from dpwatch_probe.canaries.lessons import TEACHING_RUNS, Lessons, deal
from dpwatch_probe.repeats import same_noise
from tests.rigs.rehearsed import FAULTS, SOUND, rehearse

KEYS = [f"k{nth}" for nth in range(60)]


def taken(job, runs=2, canaries=60, parts=(), kind=LIMITS, step=1, stored=False):
    """What each judged run gave. In the last, a canary is of this `kind`, and adds `step` people."""
    rng, lessons, found = np.random.default_rng(0), Lessons(canaries, parts), []
    for number in range(TEACHING_RUNS + runs):
        dealt, last = deal(number, canaries, 200, rng), number == TEACHING_RUNS + runs - 1
        people = dealt.people + (0 if dealt.coins is None else np.where(dealt.coins, step if last else 1, 0))
        found.append(lessons.take(dealt._replace(kind=kind if last else LIMITS), job(people, rng), rng))
        lessons = Lessons.load(lessons.dump()) if stored else lessons
    assert not any(each.tallies for each in found[:TEACHING_RUNS])
    return found[TEACHING_RUNS:]


def noisy(people, rng, scale=1.0):
    return people + scale * rng.normal(size=len(people))


@pytest.mark.parametrize("canaries", [20, 27, 50, 1001, 40_000])
@pytest.mark.parametrize("ballast", [1, 200])
def test_crowds_spell_out_their_canary_and_keep_the_total(canaries, ballast):
    people = crowds.crowds(canaries, ballast)
    assert (crowds.owners(7 - 3.0 * people, canaries) == np.arange(canaries)).all()
    assert [crowds.run_of(run) for run in people] == list(range(TEACHING_RUNS))
    assert np.ptp(people.sum(axis=1)) < canaries / 2
    assert people.min() > 0


def shuffled(rows, rng):
    return [rows[at] for at in rng.permutation(len(rows))]


def rows_of(people):
    return [(KEYS[nth // 6], nth % 6) for nth, count in enumerate(people) for _ in range(count)]


SHAPES = {
    "an array": lambda people, rng: people.reshape(3, 4, 5),
    "a dict in any order": lambda people, rng: dict(shuffled(list(zip(KEYS, people.tolist(), strict=True)), rng)),
    "nested dicts": lambda people, rng: {
        KEYS[row]: {f"band {at}": people[3 * row + at] for at in rng.permutation(3)} for row in rng.permutation(20)
    },
    "a few nested dicts": lambda people, rng: {
        KEYS[row]: {f"band {at}": people[6 * row + at] for at in rng.permutation(6)} for row in rng.permutation(10)
    },
    "a frame with whole keys": lambda people, rng: pd.DataFrame({"n": people, "id": range(60)}).sample(
        frac=1, random_state=rng, ignore_index=True
    ),
    "short tables": lambda people, rng: [
        shuffled([{"key": KEYS[at], "n": people[at]} for at in range(start, 60, 6)], rng) for start in range(6)
    ],
    "rows told apart by a pair": lambda people, rng: shuffled(rows_of(people), rng),
    "numbered rows": lambda people, rng: [(nth, *row) for nth, row in enumerate(shuffled(rows_of(people), rng))],
    "one synthetic column": lambda people, rng: rng.permutation(np.arange(60).repeat(people)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_an_exact_release_of_any_shape_tells_every_coin(shape):
    [found] = taken(SHAPES[shape], 1, stored=True)
    assert (found.seen, found.tallies[0].mistakes) == (60, 0)
    assert "no noise" in found.tallies[0].cause


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_proved_in_few_runs(name):
    *job, most = FAULTS[name]
    assert statistics.median(rehearse(*job, seed, most)[0] for seed in range(3)) <= most


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_job_is_not_convicted(name):
    assert rehearse(*SOUND[name], seed=0, most=15)[0] == np.inf


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("four tables, one exact", 'no noise in output["age"]["people"]'),
        ("one draw for all keys", "The numbers in output share their noise"),
        ("one draw for a key's count and sum", 'output["count"] and output["sum"] share their noise'),
        ("a fixed seed", "the same in every run"),
    ],
)
def test_the_cause_names_the_column(name, cause):
    assert cause in rehearse(*FAULTS[name][:3], seed=0)[1].cause


@pytest.mark.parametrize("kind", [LIMITS, OUTLIER])
def test_no_score_sees_the_coins_of_its_own_run(kind):
    rng, lessons = np.random.default_rng(0), Lessons(60)
    for number in range(TEACHING_RUNS + 2):
        stored, dealt = lessons.dump(), deal(number, 60, 200, rng)
        release = noisy(dealt.people + (0 if dealt.coins is None else 9 * dealt.coins), rng)
        lessons.take(dealt, release, rng)
    one, other = (
        Lessons.load(stored).take(dealt._replace(coins=coins, kind=kind), release, rng).tallies[0]
        for coins in (dealt.coins, rng.random(60) < 0.5)
    )
    assert (one.edges, np.sum(one.shown, axis=0).tolist()) == (other.edges, np.sum(other.shown, axis=0).tolist())


@pytest.mark.parametrize(("kind", "step"), [(OUTLIER, 1e4), (OUTLIER, -50), (OUTLIER, 16), (MISSING, np.nan)])
def test_a_canary_past_the_limits_shows_in_its_first_run(kind, step):
    def job(people, rng):
        return {"count": noisy(np.nan_to_num(people, nan=201).clip(30, 370), rng, 900), "sum": noisy(people, rng, 2)}

    usual, past = (each.tallies[0] for each in taken(job, kind=kind, step=step))
    assert (past.kind, past.name, past.mistakes) == (usual.kind, usual.name, 0)
    assert f'Canaries {kind} show in output["sum"]' in past.cause
    assert "too little noise" in taken(job, kind=kind)[1].tallies[0].cause


def test_each_part_is_scored_by_its_own_numbers():
    def job(people, rng):
        return {"exact.csv": {"key": KEYS, "n": people}, "safe": noisy(people, rng, 4), "fixed": 1}

    [found] = taken(job, 1, parts=["exact", "safe", "n", "fixed"])
    assert {tally.part: tally.mistakes == 0 for tally in found.tallies} == {
        **dict.fromkeys(["", "exact", "n"], True),
        **dict.fromkeys(["safe", "fixed"], False),
    }


@pytest.mark.parametrize(
    ("job", "problem"),
    [
        (lambda people, rng: rng.normal(size=5000), "no number"),
        (lambda people, rng: rng.poisson(0.3, size=5000), "no number"),
        (lambda people, rng: 0.7 * (rng.random(5000) < 0.1), "no number"),
        (lambda people, rng: None, "no number"),
        (lambda people, rng: {"total": people.sum()}, "no number"),
        (lambda people, rng: lambda: people, "cannot be read"),
        (lambda people, rng: people.round(-1), "came out alike"),
    ],
)
def test_no_verdict_where_no_coin_could_show(job, problem):
    last = taken(job, TEACHING_RUNS)[-1]
    assert (last.tallies, last.seen) == ([], 0)
    assert problem in last.problem


@pytest.mark.parametrize(("fixed", "decimals"), [(True, 9), (True, 0), (False, 9), (False, 0)])
def test_marks_repeat_only_under_a_fixed_seed(fixed, decimals):
    runs = taken(lambda people, rng: noisy(people, np.random.default_rng(1) if fixed else rng, 3).round(decimals))
    assert same_noise(runs[0].marks, runs[1].marks) == fixed


def test_stored_lessons_go_on_as_if_they_had_been_kept():
    def job(people, rng):
        return {"rows": {"key": KEYS, "n": noisy(people, rng)}, "more": noisy(people, rng)}

    assert taken(job, 3, parts=["more"], stored=True) == taken(job, 3, parts=["more"])


@pytest.mark.parametrize("data", [b"", Lessons(60).dump()[:-3], msgspec.msgpack.encode({"lessons": 2})])
def test_other_bytes_are_refused(data):
    with pytest.raises(CanaryError, match="cannot be read"):
        Lessons.load(data)
