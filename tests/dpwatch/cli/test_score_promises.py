"""What an exit code of `score` promises, and that neither secrets nor evidence get away."""

import concurrent.futures
import contextlib
import gzip
import json
import resource
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpwatch
from dpwatch.errors import DpwatchError
from dpwatch_probe import Canaries, FileSink
from dpwatch_probe.canaries.coins import load_key, locked
from tests.rigs.brokers import create_topic, read_all
from tests.rigs.processes import ROOT

SAMPLE = pd.DataFrame({"user": ["ann", "bob"], "page": ["Home", "Search"]})
REAL = pd.DataFrame({"page": ["/clinic/rare-illness", "Home"], "n": [100.5, 40.25]})
SCORE = "score m.toml k.csv --key k"
WAYS = pytest.mark.parametrize("way", ["", "--out e.jsonl"], ids=["state", "out"])


def counted(rows):
    return rows.drop_duplicates("user").groupby("page").size().rename("n")


class Daily:
    """Users by page, with Laplace noise and a threshold. The release of the key `k` is `k.csv`."""

    def __init__(self, command):
        self.run, self.rng = command, np.random.default_rng(0)
        SAMPLE.to_csv("sample.csv", index=False)
        self.claims("epsilon = 1\ndelta = 1e-6")

    def claims(self, claim, count=2000):
        canaries = f'canaries = {{ group = "page", ballast = 18, count = {count} }}'
        keys = f'x_file = "sample.csv"\nunit = "user"\nneighbours = "add_remove"\n{canaries}'
        Path("m.toml").write_text(f"[monitors.views]\n{claim}\n{keys}\n")

    def release(self, scale=1.0, key="k", finish=lambda counts: counts):
        assert self.run(f"plant m.toml --out planted.csv --key {key}")[0] == 0
        counts = counted(pd.read_csv("planted.csv"))
        counts = finish(counts + scale * self.rng.laplace(size=len(counts)))
        pd.concat([REAL, counts[counts > 15].reset_index()]).to_csv(f"{key}.csv", index=False)

    def score(self, flags="", key="k"):
        """The exit code and the messages. Yesterday's file must stay unless the code is 0."""
        Path("public.csv").write_text("yesterday")
        code, out, err = self.run(f"score m.toml {key}.csv --key {key} --clean public.csv {flags}")
        assert Path("public.csv").read_text() == ("yesterday" if code else REAL.to_csv(index=False))
        return code, out + err

    def counted(self):
        return json.loads(self.run(f"{SCORE} --json")[1])["windows"]


@pytest.fixture
def daily(command):
    return Daily(command)


@contextlib.contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@WAYS
@pytest.mark.parametrize(
    ("claim", "scale"),
    [
        ("epsilon = 1\ndelta = 0.01", 1),
        ("epsilon = 7\ndelta = 1e-3", 1 / 7),
        ("rho = 0.5\ndelta = 0.01", 1),
        ("mu = 2", 1),
    ],
)
def test_a_release_without_noise_never_passes_and_sound_ones_do(daily, way, claim, scale):
    daily.claims(claim)
    for finish in (np.round, lambda counts: counts):
        daily.release(scale, finish=finish)
        assert daily.score(way)[0] == 0
    daily.release(0)
    assert daily.score(way)[0] != 0


@WAYS
def test_a_proof_exits_1(daily, way):
    daily.release(0)
    code, said = daily.score(way)
    assert (code, "VIOLATION" in said) == (1, True)


@WAYS
def test_a_release_that_was_not_judged_never_passes(daily, way):
    def refused(words):
        code, said = daily.score(way)
        assert (code, words in said) == (2, True), said

    daily.release()
    assert daily.score(way)[0] == 0
    table = pd.read_csv("k.csv")
    table.assign(n=table["n"] + daily.rng.laplace(size=len(table))).to_csv("k.csv", index=False)
    refused("already used for another release")
    daily.release(finish=lambda counts: counts * 0)
    refused("no canary left a trace")
    for passes in (True, False):
        daily.rng = np.random.default_rng(7)
        daily.release()
        assert daily.score(way)[0] == 0 if passes else not refused("noise repeats")
    daily.claims("epsilon = 30")
    daily.release(1 / 30)
    refused("too few to tell a total leak")


