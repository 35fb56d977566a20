import gc
import importlib.util
import os
import uuid
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from dpwatch_probe import mechanisms
from tests.rigs import brokers
from tests.rigs.hosted import HostedBroker
from tests.rigs.on_path import seeded_entropy
from tests.rigs.processes import Processes, finish

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in [name for name in os.environ if name.startswith(("DPWATCH_KAFKA_", "DPWATCH_DISABLED", "AWS_"))]:
    del os.environ[name]  # a developer's own cluster is not for tests
# Nor may botocore look for credentials in files or on the network.
os.environ |= dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"], os.devnull)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
seeded_entropy.install()
gc.set_threshold(50_000)  # as the program does: with so many libraries loaded, looking for cycles is slow

collect_ignore = [] if importlib.util.find_spec("opacus") else ["with_torch"]

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a broker share a worker. Service tests go first, so that no long one runs alone at the end."""
    for item in items:
        if {"broker", "own_broker", "hosted"} & set(item.fixturenames):
            item.add_marker(pytest.mark.service)
        for shared in ("broker", "hosted"):
            if shared in item.fixturenames and not item.get_closest_marker("xdist_group"):
                item.add_marker(pytest.mark.xdist_group(shared))
    items.sort(key=lambda item: not item.get_closest_marker("service"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") and item.get_closest_marker("service"):
        report.outcome, report.longrepr = "failed", f"a service test may not be skipped under CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def turns(tmp_path_factory):
    return tmp_path_factory.mktemp("turns")


@pytest.fixture(autouse=True)
def seeded(request, monkeypatch, turns):
    """Whatever a test or its processes would seed from the system follows from the test's name instead."""
    name = request.node.path.name + request.node.name
    monkeypatch.setenv(seeded_entropy.SEED, f"{os.environ.get('DPWATCH_TEST_SEED', 0)} {name}")
    monkeypatch.setenv(seeded_entropy.TURNS, str(turns / uuid.uuid4().hex))
    monkeypatch.setenv("PYTHONPATH", str(Path(seeded_entropy.__file__).parent), prepend=os.pathsep)
    seeded_entropy.restart()
    np.random.seed()
    mechanisms._generator.cache_clear()


@pytest.fixture
def write(tmp_path):
    """Puts text or bytes in a file of the test's folder."""

    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def dpwatch(tmp_path):
    """Runs the real program to its end, in the test's folder."""
    return lambda *arguments, **options: finish(*arguments, cwd=tmp_path, **options)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as running:
        yield running
    print(*(process.log[-3000:] for process in running.started), sep="\n")  # shown if the test failed


@pytest.fixture
def recordings():
    return Path(__file__).parent / "data/recordings"


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """The address of a real broker."""
    with brokers.any_broker(tmp_path_factory.mktemp("kafka")) as address:
        yield address


@pytest.fixture(scope="session")
def hosted(tmp_path_factory):
    with HostedBroker(tmp_path_factory.mktemp("hosted")) as local:
        local.start()
        yield local


@pytest.fixture
def own_broker(tmp_path):
    """A broker, not yet started, that the test may configure, stop and start."""
    with brokers.LocalBroker(tmp_path / "kafka") as local:
        yield local


@pytest.fixture
def topic():
    return f"test-{uuid.uuid4().hex[:8]}.samples"
