import functools
import os
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import dpwatch
from tests.rigs.batches import records

KEYS = {"x": 0, "x_prime": 1, "epsilon": 1, "alpha": 1e-6}
SEARCHED = {"x": [1.0], "neighbours": "add_remove", "domain": {"min": 0, "max": 1, "rows": [0, 9]}}
NOISE = []
RELEASED = Path(__file__).parents[2] / "data" / "format-resume-1"

KILLED = """
import numpy, os, signal
rng, log = numpy.random.default_rng(0), open("noise", "a", buffering=1)
calls = 0
def histogram(rows):
    global calls
    if (calls := calls + 1) == int(os.environ["DIES_AT"]):
        os.kill(os.getpid(), signal.SIGKILL)
    noise = rng.laplace(0, 2, 3)
    print(noise[0], file=log)
    return {key: rows.count(key) + each for key, each in zip("abc", noise)}
"""


def laplace(scale, stop_at=None):
    """Each new one starts from the same seed, as a script that is run again does."""
    rng, stop = np.random.default_rng(0), [stop_at and len(NOISE) + stop_at]

    def mechanism(x):
        if len(NOISE) == stop[0]:
            raise KeyboardInterrupt
        NOISE.append(rng.laplace(0, scale))
        return np.sum(x) + NOISE[-1]

    return mechanism


@pytest.fixture
def audit(tmp_path):
    NOISE.clear()
    return functools.partial(dpwatch.audit, resume=tmp_path / "audit", **KEYS)


def test_killed_three_times_it_keeps_its_calls_and_repeats_no_noise(dpwatch, write, tmp_path):
    write("killed.py", KILLED)
    keys = 'x = ["a", "b"]\nneighbours = "add_remove"\ndomain = { values = ["a", "b", "c"], rows = [0, 9] }'
    config = write("m.toml", f'[monitors.m]\nepsilon = 1\nalpha = 1e-6\nmechanism = "killed:histogram"\n{keys}')
    for run, dies_at in enumerate([700, 900, 500, 0]):
        env = os.environ | {"DIES_AT": str(dies_at), "PYTHONHASHSEED": str(run)}
        done = dpwatch("audit", config, "--max-calls", 3000, "--resume", "kept", "--json", env=env)
        assert done.returncode == (-9 if dies_at else 0), done.stderr
    [record], noise = records(done.stdout), (tmp_path / "noise").read_text().split()
    assert 2500 < record["calls"] <= len(noise) == len(set(noise)) < record["calls"] + 50
    assert "lost" in record["warnings"][-1]


def test_evidence_adds_up_over_runs_that_are_each_too_short(audit):
    """This proof takes 180 to 400 calls. Each run makes 90, and the last of them is lost."""
    results = [audit(laplace(0.3, 90), max_calls=5000) for _ in range(12)]
    assert (results[0].alarm, results[-1].alarm, results[-1].calls > 90) == (False, True, True)


@pytest.mark.parametrize("keys", [{}, SEARCHED, {"estimate": True}], ids=["pair", "search", "estimate"])
def test_a_finished_audit_goes_on_if_it_is_allowed_more_calls(audit, keys):
    audit.keywords.update(keys)
    if "domain" in keys:
        del audit.keywords["x_prime"]
    for max_calls in (600, 600, 3000):
        before, result = len(NOISE), audit(laplace(1), max_calls=max_calls)
        assert 0.8 * max_calls <= result.calls == len(NOISE) == len(set(NOISE)) <= max(max_calls, before + 500) + 30


@pytest.mark.parametrize("more", [0, 2])
@pytest.mark.parametrize("keys", [{"x": 0, "x_prime": 1}, SEARCHED], ids=["pair", "search"])
def test_a_pass_needs_fresh_calls(tmp_path, keys, more):
    settings, rng = {"scale": 1.0}, np.random.default_rng(0)

    def count(x):
        return np.sum(x) + rng.laplace(0, settings["scale"])

    audit = functools.partial(dpwatch.audit, count, epsilon=1, alpha=1e-6, resume=tmp_path / "calls", **keys)
    assert not audit(max_calls=2000).alarm
    assert not audit(max_calls=2000).alarm
    settings["scale"] = 0.0
    assert audit(max_calls=2500 + more).alarm


