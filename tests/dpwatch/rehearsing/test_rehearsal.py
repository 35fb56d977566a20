"""The rows of a rehearsal, and audits of jobs on them. Each fault has a sound twin."""

import concurrent.futures
import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpwatch
from dpwatch.config.schema import monitor_config
from dpwatch.errors import DpwatchError
from dpwatch.jobs.output_file import read_tables
from dpwatch.rehearsing import Rehearsal
from dpwatch.rehearsing.teams import teams_of
from dpwatch_probe.canaries.design import GROUPS
from dpwatch_probe.canaries.lessons import TEACHING_RUNS

STATES = [f"s{number:02}" for number in range(50)]
ROWS = [
    {"user": 1, "state": "s00", "spent": 2.5, "at": "2020-01-01 10:00:00"},
    {"user": 2, "state": "s01", "spent": 0.5, "at": "2020-01-02 11:00:00"},
]
DOMAIN = {"state": {"values": STATES}, "spent": {"min": 0, "max": 5, "beyond": True, "missing": True}}
KEYS = {"rho": 0.25, "unit": "user", "neighbours": "add_remove", "domain": {"columns": DOMAIN}, "x": ROWS}
CANARIES = {"over": "state", "ballast": 20}
FORMS = {"rows": list, "pandas": pd.DataFrame, "polars": pl.DataFrame}


def rehearsal_of(**keys):
    return Rehearsal(monitor_config("job", KEYS | {"canaries": CANARIES} | keys), Path())


def audit(job, canaries=CANARIES, **keys):
    return dpwatch.audit(job, **KEYS | {"canaries": canaries, "seed": 1, "progress": False} | keys)


class Job:
    """Two tables by state, which spend ρ = 0.25 between them unless there is a `fault`."""

    def __init__(self, fault=None, sides=1):
        self.fault, self.sides, self.rng = fault, sides, np.random.default_rng(0)

    def __call__(self, table):
        rows = table.to_dicts() if isinstance(table, pl.DataFrame) else table
        rows = rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows
        seen, counts, sums = set(), dict.fromkeys(STATES, 0.0), dict.fromkeys(STATES, 0.0)
        homes = {}
        for row in rows:
            home = homes.setdefault(row["user"], row["state"])
            if (row["state"] != home and self.fault != "groups") or (
                (row["user"], row["state"]) in seen and self.fault != "rows"
            ):
                continue
            seen.add((row["user"], row["state"]))
            spent = row["spent"] if row["spent"] == row["spent"] or self.fault == "missing" else 0
            spent = spent if self.fault == "ceiling" or spent != spent else min(spent, 5)
            counts[row["state"]] += 1
            sums[row["state"]] += spent if self.fault == "floor" or spent != spent else max(spent, 0)
        scale = 2 * self.sides**0.5 * (self.fault != "no noise")
        return {
            "people": {state: n + self.rng.normal(0, scale) for state, n in counts.items()},
            "spending": [
                {
                    "state": state,
                    "total": total + self.rng.normal(0, 5 * scale * (0.25 if self.fault == "noise" else 1)),
                }
                for state, total in sums.items()
            ],
        }


def as_text(table):
    return [json.dumps(row) for row in table]


@pytest.mark.parametrize("neighbours", ["add_remove", "replace"])
@pytest.mark.parametrize("more", [{}, {"groups": 2, "rows": 3, "over": ["state", "spent"]}])
def test_the_two_outcomes_of_a_coin_are_neighbours(neighbours, more):
    domain = DOMAIN | ({"spent": {"values": [1.0, 2.0]}} if more else {})
    rehearsal = rehearsal_of(
        neighbours=neighbours, canaries=CANARIES | more | {"ballast": 2}, domain={"columns": domain}
    )
    deals = [rehearsal.deal(TEACHING_RUNS + turn, np.random.default_rng(turn)) for turn in range(9)]
    assert {deal.kind for deal in deals} == set(rehearsal.cast.kinds)
    for deal in deals:
        people = teams_of(rehearsal.canaries) if deal.kind == GROUPS else np.arange(rehearsal.canaries)
        heads, tails = (
            rehearsal.table(deal._replace(coins=np.where(people == 3, c, deal.coins))) for c in (True, False)
        )
        [user] = {json.loads(row)["user"] for row in set(as_text(heads)) ^ set(as_text(tails))}
        assert as_text(row for row in heads if row["user"] != user) == as_text(
            row for row in tails if row["user"] != user
        )
        places = [[at for at, row in enumerate(table) if row["user"] == user] for table in (heads, tails)]
        assert places[1] == (places[0] if neighbours == "replace" else [])
        assert len({heads[at]["at"] for at in places[0]}) == len(places[0])