def test_kafka_takes_the_evidence_and_the_release_is_judged_here(daily, broker, topic):
    create_topic(broker, topic)
    codes = []
    for claim, scale in [("delta = 1e-6", 1), ("delta = 0.01", 0), ("delta = 1e-6", 0)]:
        daily.claims(f"epsilon = 1\n{claim}")
        daily.release(scale)
        codes.append(daily.score(f"--bootstrap {broker} --topic {topic}")[0])
    assert (codes, len(read_all(broker, topic))) == ([0, 2, 1], 3)


@pytest.mark.parametrize("delta", [1e-3, 0.01])
def test_one_release_without_noise_keeps_an_audit_from_passing(delta):
    def audit(scales):
        rng, scales = np.random.default_rng(0), iter(scales)

        def job(rows):
            counts = counted(rows)
            counts = counts + next(scales) * rng.laplace(size=len(counts))
            return counts[counts > 15]

        keys = {"x": SAMPLE, "unit": "user", "neighbours": "add_remove", "epsilon": 1, "delta": delta}
        return dpwatch.audit(job, canaries={"group": "page", "ballast": 18, "count": 1000}, max_calls=5, **keys)

    assert not audit([1] * 5).alarm
    with pytest.raises(DpwatchError, match="told apart"):
        audit([2, 2, 2, 2, 0])


def test_a_job_cannot_clean_a_release_that_was_scored_and_has_no_noise(daily):
    def scored(scale):
        daily.release(scale)
        canaries, table = Canaries.load("k"), pd.read_csv("k.csv")
        canaries.score(table, FileSink("e.jsonl"))
        return canaries, table

    canaries, table = scored(0)
    for each in (canaries, Canaries.load("k")):
        with pytest.raises(ValueError, match="shows no noise"):
            each.clean(table)
    canaries, table = scored(1)
    assert canaries.clean(table).equals(REAL)


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "parquet"])
def test_planted_rows_and_groups_are_as_secret_as_the_key(daily, ending):
    Path(f"rows.{ending}").touch(0o644)
    daily.run(f"plant m.toml --out rows.{ending} --groups groups.{ending} --key k")
    assert [Path(name).stat().st_mode & 0o777 for name in (f"rows.{ending}", f"groups.{ending}", "k")] == [0o600] * 3
    assert not list(Path().glob(".*"))


def test_a_message_holds_no_real_row(daily):
    daily.release()
    pd.read_csv("k.csv").to_csv("k.csv", index=False, header=False)
    assert "rare-illness" not in "".join(daily.run(SCORE)[1:])


@pytest.mark.parametrize("kind", [pa.string_view(), pa.dictionary(pa.int8(), pa.string())], ids=str)
def test_rows_are_planted_like_a_sample_of_views_or_categories(daily, kind):
    pq.write_table(pa.table({name: pa.array(list(SAMPLE[name]), kind) for name in SAMPLE}), "sample.parquet")
    Path("m.toml").write_text(Path("m.toml").read_text().replace("sample.csv", "sample.parquet"))
    for name in ("rows.csv", "rows.parquet"):
        assert daily.run(f"plant m.toml --out {name} --key k")[0] == 0
    rows = pq.read_table("rows.parquet")
    assert (rows["page"].type.id, rows.to_pydict()) == (kind.id, pd.read_csv("rows.csv").to_dict("list"))


def test_a_key_that_cannot_be_marked_as_used_gives_no_pass(daily):
    daily.release()
    with room_for(100):
        code, _, err = daily.run(f"{SCORE} --out /dev/null")
    assert (code, "marked as used" in err, daily.score("--out e.jsonl")[0]) == (2, True, 0)


