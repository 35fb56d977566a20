import json
import threading
import time

import msgspec
import pytest
from selenium.webdriver.common.by import By

from deploy.stack import free_port
from dpwatch.config.config_file import load
from dpwatch.exporters import ration
from dpwatch.exporters.board import Board
from dpwatch.exporters.server import serving
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from tests.rigs.batches import laplace_lines, line
from tests.rigs.processes import get, until

pytestmark = [pytest.mark.service, pytest.mark.xdist_group("browser")]

SOUND, BROKEN = laplace_lines([1] * 3), laplace_lines([0.3] * 3, first=3)
RAISING = [line(*[[{"$error": "BudgetError"}] * 750] * 2)]


@pytest.fixture
def board(write):
    def board(names):
        tables = "".join(f"[monitors.{json.dumps(name)}]\n" for name in names)
        made = Board(load(write("m.toml", f"[defaults]\nepsilon = 1\nx = 271828\nx_prime = 314159\n{tables}")))
        made.ready = True
        return made

    return board


@pytest.fixture
def port():
    return free_port()


def feed(board, name, lines, age=0):
    monitor = Monitor(name, board.config.monitors[name].rules)
    for each in lines:
        monitor.observe(parse(each), time.time() - age)
    board.post([monitor])


@pytest.mark.parametrize("width", [1100, 360])
def test_alarms_come_first_then_blind_monitors_each_with_its_cause(browser, board, port, width):
    shown = board(["a-quiet", "b-raises", "c-stale", "d-silent", "e-broken", "f-elsewhere"])
    for name, lines in {"a-quiet": SOUND, "b-raises": RAISING, "d-silent": [], "e-broken": SOUND + BROKEN}.items():
        feed(shown, name, lines)
    feed(shown, "c-stale", SOUND, age=7300)
    with serving(shown, str(port)):
        text = browser.show(f"http://127.0.0.1:{port}/", width)
        assert browser.texts("td a") == ["e-broken", "b-raises", "c-stale", "d-silent", "a-quiet"]
        assert browser.title == "1 in violation, 3 blind · dpwatch"
        causes = ["Version scale-0.3", "BudgetError", "no fresh data for 2 h", "no batch", "carries 5 of 6 monitors"]
        assert [cause for cause in causes if cause not in text] == []
        for name, words, charts in [
            ("e-broken", "VIOLATION of ε = 1 by version scale-0.3", 4),
            ("a-quiet", "would very likely have caught", 4),
            ("d-silent", "Could not judge: no batch", 0),
        ]:
            text = browser.show(f"http://127.0.0.1:{port}/monitors/{name}", width)
            assert (words in text, len(browser.texts("svg[role=img]")), "271828" in text) == (True, charts, False)
        for name, words in [("f-elsewhere", "Another consumer"), ("typo", "There is no monitor")]:
            status, page = get(f"http://127.0.0.1:{port}/monitors/{name}")
            assert (status, words in page) == (404, True)


def test_it_refreshes_itself_and_says_when_it_cannot(browser, board, port):
    shown = board(["m"])
    feed(shown, "m", SOUND)
    with serving(shown, str(port)):
        assert "not answering" not in browser.show(f"http://127.0.0.1:{port}/")
        browser.find_element(By.NAME, "q").send_keys("half typed")
        feed(shown, "m", BROKEN)
        until(lambda: browser.texts(".state") == ["Violation"])
        assert browser.find_element(By.NAME, "q").get_property("value") == "half typed"
    until(lambda: "dpwatch is not answering" in browser.text)
    assert browser.texts(".state") == ["Violation"]


@pytest.mark.parametrize("name", ['</script><img src=x onerror=alert(1)> "数" &amp; a/b?c#d%2F+', "..", "n" * 5000])
def test_any_name_stays_text_and_its_link_leads_to_its_page(browser, board, port, name):
    shown = board([name])
    feed(shown, name, laplace_lines([0.3] * 3, version=name, pair=name))
    with serving(shown, str(port)):
        browser.show(f"http://127.0.0.1:{port}/", 360)
        assert browser.texts("td a")[0].startswith(name[:100])
        text = browser.show(browser.find_element(By.CSS_SELECTOR, "td a").get_property("href"), 360)
        assert (f"by version {name[:100]}" in text, browser.texts("img")) == (True, [])
        browser.find_element(By.LINK_TEXT, "All monitors").click()
        browser.find_element(By.NAME, "q").send_keys(name[:40] + "\n")
        until(lambda: "?q=" in browser.current_url)
        assert (browser.texts(".state"), browser.texts("img")) == (["Violation"], [])