def test_crowds_keep_to_the_limits():
    rehearsal = rehearsal_of(canaries=CANARIES | {"groups": 2, "rows": 3})
    table = rehearsal.table(deal := rehearsal.deal(0, np.random.default_rng(0)))
    assert set(Counter((row["user"], row["state"]) for row in table).values()) == {3}
    assert Counter(Counter(row["user"] for row in table).values()) == {6: deal.people.sum()}
    assert {row["spent"] for row in table} == {5.0}


@pytest.mark.parametrize(
    ("over", "domain", "count", "distinct"),
    [
        ("age", {"age": {"min": 0, "max": 99}}, 10_000, {"age": 100}),
        ("age", {"age": {"min": 0, "max": 10**12}}, 20, {"age": 20}),
        ("zip", {}, 10_000, {"zip": 30}),
        (["zip", "age"], {}, 10_000, {"zip": 30, "age": 30, "rows": 30}),
        (["zip", "age"], {"age": {"values": range(6)}}, 10_000, {"zip": 30, "age": 6, "rows": 180}),
        (["zip", "age"], {"age": {"min": 1, "max": 30}}, 30, {"zip": 30, "age": 30}),
        ("zip", {"age": {"values": [1, 2, 3]}}, 10_000, {"zip": 30, "age": 3}),
    ],
)
def test_the_domain_or_the_sample_gives_the_canaries(over, domain, count, distinct):
    x = pd.DataFrame({"zip": [f"z{number}" for number in range(30)], "age": range(30)})
    rehearsal = rehearsal_of(x=x, unit=None, domain={"columns": domain}, canaries={"over": over, "count": count})
    table = rehearsal.table(rehearsal.deal(0, np.random.default_rng(0)))
    assert table.dtypes.equals(x.dtypes)
    assert rehearsal.canaries == len(table.drop_duplicates())
    assert (table.nunique().to_dict() | {"rows": rehearsal.canaries}).items() >= distinct.items()


def test_valid_leaves_out_values_and_kinds():
    def valid(rows):
        return all(row["state"] < "s30" and 0 <= row["spent"] <= 5 for row in rows) and len(rows) == 1

    rehearsal = rehearsal_of(valid=valid)
    assert (rehearsal.canaries, len(rehearsal.cast.kinds)) == (30, 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"domain": {"columns": {}}}, "gives 2 value.*needs 20"),
        ({"canaries": {"over": "town"}}, "`over` names 'town'"),
        ({"canaries": {"over": "user"}}, "both the `unit` and an `over`"),
        ({"canaries": {"over": "state", "group": "state"}}, "no `group`"),
        ({"canaries": {"over": "state", "people": "state"}, "unit": None}, "the `unit` that the job joins"),
        ({"canaries": {"over": "state", "rows": 10_000, "ballast": 1000}}, "lower `count` or `ballast`"),
        ({"max_calls": 5}, "only teach"),
    ],
)
def test_keys_that_cannot_be_rehearsed_are_refused(keys, message):
    with pytest.raises(DpwatchError, match=message):
        audit(Job(), **keys)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("noise", r'too little noise.*"spending".*"total"'),
        ("rows", "does not bound a person's rows"),
        ("groups", "does not bound a person's groups"),
        ("ceiling", r'"spending".*does not clip'),
        ("floor", r'other sign show in.*"spending"'),
        ("missing", "missing value shows"),
    ],
)
def test_a_fault_is_convicted_and_named(fault, words):
    with pytest.raises(AssertionError, match=words):
        dpwatch.assert_no_violation(Job(fault), canaries=CANARIES, seed=1, **KEYS)


@pytest.mark.parametrize(
    ("form", "neighbours"), [("rows", "add_remove"), ("pandas", "replace"), ("polars", "add_remove")]
)
def test_the_sound_twin_passes_in_any_form(form, neighbours):
    keys, sides = {"x": FORMS[form](ROWS), "neighbours": neighbours, "max_calls": 20}, 1 + (neighbours == "replace")
    sound, faulty = audit(Job(None, sides), **keys), audit(Job("noise", sides), **keys)
    assert (sound.alarm, sound.calls, sound.windows) == (False, 20, 20 - TEACHING_RUNS)
    assert f"proved in {faulty.calls} " in faulty.text


@pytest.mark.parametrize("fault", [None, "noise"])
def test_each_part_has_its_claim_and_bound(fault):
    parts = {"people": {"rho": 0.125}, "spending": {"rho": 0.125}, "absent": {"rho": 1}}
    result = audit(Job(fault), rho=15, parts=parts, max_calls=20)
    assert result.part == (fault and "spending")
    assert [part.lower_bound >= 0.125 for part in result.parts] == [False, bool(fault), False]
    assert result.untested == (() if fault else (None, "absent"))
    assert ["'absent'" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda table: None, "`return` missing"),
        (
            lambda table: [row for row in table if row["at"] > "2025"],
            "is empty.*date in 'at'.*join on 'user'.*threshold",
        ),
        (lambda table: dict.fromkeys(STATES, 0), "only zeros(?!.*ballast)"),
        (lambda table: {"s00": 17.5}, "never changes.*other data(?!.*ballast)"),
        (lambda table, rng=np.random.default_rng(0): rng.normal(size=50), "changes, but not with them.*join on"),  # noqa: B008
    ],
)
def test_a_job_that_drops_the_canaries_is_told_why(job, message):
    with pytest.raises(DpwatchError, match=message):
        audit(job)


