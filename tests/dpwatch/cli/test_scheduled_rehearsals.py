"""`plant`, the job and `score`, night after night."""

import contextlib
import gzip
import itertools
import json
import os
import random
import shutil
from pathlib import Path

import pytest

from dpwatch.rehearsing.scheduled import RehearsalKey
from dpwatch.stores.sqlite import SqliteStore
from dpwatch_probe.canaries.coins import load_as
from tests.rigs import nightly
from tests.rigs.processes import ROOT

PLANT = "plant nightly.toml --out rows.csv --key key"
SCORE = "score nightly.toml release.csv --key key"


@pytest.fixture
def run(command, tmp_path):
    nightly.configure(tmp_path)
    random.seed(0)
    return command


def night(run, flags="", **job):
    assert run(PLANT)[0] == 0
    nightly.run_here(**job)
    code, out, _ = run(f"{SCORE} --json {flags}")
    return code, json.loads(out)


def teach(run, flags=""):
    nights = [night(run, flags) for _ in range(5)]
    assert [(code, said["judged"], said["taught"]) for code, said in nights] == [(0, False, n) for n in range(1, 6)]


def test_a_sound_job_passes_and_a_bad_deploy_is_learned_again_and_named(run):
    teach(run, "--version 1")
    for number in range(1, 11):
        code, said = night(run, "--version 1")
        assert (code, said["judged"], said["windows"]) == (0, True, number)
    assert Path("key").stat().st_mode & 0o777 == 0o600

    nights = [night(run, "--version 2", noise=0.3)[1] for _ in range(14)]
    assert [said["judged"] for said in nights[:7]] == [True, *[False] * 5, True]  # coins that were dealt are judged
    assert (nights[-1]["alarm"], nights[-1]["version"], nights[-1]["windows"]) == (True, "2", 19)
    night(run, "--version 3")
    code, said = night(run, "--version 3")
    assert (code, said["judged"]) == (1, False)  # a teaching run does not hide an alarm


def test_each_command_says_which_run_it_is_and_nothing_is_published(run):
    assert "teaching run 1 of 5" in run(PLANT)[1]
    nightly.run_here()
    code, _, err = run(f"{SCORE} --clean public.csv")
    assert (code, "nothing from a rehearsal is published" in err, Path("public.csv").exists()) == (2, True, False)
    assert run(SCORE) == (0, "census: learned from teaching run 1 of 5, which is not judged.\n", "")
    assert "teaching run 2 of 5" in run(PLANT)[1]


def test_a_changed_config_or_version_starts_the_teaching_again(run, tmp_path):
    assert [night(run)[1]["taught"] for _ in range(2)] == [1, 2]
    nightly.configure(tmp_path, "interval = 60")
    assert night(run)[1]["taught"] == 3
    run(PLANT)
    nightly.configure(tmp_path, "domain.columns.age = { min = 0, max = 99 }")
    code, _, err = run(SCORE)
    assert (code, "plant again" in err) == (2, True)
    assert [night(run)[1]["taught"] for _ in range(2)] == [1, 2]
    teach(run, "--version 2")
    assert night(run, "--version 2")[1]["judged"]


def test_a_version_that_changes_every_night_does_not_pass_for_ever(run):
    assert [night(run, f"--version {number}")[0] for number in range(16)] == [0] * 15 + [2]


def test_coins_count_once(run):
    teach(run)
    run(PLANT)
    shutil.copy("key", "copy")
    nightly.run_here()
    assert [run(SCORE)[0] for _ in range(2)] == [0, 0]
    nightly.run_here()
    for flags, words in (("", "already used for another release"), ("--key copy", "with a copy of this key")):
        code, out, err = run(f"{SCORE} --json {flags}")
        assert (code, json.loads(out)["windows"], words in err) == (2, 1, True)


@pytest.mark.parametrize("taught", [False, True])
def test_a_job_that_drops_the_canaries_is_blind_until_it_is_mended(run, taught):
    if taught:
        teach(run)
        assert night(run, kept="False")[0] == 2
    nights = [night(run, kept="False") for _ in range(5)]
    assert (nights[-1][0], "follows the canaries" in nights[-1][1]["problem"]) == (2, True)
    teach(run)
    assert night(run)[0] == 0


def test_tables_in_a_folder_are_judged_and_sent_on(run):
    os.mkdir("tables")
    for _ in range(15):
        run(PLANT)
        for name in ("first", "second", "third", "fourth"):  # each spends the whole budget
            nightly.run_here()
            os.replace("release.csv", f"tables/{name}.csv")
        assert run("score nightly.toml tables --key key --out evidence.jsonl")[0] in (0, 1, 2)
    code, out, _ = run("replay nightly.toml evidence.jsonl --json")
    assert (code, json.loads(out)["windows"]) == (1, 10)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("retry", ["score", "night"])
def test_a_kill_before_any_write_loses_no_run_and_counts_none_twice(run, monkeypatch, retry):
    left = [0]

    def dying(write):
        def step(*arguments, **keywords):
            left[0] -= 1
            if not left[0]:
                raise Killed
            return write(*arguments, **keywords)

        return step

    for owner, name in ((os, "replace"), (SqliteStore, "hand_in"), (SqliteStore, "save")):
        monkeypatch.setattr(owner, name, dying(getattr(owner, name)))
    dealt, kills = set(), itertools.cycle(range(1, 8))
    while len(dealt) < 5 + 7:
        left[0] = next(kills)
        try:
            run(PLANT)
            dealt.add(load_as(RehearsalKey, Path("key")).id)
            nightly.run_here()
            if retry == "score":
                with contextlib.suppress(Killed):
                    run(SCORE)
                left[0] = 0
            assert run(SCORE)[0] == 0
        except Killed:
            pass
    left[0] = 0
    code, said = night(run)
    dealt.add(load_as(RehearsalKey, Path("key")).id)
    assert (code, said["windows"]) == (0, len(dealt) - 5)


def test_rehearsal_key_format_1_opens_whole(run):
    Path("key").write_bytes(gzip.decompress((ROOT / "tests/data/format-rehearsal-1/census.key.gz").read_bytes()))
    key = load_as(RehearsalKey, Path("key"))
    assert (key.progress.judged, key.judged.planted, key.unsent) == (1, 200, [key.judged])
    code, said = night(run)
    assert (code, said["judged"], said["windows"]) == (0, True, 2)
