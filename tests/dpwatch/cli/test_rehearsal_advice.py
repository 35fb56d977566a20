import json
import re

import numpy as np
import pytest

import dpwatch

PLACES = 50
CONFIG = f"""
[monitors.census]
rho = 0.5
mechanism = "{__name__}:JOB"
x_file = "sample.csv"
neighbours = "add_remove"
domain.columns.state = {{ min = 0, max = {PLACES - 1} }}
canaries = {{ over = "state" }}
"""
_RNG = np.random.default_rng(0)


def counts(rows, scale=1.0, rng=_RNG):
    return (np.bincount([row["state"] for row in rows], minlength=PLACES) + rng.normal(0, scale, PLACES)).tolist()


def drops_everyone(rows):
    return counts([{"state": 0}])


@pytest.fixture
def check(command, tmp_path):
    def check(job, more=""):
        (tmp_path / "sample.csv").write_text("state\n1\n2\n")
        (tmp_path / "monitors.toml").write_text(CONFIG.replace("JOB", job) + more)
        return command("check monitors.toml")

    return check


@pytest.mark.parametrize("cut", [0.25, 0.5, 0.7])
def test_plan_is_within_a_factor_of_two_of_real_audits(command, cut):
    planned = json.loads(command(f"plan --rho 0.5 --canaries {PLACES} --rehearsal --cut-to {cut} --json")[1])
    rng, sizes = np.random.default_rng(0), []

    def job(rows):
        sizes.append(len(rows))
        return counts(rows, cut, rng)

    keys = {"domain": {"columns": {"state": {"min": 0, "max": PLACES - 1}}}, "canaries": {"over": "state"}}
    audits = [
        dpwatch.audit(job, x=[{"state": 1}], neighbours="add_remove", rho=0.5, max_calls=60, seed=seed, **keys)
        for seed in range(5)
    ]
    assert 0.5 <= np.median([audit.calls for audit in audits]) / planned["audit_runs"] <= 2
    assert 0.9 <= np.mean(sizes) / planned["rows"] <= 1.1


def test_check_gives_the_figures_of_plan_and_tries_the_job(command, check):
    planned = json.loads(command(f"plan --rho 0.5 --canaries {PLACES} --rehearsal --cut-to 0.5 --json")[1])
    code, out, err = check("counts")
    assert (code, err) == (0, "")
    assert f"about {planned['audit_runs']} runs of {planned['rows']:,} rows" in out
    assert f"followed {PLACES} of the canaries" in out


def test_check_says_that_a_job_drops_the_canaries(check):
    code, _, err = check("drops_everyone")
    assert code == 2
    assert re.search("follows the canaries", err)


def test_check_does_not_lay_out_every_place_of_a_thousand_groups_a_person(command, tmp_path):
    (tmp_path / "sample.csv").write_text("user,state\na,1\nb,2\n")
    config = CONFIG.replace("JOB", "counts").replace(f"{PLACES - 1}", "100_000_000")
    (tmp_path / "monitors.toml").write_text(config.replace('"state" }', '"state", groups = 1000 }') + 'unit = "user"')
    code, _, err = command("check monitors.toml")
    assert (code, "lower `count`" in err, "not tried" in err) == (0, True, True)