@pytest.mark.parametrize("name", ["e.jsonl", "e.jsonl.gz"])
def test_a_full_disk_tears_no_line(daily, name):
    daily.release()
    Path(name).write_bytes(gzip.compress(b"\n" * 50_000, 0) if name.endswith("gz") else b"\n" * 50_000)
    with room_for(50_500):
        assert daily.run(f"{SCORE} --out {name}")[0] == 2
    daily.release()
    assert daily.score(f"--out {name}")[0] == 0
    code, out, _ = daily.run(f"replay m.toml {name} --json")
    assert (code, json.loads(out)["windows"]) == (0, 2)


def test_a_line_that_a_crash_tore_takes_no_other_with_it(daily):
    daily.release(0)
    Path("e.jsonl").write_text('{"release":1,"moni')
    daily.score("--out e.jsonl")
    assert daily.run("replay m.toml e.jsonl")[0] == 1


@pytest.mark.parametrize("room", [100, 20_000], ids=["nor the key", "the key fits"])
def test_a_state_that_cannot_be_written_loses_nothing(daily, room):
    daily.release()
    daily.score()
    daily.release()
    with room_for(room):
        assert daily.run(SCORE)[0] == 2
    assert (daily.score()[0], daily.counted()) == (0, 2)


def test_lost_state_gets_no_verdict_until_it_is_back_or_given_up(daily):
    daily.release()
    assert "starting from no state" in daily.score()[1]
    shutil.copy("m.state.db", "old.db")
    daily.release()
    assert "no state" not in daily.score()[1]
    shutil.move("m.state.db", "kept.db")
    for flags in ("", "", "--state old.db"):
        daily.release()
        code, said = daily.score(flags)
        assert (code, "--start-again" in said) == (2, True)
    shutil.move("kept.db", "m.state.db")
    assert (daily.score()[0], daily.counted()) == (0, 5)

    Path("m.state.db").unlink()
    for flags in ("--start-again", ""):
        daily.release()
        assert daily.score(flags)[0] == 0
    daily.run("resolve m.toml views")
    daily.release()
    assert daily.score()[0] == 0


def test_days_are_backfilled_in_any_order_and_at_once(daily, dpwatch):
    for key in "kabcd":
        daily.release(key=key)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        done = list(pool.map(lambda key: dpwatch("score", "m.toml", f"{key}.csv", "--key", key), "dbb"))
    assert [each.returncode for each in done] == [0] * 3, done
    assert ([daily.score(key=key)[0] for key in "cka"], daily.counted()) == ([0] * 3, 5)


def test_planting_waits_for_a_score(daily):
    keys = {"x": SAMPLE, "unit": "user", "group": "page", "ballast": 18, "count": 2000, "key": "k"}
    daily.release()
    before = load_key(Path("k")).id
    with concurrent.futures.ThreadPoolExecutor() as pool, locked(Path("k")):
        planting = pool.submit(Canaries, "views", **keys)
        assert concurrent.futures.wait([planting], 0.3).not_done
        assert daily.score("--out nowhere/e.jsonl")[0] == 2
    after = load_key(Path("k"))
    assert (after.id != before, [each.coins for each in after.unsent]) == (True, [before])


def test_a_slow_score_leaves_a_newer_key_alone(daily):
    daily.release()
    slow, table = Canaries.load("k"), pd.read_csv("k.csv")
    daily.score()
    daily.release()
    assert slow.score(table, FileSink("e.jsonl"))
    assert (daily.score()[0], daily.counted()) == (0, 2)


def test_key_format_2_opens_whole(write):
    key = load_key(write("k", gzip.decompress((ROOT / "tests/data/format-key-2/views.key.gz").read_bytes())))
    assert (key.dpwatch_key, len(key.stored), key.judged.planted, key.unsent) == (2, 32, 2000, [key.judged])
    assert key.marks not in ([], key.judged.marks)
