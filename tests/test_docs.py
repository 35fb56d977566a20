"""The manual's examples run, and its links and tables match the product."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import typing

import pytest
import typer.main

from dpwatch import AuditResult
from dpwatch.cli.main import program
from dpwatch.config.config_file import load
from dpwatch.config.schema import KEYS
from dpwatch.outputs.events import Event
from dpwatch.outputs.features import Reading
from tests.rigs import manual
from tests.rigs.batches import laplace_lines, records
from tests.rigs.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SERVERS = ("run", "consume")  # they do not end, and have tests of their own
FOLLOWED = ("README.md", "rehearsals.md", "canaries.md", "tutorial.md", "recipes.md")  # by test_manual.py
REFERENCE = [page for page in PAGES if page.name not in FOLLOWED]


def blocks(page, language):
    return manual.blocks(page.read_text(), language)


def named(*pages):
    """The words that these pages set as code."""
    text = "".join((ROOT / f"docs/{page}.md").read_text() for page in pages)
    return {word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"[\w-]+", code)}


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("dpwatch ")]
    return [line for line in lines if line.split()[1] not in SERVERS]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


@pytest.mark.parametrize("text", [block for page in PAGES for block in blocks(page, "toml")], ids=len)
def test_configs_load(text, write):
    assert load(write("m.toml", text)).monitors


@pytest.mark.parametrize("code", [block for page in REFERENCE for block in blocks(page, "python")], ids=len)
def test_python_runs(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [page for page in REFERENCE if commands(page)], ids=lambda page: page.name)
def test_commands_end_as_the_page_says(page, dpwatch, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    os.symlink(ROOT / "tests", tmp_path / "tests")
    for line in commands(page):
        arguments = shlex.split(line, comments=True)[1:]
        done = dpwatch(*arguments, *["--help"] * (arguments[0] == "reproduce"))
        assert done.returncode == ("# exits 1" in line), done.stderr


def test_the_pytest_example_passes():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "examples/test_privacy.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_every_metric_is_described():
    source = (ROOT / "stream/dpwatch/exporters/metrics.py").read_text()
    exported = set(re.findall(r'(?:^    \(\s*|_family\(|^    (?="\w+": ))"(\w+)"', source, re.M))
    assert exported == set(re.findall(r"`dpwatch_(\w+)`", (ROOT / "docs/metrics.md").read_text()))


def test_every_key_is_described():
    assert {*KEYS, *Event.__struct_fields__, *typing.get_args(Reading)} - named("config") == set()


def test_every_command_and_flag_is_described():
    for name, command in typer.main.get_command(program()).commands.items():
        flags = {flag for option in command.params for flag in option.opts if flag.startswith("--")}
        assert {name, *flags} - named("commands", *["compare"] * (name == "compare")) == set()


def test_every_field_of_a_verdict_is_described(dpwatch, write):
    config = write("m.toml", "[monitors.m]\nepsilon = 1")
    printed = [
        dpwatch("audit", config, "--json"),
        dpwatch("replay", config, "-", "--json", input=b"\n".join(laplace_lines([1.0], monitor="m"))),
        dpwatch("plan", "--epsilon", 40, "--cut-to", 0.9, "--json"),
    ]
    fields = {*AuditResult.__annotations__, *vars(AuditResult)} - {name for name in dir(AuditResult) if name[0] == "_"}
    assert fields.union(*(records(done.stdout)[0] for done in printed)) - named("commands") == set()
