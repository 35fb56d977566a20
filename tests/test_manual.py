"""The README, the tutorial and the recipes work as they are written."""

import shutil
import tomllib

import pytest

from tests.rigs import manual
from tests.rigs.processes import ROOT

RECIPES = manual.sections(ROOT / "docs/recipes.md")


def needs(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"not installed: {', '.join(missing)}")


def test_the_readme_reaches_its_verdict(tmp_path):
    text = manual.sections(ROOT / "README.md")["From your function to a verdict"]
    assert not manual.not_printed(text, manual.follow(text, tmp_path))


@pytest.mark.service
def test_the_tutorial(tmp_path):
    """All but its first step, which needs a package index. A reader without Prometheus leaves out one more."""
    needs("curl")
    steps, pagers = manual.sections(ROOT / "docs/tutorial.md"), ("prometheus", "prometheus-alertmanager")
    del steps["Install"]
    if not all(map(shutil.which, pagers)):
        del steps["Get paged"]
    [text] = manual.on_free_ports("".join(steps.values()))
    assert not manual.not_printed(text, manual.follow(text, tmp_path, CLONE=str(ROOT)))
    assert "VIOLATION of ε = 1" in (tmp_path / "incident.html").read_text()
    needs(*pagers)


def test_the_page_on_rehearsals(tmp_path):
    """DuckDB's noise takes no seed here, so the job gets an α at which chance is very unlikely to fail this test."""
    text = (ROOT / "docs/rehearsals.md").read_text().replace("rho = 0.5\n", "rho = 0.5\nalpha = 0.001\n")
    printed = manual.follow(text, tmp_path)
    assert not manual.not_printed(text, printed)
    assert "sales: No violation" in printed
    assert "sales: VIOLATION of ρ = 0.5" in printed


def test_the_page_on_canaries(tmp_path):
    """Its job takes no seed, so it gets an α at which chance is very unlikely to fail this test."""
    text = (ROOT / "docs/canaries.md").read_text().replace("delta = 1e-6\n", "delta = 1e-6\nalpha = 0.002\n")
    printed = manual.follow(text, tmp_path)
    assert "by version noise-0.25, on canaries at the limits" in printed
    assert "does not bound a person's rows" in printed or "does not bound a person's groups" in printed


def test_the_recipe_for_federated_averaging(tmp_path):
    text = manual.sections(ROOT / "docs/training.md")["Federated averaging"]
    shutil.copytree(ROOT / "examples/training", tmp_path / "examples/training")
    printed = manual.follow(text, tmp_path)
    assert "clip_norm: No violation" in printed
    assert "clip_entries: The claim of ε = 2.07" in printed
    assert not manual.not_printed(text, printed)


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe(title, tmp_path):
    """The libraries take no seed, so the examples get an α at which chance cannot fail this test."""
    needs(*["curl"] * ("curl" in RECIPES[title]))
    configs = [tmp_path / word for word in RECIPES[title].split() if word.startswith("examples/") and ".toml" in word]
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for shown in manual.blocks(RECIPES[title], "toml"):
        assert tomllib.loads(shown) == tomllib.loads(configs[0].read_text())

    text, *contents = manual.on_free_ports(RECIPES[title], *(config.read_text() for config in configs))
    for config, content in zip(configs, contents, strict=True):
        config.write_text(f"{content}\n[defaults]\nalpha = 1e-5\n")
    assert ("is violated" if "# exits 1" in text else "No violation") in manual.follow(text, tmp_path)
