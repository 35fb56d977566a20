"""An incident in a browser, from the alarm through a rollback to the resolve."""

import contextlib
import itertools
import shlex
import signal
import time

import numpy as np
import pytest

from dpwatch.config.config_file import load
from dpwatch.stores.sqlite import SqliteStore
from dpwatch.transports import embedded
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import publish
from tests.rigs.one_run import laplace, release
from tests.rigs.processes import get, until

pytestmark = [pytest.mark.service, pytest.mark.xdist_group("browser")]

SERVICE, JOB = "[monitors.m]\nepsilon = 1\n", "[monitors.m]\nepsilon = 1\ncanaries = {}\n"
PROBE = 'mechanism = "dpwatch_probe.mechanisms:laplace_sum"\nx = [0]\nx_prime = [1]\ninterval = 0.2\n'
SCALES = {"v1": 2, "v2": 0.3}


def releases(version):
    """Three days of a job, all stamped today."""
    rng = np.random.default_rng()
    made = [release(laplace(1 / SCALES[version]), rng, version=version, monitor="m") for _ in range(3)]
    for each in made:
        each.time = time.time()
    return made


@pytest.fixture
def follow(browser, dpwatch, tmp_path):
    """`deploy` makes a version run, and send some more. `where` tells `report` where the state is."""

    def follow(process, deploy, *where):
        address = f"{process.url}/monitors/m"

        def shows(words, width):
            until(lambda: words in get(address)[1], 40)
            return browser.show(address, width)

        deploy("v1")
        assert "runs now\nv1" in shows("No violation found", 1100)
        deploy("v2")
        text = shows("VIOLATION", 360)
        places = [
            text.index(words) for words in ("by version v2", "What leaked", "Why", "Next steps", "The statistics")
        ]
        assert places == sorted(places)
        deploy("v1")
        assert "Version v1 runs now. The alarm stands" in shows("rollback to v1", 1100)
        assert "rollback to v1" in browser.texts("svg[role=img]")[0]
        assert dpwatch(*shlex.split(browser.texts("pre")[-1])[1:], "--by", "Ann").returncode == 0
        text = shows("by Ann", 360)
        assert ("Could not judge" in text, browser.title) == (False, "quiet · m · dpwatch")
        assert "resolved" in browser.texts("svg[role=img]")[0]
        deploy("v1")
        shows("No violation found", 1100)
        total, since = (int(browser.texts("dd")[browser.texts("dt").index("since the resolve") - by]) for by in (1, 0))
        assert (since <= total - 3, f"No violation found in {since} " in browser.text) == (True, True)
        assert dpwatch("report", "m.toml", *where).returncode == 0
        text = browser.show((tmp_path / "report.html").as_uri(), 360)
        assert all(words in text for words in ("by Ann: “what was fixed”", "Version v2 broke ε = 1", "rollback to v1"))

    return follow


def test_a_service_under_run(follow, processes, write):
    def configure(version):
        return write("m.toml", f'{SERVICE}{PROBE}version = "{version}"\noptions = {{ scale = {SCALES[version]} }}')

    def deploy(version):
        configure(version)
        run.popen.send_signal(signal.SIGHUP)

    run = processes.dpwatch("run", configure("v1")).ready()
    follow(run, deploy)


def test_a_daily_job_under_run(follow, processes, write, tmp_path):
    config = write("m.toml", JOB)

    def deploy(version):
        with contextlib.closing(SqliteStore(tmp_path / "m.state.db", create=False)) as store:
            embedded.hand_in(store, load(config).monitors["m"], [each.encode() for each in releases(version)])

    follow(processes.dpwatch("run", config).ready(), deploy)


@pytest.mark.parametrize("config", [SERVICE, JOB], ids=["service", "daily job"])
def test_under_consume(follow, processes, write, broker, topic, config):
    where, sequence = ["--bootstrap", broker, "--topic", topic], itertools.count(0, 3)

    def deploy(version):
        first = next(sequence)
        batches = laplace_lines([SCALES[version]] * 3, seed=first, first=first, version=version)
        lines = [each.encode() for each in releases(version)] if config == JOB else batches
        publish(broker, topic, [("m", each) for each in lines])

    follow(processes.dpwatch("consume", write("m.toml", config), *where, "--partitions", 1).ready(), deploy, *where)
