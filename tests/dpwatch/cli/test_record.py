"""An audit's record can be handed on, and an alarm says what to do."""

import datetime
import hashlib
import json
import shlex
import sys

import junitparser
import pytest
import typer.main
from typer.testing import CliRunner

from dpwatch.claims import stated
from dpwatch.cli.main import program
from dpwatch.monitoring.status import BLIND_CAUSES
from dpwatch.verdicts import text
from dpwatch.verdicts.verdict import Cause, Difference, Proof, Verdict

MECHANISM = """
import random
rng, __version__ = random.Random(0), "7<b>"
def count(x, scale):
    return len(x) + scale * (rng.expovariate(1) - rng.expovariate(1))
"""
CONFIG = """
[monitors.m]
epsilon = 1
alpha = 1e-6
mechanism = "recorded_count:count"
x_file = "rows.csv"
neighbours = "add_remove"
domain.columns.age.values = [31, 47]
options.scale = {}
"""
ROWS = "age\n31\n47\n"


def invoke(*arguments):
    return CliRunner().invoke(program("audit"), list(map(str, arguments)))


@pytest.mark.parametrize(("scale", "code", "words"), [(9, 0, "No violation of"), (0.05, 1, "Likely cause")])
def test_json_junit_and_the_page_hold_the_same_record(write, tmp_path, monkeypatch, scale, code, words):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    write("recorded_count.py", MECHANISM)
    write("rows.csv", ROWS)
    files = "--junit", tmp_path / "j.xml", "--report", tmp_path / "r.html"
    done = invoke("audit", write("m.toml", CONFIG.format(scale)), "--max-calls", 4000, "--seed", 0, "--json", *files)
    record, digest = json.loads(done.stdout), hashlib.sha256(ROWS.encode()).hexdigest()
    assert (done.exit_code, record["alpha"]) == (code, 1e-6)
    assert datetime.datetime.fromisoformat(record["time"]).tzinfo == datetime.UTC
    assert record["tested"] == {
        "neighbours": "add_remove",
        "domain": {"columns": {"age": {"values": [31, 47]}}},
        "inputs": {"x_file": "rows.csv", "sha256": {"rows.csv": digest}},
        "version": "recorded_count-7<b>",
    }
    [[case]] = junitparser.JUnitXml.fromfile(str(tmp_path / "j.xml"))
    properties = {each.name: each.value for each in case.child(junitparser.Properties)}
    assert (properties["time"], json.loads(properties["tested"])) == (record["time"], record["tested"])
    page = (tmp_path / "r.html").read_text()
    assert all(each in page for each in (words, digest, "7&lt;b&gt;", record["dpwatch"], record["time"][:10]))


@pytest.mark.parametrize("flags", [(), ("--max-calls", 0)])
def test_a_failed_run_leaves_no_earlier_file(write, flags):
    earlier = {"--junit": "j.xml", "--report": "r.html", "--plot": "p.svg"}
    paths = {flag: write(name, "<?xml passed") for flag, name in earlier.items()}
    done = invoke("audit", write("m.toml", "not toml"), *flags, *(each for pair in paths.items() for each in pair))
    assert (bool(done.exit_code), any(path.exists() for path in paths.values())) == (True, False)


@pytest.mark.parametrize("flag", ["--junit", "--report", "--plot"])
def test_an_input_that_is_named_by_mistake_is_kept(write, flag):
    rows = write("rows.csv", ROWS)
    assert invoke("audit", write("m.toml", CONFIG.format(1)), flag, rows).exit_code
    assert rows.read_text() == ROWS


@pytest.mark.parametrize("name", ["m", "a'; rm $(x) `y`", "--state"])
def test_an_alarm_leads_with_three_parts_and_its_commands_keep_the_name(name):
    proof = Proof(
        pair="p", window=1, claim_keys={"epsilon": 1.0}, event="e", cause=Cause("shared_noise"), notes=("N.",)
    )
    told = text.account(proof, name, "my config.toml")
    said = text.details(Verdict(claimed=proof.claim, proof=proof), told.steps)
    assert (said[:2], said[-1]) == ([told.leak, told.cause], "N.")
    for step, key, wanted in zip(told.steps[1:], ("only", "monitor"), ([name], name), strict=True):
        _, command, *arguments = shlex.split(step.command)
        parser = typer.main.get_command(program(command)).commands[command].make_context(command, arguments)
        assert (list(parser.params[key]), str(parser.params["config"])) == (list(wanted), "my config.toml")


def test_every_cause_of_blindness_has_a_next_step():
    assert set(BLIND_CAUSES) <= text.BLIND_STEPS.keys()


def test_a_pass_does_not_say_that_rates_over_the_claim_keep_it():
    verdict = Verdict(claimed=stated({"epsilon": 1.0}), calls=99, pairs=("p",), difference=Difference(0.3, 0.1, 1.0))
    assert "is not proved. More calls would settle it." in " ".join(text.lines(verdict))


def test_a_rehearsal_counts_runs():
    verdict = Verdict(claimed=stated({"rho": 1.0}), calls=40, canaries=True, rehearsal=True)
    assert ("in 40 run(s)" in text.headline(verdict), "release" in " ".join(text.lines(verdict))) == (True, False)