def test_ten_thousand_monitors_are_paged_and_searched(browser, board, port):
    names = [f"m-{index:04}" for index in range(10_000)]
    shown = board(names)
    feed(shown, names[0], SOUND)
    shown.statuses = {name: msgspec.structs.replace(shown.statuses[names[0]], name=name) for name in names}
    feed(shown, "m-7777", BROKEN)
    with serving(shown, str(port)):
        assert "Page 1 of 100" in browser.show(f"http://127.0.0.1:{port}/")
        assert browser.texts("td a") == ["m-7777", *names[:99]]
        browser.find_element(By.LINK_TEXT, "Next").click()
        assert browser.texts("td a") == names[99:199]
        for query, found in [("q=M-999", names[9990:]), ("state=violation&page=x", ["m-7777"]), ("q=none", [])]:
            browser.show(f"http://127.0.0.1:{port}/?{query}")
            assert browser.texts("td a") == found


def test_a_refresh_keeps_the_selection_and_the_focus_and_its_warning_stays_in_view(browser, board, port):
    names = [f"m{index:02}" for index in range(30)]
    shown = board(names)
    feed(shown, "m00", SOUND)
    shown.statuses = {name: msgspec.structs.replace(shown.statuses["m00"], name=name) for name in names}
    with serving(shown, str(port)):
        browser.show(f"http://127.0.0.1:{port}/", 360)
        browser.execute_script("getSelection().selectAllChildren(document.querySelector('tbody a'))")
        assert browser.execute_script("return String(getSelection())") == "m00"
        version = "registry.example/" * 5 + "shop:1.2.3"
        shown.statuses["m00"] = msgspec.structs.replace(shown.statuses["m00"], running=version)
        browser.execute_script("refresh()")
        until(lambda: "shop:1.2.3" in browser.text)
        assert browser.execute_script("return String(getSelection())") == "m00"
        browser.execute_script("document.querySelector('tbody a').focus()")
        feed(shown, "m07", BROKEN)
        browser.execute_script("refresh()")
        until(lambda: browser.texts("td a")[0] == "m07")
        assert browser.switch_to.active_element.text == "m00"
    browser.execute_script("scrollTo(0, 2000); refresh()")
    until(lambda: "dpwatch is not answering" in browser.text)
    assert browser.execute_script("return [scrollY > 1000, lost.getBoundingClientRect().top]") == [True, 0]


def test_a_search_keeps_the_state_and_an_alarm_keeps_its_claim(browser, board, port, write):
    shown = board(["m-broken", "m-sound"])
    feed(shown, "m-broken", BROKEN)
    feed(shown, "m-sound", SOUND)
    raised = load(write("raised.toml", "[monitors.m]\nepsilon = 4\nalpha = 1e-6")).monitors["m"].rules
    shown.statuses["m-broken"] = msgspec.structs.replace(shown.statuses["m-broken"], rules=raised)
    with serving(shown, str(port)):
        browser.show(f"http://127.0.0.1:{port}/?state=violation")
        browser.find_element(By.NAME, "q").send_keys("m-\n")
        until(lambda: "q=m-" in browser.current_url)
        assert browser.texts("td a") == ["m-broken"]
        assert "ε = 1\nthe config now claims ε = 4" in browser.text
        assert "at 99.9999% confidence" in browser.show(f"http://127.0.0.1:{port}/monitors/m-broken")


def test_viewers_share_one_ration_of_the_processor(monkeypatch):
    clock = {"wall": 0.0, "cpu": 0.0}

    def spend(seconds, *kinds):
        clock.update({kind: clock[kind] + seconds for kind in kinds})

    class Clock:
        monotonic, thread_time = (lambda: clock["wall"]), (lambda: clock["cpu"])
        sleep = staticmethod(lambda seconds: spend(seconds, "wall"))

    monkeypatch.setattr(ration, "time", Clock)
    rationed = ration.Ration()

    def view():
        for _ in range(250):
            rationed.page("/", lambda: spend(0.04, "wall", "cpu"), lambda: True)

    viewers = [threading.Thread(target=view) for _ in range(4)]
    for viewer in viewers:
        viewer.start()
    for viewer in viewers:
        viewer.join()
    assert clock["cpu"] / clock["wall"] == pytest.approx(ration.CPU_SHARE, rel=0.02)