@pytest.mark.parametrize(("least", "message"), [(100, "threshold lies above 20"), (10**6, "unlikely to help.*join on")])
def test_so_is_one_with_planted_canaries(least, message):
    def job(table):
        return {state: n for state, n in Counter(row["state"] for row in table).items() if n > least}

    with pytest.raises(DpwatchError, match=message):
        audit(job, {"group": "state", "ballast": 20, "count": 100}, max_calls=1)


@pytest.mark.parametrize("fault", [None, "rows"])
def test_a_job_joins_a_table_of_people(fault):
    job = Job(fault)

    def joined(events, canary_people):
        assert "state" not in events
        return job(events.merge(canary_people, on="user", validate="many_to_one"))

    result = audit(joined, CANARIES | {"people": "state"}, x=pd.DataFrame(ROWS), max_calls=14)
    assert result.alarm == bool(fault)


PROGRAM = """
import csv, pathlib, random, sys
events, people, folder, exact = sys.argv[1:]
states = {row["user"]: row["state"] for row in csv.DictReader(open(people))}
users = {row["user"] for row in csv.DictReader(open(events))}
random.seed(open(events).read())
for name in ("north", "south"):
    counts = {f"s{n:02}": 0 if name == exact else random.gauss(0, 2) for n in range(50)}
    for user in users:
        counts[states[user]] += 1
    pathlib.Path(folder, name + ".csv").write_text("state,n\\n" + "".join(f"{s},{n}\\n" for s, n in counts.items()))
"""


@pytest.mark.parametrize("exact", ["neither", "south"])
def test_a_program_writes_a_folder_of_tables(tmp_path, exact):
    (tmp_path / "job.py").write_text(PROGRAM)
    job = [sys.executable, "-S", tmp_path / "job.py", "{input}", "{people}", "{output}/", exact]
    keys = KEYS | {"canaries": CANARIES | {"people": "state"}, "seed": 1}
    result = dpwatch.audit(job=job, jobs=2, max_calls=14, **keys)
    assert result.alarm == ('output["south"]' in result.text) == (exact == "south")


def test_a_folder_of_part_files_is_one_table(tmp_path):
    for name in ("a/part-0.csv", "a/part-1.csv", "b.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("k,n\nx,1\n")
    row = {"k": "x", "n": 1}
    assert (read_tables(tmp_path), read_tables(tmp_path / "a")) == ({"a": [row, row], "b": [row]}, [row, row])


@pytest.mark.parametrize("fault", [None, "noise"])
def test_runs_are_made_in_other_processes(fault):
    assert audit(Job(fault), jobs=2, max_calls=25, alpha=1e-3).alarm == bool(fault)


def test_a_lost_run_ends_an_audit():
    class Losing(concurrent.futures.ThreadPoolExecutor):
        def submit(self, function, task):
            return super().submit(lost if task.line == 7 else function, task)

    def lost(task):
        raise concurrent.futures.BrokenExecutor

    with Losing(2) as executor, pytest.raises(DpwatchError, match="could favour some outcomes"):
        audit(Job(), executor=executor)


def resumed(path, job, **keys):
    """The job's settings are hidden from the audit, as those of a database would be."""
    jobs = [job]
    return audit(lambda table: jobs[0](table), resume=path, **keys)


def test_a_resumed_audit_keeps_its_lessons_and_needs_fresh_runs(tmp_path):
    path = tmp_path / "resume"
    with pytest.raises(DpwatchError, match="only teach"):
        resumed(path, Job(), max_calls=3)
    first, second = (resumed(path, Job(), max_calls=20) for _ in range(2))
    assert [(each.alarm, each.calls, each.windows) for each in (first, second)] == [(False, 20, 15), (False, 30, 25)]
    changed = resumed(path, Job("no noise"), max_calls=20)
    assert changed.alarm
    assert resumed(path, Job("no noise"), max_calls=20).alarm


def test_evidence_is_not_joined_across_a_lost_run(tmp_path):
    path = tmp_path / "resume"
    resumed(path, Job(), max_calls=15)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))  # as if killed in the last run
    result = resumed(path, Job(), max_calls=30)
    assert (result.calls, result.windows) == (30, 16)
