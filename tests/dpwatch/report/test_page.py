import contextlib
import json
import time

import pytest

from dpwatch.config.config_file import load
from dpwatch.outputs.messages import parse
from dpwatch.stores.sqlite import SqliteStore
from tests.rigs.batches import jsonl, laplace_lines, line

pytestmark = [pytest.mark.service, pytest.mark.xdist_group("browser")]


@pytest.fixture
def report(browser, dpwatch, tmp_path):
    """The page's text, and the words in each of its charts."""

    def report(*arguments, width=1100):
        assert dpwatch("report", *arguments).returncode == 0
        assert "Made 20" in browser.show((tmp_path / "report.html").as_uri(), width)
        assert browser.texts("script") == []
        browser.execute_script("made.remove(); document.querySelectorAll('details').forEach(each => each.open = true)")
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
        return browser.text, browser.texts("svg[role=img]")

    return report


def test_the_opendp_upgrade(report, recordings, browser):
    text, (evidence, bound, outputs, errors) = report(
        recordings / "monitors.toml", recordings / "opendp_sampler_bias.broken.jsonl.gz"
    )
    assert "VIOLATION of ε = 0.3333 by version opendp-0.14.1" in text
    assert text.count("Could not judge: no batch") == 6
    assert browser.texts(".state") == ["Violation"] + ["Blind"] * 6
    assert all(words in evidence for words in ("opendp-0.9.0", "opendp-0.14.1", "alarm threshold"))
    assert ("the event" in outputs, "claimed ε" in bound, "observed" in errors) == (True, True, True)


def test_every_kind_of_output_is_drawn_on_a_narrow_screen(report, recordings, browser):
    _, charts = report(recordings / "monitors.toml", *recordings.glob("*.broken.*"), width=360)
    assert (sum("VIOLATION" in each for each in browser.texts(".verdict")), len(charts)) == (7, 28)


def test_every_kind_of_claim_is_drawn_with_its_reach(report, write):
    claims = ["rho = 1", "mu = 2", "rdp = [[2, 3]]", "curve = [[2, 0.01], [3, 0]]"]
    config = write("m.toml", "".join(f"[monitors.m{index}]\n{claim}\n" for index, claim in enumerate(claims)))
    lines = [each for index in range(4) for each in laplace_lines([1, 1, 1], monitor=f"m{index}")]
    text, charts = report(config, write("b.jsonl", jsonl(lines)))
    assert (text.count("No violation found"), text.count("this monitor would very likely"), len(charts)) == (4, 4, 16)
    assert all(f"The {unit} really spent" in text for unit in ("ρ", "μ", "ε at order 2"))


@pytest.mark.parametrize("raising", [750, 100])
def test_names_the_class_of_an_exception(report, write, raising):
    outputs = [{"$error": "BudgetError"}] * raising + [0] * (750 - raising)
    lines = [line(outputs, outputs, seq) for seq in range(3)]
    text, _ = report(write("m.toml", "[monitors.m]\nepsilon = 1"), write("b.jsonl", jsonl(lines)))
    assert "exception\nBudgetError" in text
    assert ("Could not judge" in text) == (raising == 750)


def test_stored_state_tells_the_same_story_and_names_stay_text(report, write, tmp_path):
    name = '<script>alert(1)</script> $\\x$ "数" &amp;'
    config = write("m.toml", f"[monitors.{json.dumps(name)}]\nepsilon = 1\ninterval = 3600")
    lines = laplace_lines([1, 1, 0.4, 0.4], monitor=name, time=time.time(), version="$x^$<img src=x>" + "w" * 500)
    with contextlib.closing(SqliteStore(tmp_path / "m.state.db", create=True)) as store:
        watcher = store.load(load(config).monitors[name])
        for each in lines:
            watcher.observe(parse(each))
        store.save([watcher])
    text, charts = report(config)
    assert (text, charts) == report(config, write("b.jsonl", jsonl(lines)))
    assert name in text
    assert ("$x^$<img src=x>" in text, "$x^$<img…" in charts[0]) == (True, True)


def test_a_fleet_is_short_on_a_phone_and_its_stale_monitor_comes_first(dpwatch, browser, write, tmp_path):
    config = write("m.toml", "".join(f"[monitors.m{index:02}]\nepsilon = 1\n" for index in range(30)))
    with contextlib.closing(SqliteStore(tmp_path / "m.state.db", create=True)) as store:
        for name, monitor in load(config).monitors.items():
            watcher = store.load(monitor)
            for each in laplace_lines([2] * 3):
                watcher.observe(parse(each), time.time() - 7300 * (name == "m17"))
            store.save([watcher])
    assert dpwatch("report", config).returncode == 0
    text = browser.show((tmp_path / "report.html").as_uri(), 360)
    assert browser.texts("td a")[0] == "m17"
    assert all(words in text for words in ("no fresh data for 2 h", "Next step: Check that", "29 more"))
    assert browser.execute_script("return document.body.scrollHeight") < 4 * 800


def test_names_inputs_that_were_made_from_a_file(report, dpwatch, write):
    write("rows.csv", "age\n31\n47\n")
    keys = 'mechanism = "builtins:len"\nx_file = "rows.csv"\nneighbours = "add_remove"'
    config = write("m.toml", f"[monitors.m]\nepsilon = 1\n{keys}")
    dpwatch("produce", config, "--out", "b.jsonl", "--windows", 3)
    assert "x = [{'age': 31}, {'age': 47}], x′ = [" in report(config, "b.jsonl")[0]


def test_names_the_inputs_of_the_guilty_pair_among_several(report, dpwatch, write):
    pairs = '{ name = "a", x = [2, 0], x_prime = [2, 1] }, { name = "b", x = [0], x_prime = [1] }'
    keys = f'mechanism = "builtins:max"\npairs = [{pairs}]'
    config = write("m.toml", f"[monitors.m]\nepsilon = 1\n{keys}")
    dpwatch("produce", config, "--out", "b.jsonl", "--windows", 3)
    text, _ = report(config, "b.jsonl")
    assert "the charts count those of all 2 pairs" in text
    assert all(
        "The pair 'b': x = [0], x′ = [1]." in each for each in (text, dpwatch("replay", config, "b.jsonl").stdout)
    )
