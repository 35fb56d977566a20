"""From a deploy to a page, through real Kafka, Prometheus and Alertmanager with the shipped rules and routing."""

import contextlib
import json
import shutil
import subprocess
import sys
import time
import urllib.parse

import pytest

from deploy.stack import BROKEN, SOUND, USUAL_PORTS, Stack, free_port
from dpwatch.names import label
from tests.rigs import daily, nightly
from tests.rigs.batches import laplace_lines, records
from tests.rigs.brokers import publish
from tests.rigs.processes import ROOT, get, until

pytestmark = pytest.mark.xdist_group("hosted")

HOSTILE = '"quoted" \\ \n<!channel> <b>*x*</b> {{ .Secret }} \x1b[31m $(id) ünï ' + "x" * 10_000


@pytest.fixture
def broker(hosted):
    """Its worker has less to do than that of the plain broker."""
    return hosted.address


@pytest.fixture
def stack(tmp_path, broker, topic):
    if not shutil.which("prometheus") or not (shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")):
        pytest.skip("Prometheus and Alertmanager are not installed")
    ports = {name: free_port() for name in USUAL_PORTS}
    with contextlib.closing(Stack(tmp_path / "stack", ports, bootstrap=broker, topic=topic)) as stack:
        yield stack


def query(stack, expression):
    """Over the last two minutes, as a dashboard would ask."""
    now = time.time()
    form = urllib.parse.urlencode({"query": expression, "start": now - 120, "end": now, "step": 1}).encode()
    status, text = get(f"http://{stack.address['prometheus']}/api/v1/query_range", form)
    assert status in (200, 503), text
    return status == 200 and json.loads(text)["data"]["result"]


def pages(stack):
    return records((stack.folder / "pages.jsonl").read_text().rpartition("\n")[0])


def paged(stack, name, status):
    alerts = (alert for page in pages(stack) for alert in page["alerts"])
    return next((each for each in alerts if (each["labels"]["alertname"], each["status"]) == (name, status)), None)


def dashboard_queries(**chosen):
    """With the variables filled in as Grafana does for the format `raw`."""
    board = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
    expressions = [target["expr"] for panel in board["panels"] for target in panel.get("targets", [])]
    expressions += [annotation["expr"] for annotation in board["annotations"]["list"]]
    for variable in board["templating"]["list"]:
        if variable["type"] == "query":
            series, _, name = variable["query"].removeprefix("label_values(").removesuffix(")").rpartition(", ")
            expressions.append(f'count by ({name}) ({series}) and on ({name}) {{__name__=~"dpwatch.*", {name}!=""}}')
    values = {"monitor": "checkout-count", "event": "low", "pair": "default", "direction": "forward"}
    for name, value in (values | chosen).items():
        expressions = [expression.replace(f"${{{name}:raw}}", value) for expression in expressions]
    return [expression.replace("$__rate_interval", "1m") for expression in expressions]


def test_a_bad_deploy_pages_a_resolve_clears_it_and_silence_warns(stack, write):
    stack.config = write("monitors.toml", stack.config.read_text().replace("interval = 5", "interval = 1"))
    stack.rules = write("rules.yml", stack.rules.read_text().replace("for: 1m", "for: 2s"))  # promtool tests the minute
    stack.start()
    stack.deploy(*SOUND, SHOP_PROBE_INTERVAL="1")
    until(lambda: query(stack, "dpwatch_windows_total > 5"))
    assert not pages(stack)

    stack.deploy(*BROKEN, SHOP_PROBE_INTERVAL="1")
    alert = until(lambda: paged(stack, "DpwatchViolation", "firing"))
    assert alert["labels"].items() >= {"monitor": "checkout-count", "version": "1.1.0", "severity": "critical"}.items()
    assert alert["annotations"]["summary"] == "checkout-count breaks its privacy claim of ε = 1 in version 1.1.0"
    assert all(alert["labels"][key] in alert["annotations"]["description"] for key in ("event", "leak", "cause"))

    assert "by version 1.1.0" in get(f"http://{stack.address['consumer']}/monitors/checkout-count")[1]
    assert len(dashboard_queries()) > 25
    for expression in dashboard_queries():
        until(lambda expression=expression: print(expression) or query(stack, expression), 10)
    metrics = get(f"http://{stack.address['consumer']}/metrics")[1]
    subprocess.run(["promtool", "check", "metrics"], input=metrics.encode(), check=True)

    stack.end("shop")
    stack.resolve()
    assert until(lambda: paged(stack, "DpwatchViolation", "resolved"))["labels"]["version"] == "1.1.0"
    stale = until(lambda: paged(stack, "DpwatchMonitorStale", "firing"), 240)
    assert stale["labels"]["monitor"] == "checkout-count"


def test_a_daily_job_with_too_little_noise_pages(stack, dpwatch, tmp_path, broker, topic):
    """The example takes no seed, so its noise is cut far enough for chance not to matter."""
    stack.config = daily.example(tmp_path)
    stack.start()
    for _ in range(2):
        assert dpwatch("plant", stack.config, "--out=rows.csv", "--key=key").returncode == 0
        job = [sys.executable, "pandas_job.py", "sample.csv", "rows.csv", "--out=release.csv", "--noise=0.1"]
        subprocess.run(job, cwd=tmp_path, check=True)
        where = ["--bootstrap", broker, "--topic", topic]
        scored = dpwatch("score", stack.config, "release.csv", "--key=key", "--version=2.0", *where)
        assert scored.returncode != 0, "a release that leaks is sent on, and is not published"

    alert = until(lambda: paged(stack, "DpwatchViolation", "firing"))
    assert alert["labels"].items() >= {"monitor": "daily-views", "version": "2.0"}.items()
    assert "canaries at the limits" in alert["annotations"]["description"]
    assert "too little noise" in get(f"http://{stack.address['consumer']}/monitors/daily-views")[1]


def test_a_rehearsal_pages_after_a_bad_deploy_through_a_kill(stack, tmp_path):
    stack.config = nightly.configure(tmp_path, f"{nightly.PROGRAM}\ninterval = 0.5")
    nightly.deploy(tmp_path)
    stack.start()
    produce = [sys.executable, "-m", "dpwatch", "produce", stack.config]
    stack._spawn("rehearser", produce)
    [sound] = until(lambda: query(stack, "dpwatch_version_info and on (monitor) dpwatch_windows_total > 2"))
    assert not paged(stack, "DpwatchViolation", "firing")

    stack.processes["rehearser"].kill()
    stack.end("rehearser")
    stack._spawn("rehearser", produce)
    until(lambda: (stack.folder / "rehearser.log").read_text().count("teaching run 5 of 5") == 2)
    nightly.deploy(tmp_path, noise=0.3)
    alert = until(lambda: paged(stack, "DpwatchViolation", "firing"))
    assert alert["labels"]["monitor"] == "census"
    assert alert["labels"]["version"] != sound["metric"]["version"]
    assert "too little noise" in get(f"http://{stack.address['consumer']}/monitors/census")[1]


def test_hostile_names_break_no_scrape_and_no_slack_message(stack, write, broker, topic):
    name = json.dumps(HOSTILE)
    stack.config = write("monitors.toml", f"[monitors.{name}]\nepsilon = 1\nevents = [{{ name = {name}, below = 0 }}]")
    stack.start(receiver="slack")
    until(lambda: query(stack, "dpwatch_alarm"))
    batches = laplace_lines([0.3] * 3, monitor=HOSTILE, version=HOSTILE, pair=HOSTILE)
    publish(broker, topic, [(HOSTILE, batch) for batch in batches])

    [message] = until(lambda: pages(stack))[0]["attachments"]
    assert message["title"].startswith('[FIRING] "quoted" \\ \\n&lt;!channel&gt;')
    assert message["text"].count("{{ .Secret }}") == 5  # pair, event, version, and the monitor in two commands
    assert "ε = 1" in message["text"]
    assert not set("<>\x1b") & set(message["title"] + message["text"])
    assert len(message["text"]) < 1500
    [series] = query(stack, "dpwatch_alarm_info")
    assert series["metric"]["version"] == label(HOSTILE)
    named = dashboard_queries(**dict.fromkeys(("monitor", "event", "pair"), label(HOSTILE)))
    of_events = [expression for expression in named if "event=" in expression]
    assert len(of_events) == 6
    for expression in of_events:
        until(lambda expression=expression: query(stack, expression), 10)
    metrics = get(f"http://{stack.address['consumer']}/metrics")[1]
    subprocess.run(["promtool", "check", "metrics"], input=metrics.encode(), check=True)

    stack.resolve(series["metric"]["monitor"])  # by the name that the page shows
    until(lambda: pages(stack)[-1]["attachments"][0]["title"].startswith("[RESOLVED]"))


CLAIMS = {  # its keys, its words, its unit and its amount
    "approximate": ("epsilon = 1\ndelta = 1e-6", "ε = 1, δ = 1e-06", "ε", 1),
    "zcdp": ("rho = 0.5", "ρ = 0.5 (zCDP)", "ρ", 0.5),
    "approximate-zcdp": ("rho = 0.5\ndelta = 1e-6", "ρ = 0.5, δ = 1e-06 (approximate zCDP)", "ρ", 0.5),
    "gaussian-dp": ("mu = 1", "μ = 1 (Gaussian DP)", "μ", 1),
    "renyi": ("rdp = [[2, 1]]", "ε = 1 at order 2 (Rényi DP)", "ε at order 2", 1),
    "curve": (
        "curve = [[0.5, 0.01], [1, 0]]",
        "a curve of 2 points, from (ε = 0.5, δ = 0.01) to (ε = 1)",
        "ε at δ = 0.01",
        0.5,
    ),
    "noise": ('rho = 0.5\nnoise = "gaussian"', "ρ = 0.5 (zCDP) from Gaussian noise, tested as μ = 1", "ρ", 0.5),
    "epsilon-noise": (
        'epsilon = 1\ndelta = 1e-5\nnoise = "gaussian"',
        "ε = 1, δ = 1e-05 from Gaussian noise, tested as μ = 0.2681",
        "ε",
        1,
    ),
}


def test_every_kind_of_claim_is_paged_in_its_own_words_and_fills_the_dashboard(stack, write, broker, topic):
    monitors = "".join(f"[monitors.{name}]\n{keys}\n" for name, (keys, *_) in CLAIMS.items())
    stack.config = write("monitors.toml", f'[defaults]\nevents = [{{ name = "low", at_most = 0 }}]\n{monitors}')
    stack.start()
    until(lambda: query(stack, "dpwatch_alarm"))
    publish(broker, topic, [(name, batch) for name in CLAIMS for batch in laplace_lines([0.3] * 4, monitor=name)])

    def violations():
        alerts = [alert for page in pages(stack) for alert in page["alerts"]]
        return {each["labels"]["monitor"]: each for each in alerts if each["labels"]["alertname"] == "DpwatchViolation"}

    def latest(expression, label):
        return {each["metric"][label]: float(each["values"][-1][1]) for each in query(stack, expression)}

    until(lambda: violations().keys() == CLAIMS.keys())
    for name, (_, words, unit, amount) in CLAIMS.items():
        assert f"its claim of {words}," in violations()[name]["annotations"]["description"]
        expressions = dashboard_queries(monitor=name)
        for expression in expressions:
            until(lambda expression=expression: print(expression) or query(stack, expression), 10)
        [column] = [each for each in expressions if "group_left (claim)" in each]
        [bound] = [each for each in expressions if "group_right" in each]
        assert latest(column, "claim")[words] == amount < latest(bound, "unit")[unit]
    metrics = get(f"http://{stack.address['consumer']}/metrics")[1]
    subprocess.run(["promtool", "check", "metrics"], input=metrics.encode(), check=True)