def test_all_runs_together_spend_at_most_alpha(audit, monkeypatch):
    spent, real = [], dpwatch.auditing.running.find_faults

    def noting(loaded, rules, *rest):
        spent.append(rules.alpha)
        return real(loaded, rules, *rest)

    monkeypatch.setattr("dpwatch.auditing.running.find_faults", noting)
    for _ in range(6):
        audit(laplace(1), max_calls=120)
    assert (len(spent), sum(spent)) == (11, pytest.approx(KEYS["alpha"] * 6 / 7))


@pytest.mark.parametrize(("name", "convicted"), [("pair", True), ("search", False)])
def test_a_released_file_keeps_its_calls(tmp_path, name, convicted):
    """The mechanism is sound by now, so only the stored outputs can convict it."""
    written = runpy.run_path(str(RELEASED / "write.py"))
    result = written["audit"](name, shutil.copy(RELEASED / f"{name}.jsonl", tmp_path), scale=1.0, max_calls=1500)
    assert result.alarm == convicted
    assert 580 <= result.calls - len(written["CALLS"]) <= 600
    assert result.calls <= 1530


def test_a_generator_that_starts_again_from_its_seed_is_refused(audit):
    def seeded_late():
        made = []

        def mechanism(x):
            made.extend([np.random.default_rng(0)] * (not made))
            return x + made[0].laplace()

        return mechanism

    audit(seeded_late(), max_calls=300)
    with pytest.raises(dpwatch.DpwatchError, match="gave the same noise"):
        audit(seeded_late(), max_calls=600)


@pytest.mark.parametrize(
    ("mechanism", "keys", "named"),
    [
        (laplace(1), {"epsilon": 2}, "`epsilon`"),
        (laplace(1), {"x_prime": 2}, "`x_prime`"),
        (laplace(1), {"estimate": True}, "`estimate`"),
        (laplace(0.5), {}, "`mechanism`"),
        (lambda x: x, {}, "`mechanism`"),
    ],
)
def test_another_audit_is_refused_by_name_and_the_file_is_kept(audit, tmp_path, mechanism, keys, named):
    audit(laplace(1), max_calls=200)
    before = (tmp_path / "audit").read_bytes()
    with pytest.raises(
        dpwatch.DpwatchError, match=re.escape(f"{tmp_path}/audit: it holds an audit with another {named}")
    ):
        audit(mechanism, **keys)
    assert (tmp_path / "audit").read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: [b"user,paid\n", b"1,2\n"], "not an audit's resume file"),
        (lambda lines: [b'{"dpwatch_resume":2}\n', *lines[1:]], "upgrade"),
        (lambda lines: lines[:9] + lines[10:], "line 10 is damaged"),
        (lambda lines: [*lines[:-1], lines[-1].replace(b'"x":[', b'"x":[7,')], "is damaged"),
    ],
)
def test_a_damaged_file_is_refused_and_kept(audit, tmp_path, change, message):
    audit(laplace(1), max_calls=200)
    path = tmp_path / "audit"
    path.write_bytes(damaged := b"".join(change(path.read_bytes().splitlines(keepends=True))))
    with pytest.raises(dpwatch.DpwatchError, match=message):
        audit(laplace(1))
    assert path.read_bytes() == damaged


def test_a_line_that_was_cut_short_is_a_lost_call(audit, tmp_path):
    audit(laplace(1), max_calls=200)
    (tmp_path / "audit").write_bytes((tmp_path / "audit").read_bytes()[:-9])
    assert all("lost" in audit(laplace(1), max_calls=400).warnings[-1] for _ in range(2))
