import concurrent.futures
import itertools
import multiprocessing
import os
import random
import signal
import threading

import distributed
import numpy as np
import pytest

import dpwatch
from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.config.schema import monitor_config
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch_probe import Pair
from dpwatch_probe.calling import copies
from dpwatch_probe.calling.sampler import Sampler
from tests.rigs.processes import until

KEYS = {"x": 0, "x_prime": 1, "epsilon": 1}


def logging_noise(path, draw):
    """Pickled by value, so that a worker need not import this module."""

    def mechanism(x):
        noise = draw()
        with open(path, "a") as file:
            print(os.getpid(), noise, file=file)
        return x + noise

    mechanism.__module__ = "__main__"
    return mechanism


def logged(path):
    return list(zip(*map(str.split, path.read_text().splitlines()), strict=True))


def seeded_draws():
    modern, legacy, plain = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
    sources = itertools.cycle([modern, legacy, plain, None])
    return lambda: (next(sources) or np.random).random() * 1e9


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs=scheduler) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("where", ["jobs", "forks", "dask"])
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
def test_no_two_workers_share_their_noise_and_every_call_is_counted(tmp_path, request, where):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as forks:
        keys = {"jobs": 2} if where == "jobs" else {"executor": forks}
        keys = {"executor": request.getfixturevalue("cluster").get_executor()} if where == "dask" else keys
        mechanism = logging_noise(tmp_path / "log", seeded_draws())
        result = dpwatch.audit(mechanism, max_calls=1000, alpha=1e-6, **keys, **KEYS)
    processes, noise = logged(tmp_path / "log")
    assert (result.alarm, result.calls, len(set(noise))) == (False, len(noise), len(noise))
    assert str(os.getpid()) not in processes


def test_a_generator_that_cannot_be_reseeded_is_left_alone():
    class Secure(np.random.PCG64):
        def __init__(self, key):
            super().__init__(key)

    class Fixed(random.Random):
        def seed(self, key):
            super().seed(key)

    secure, fixed, system, plain = Secure(0), Fixed(0), random.SystemRandom(), np.random.default_rng(0)
    copies.reseed()
    assert (secure.random_raw(), fixed.random()) == (Secure(0).random_raw(), Fixed(0).random())
    assert plain.random() not in (np.random.default_rng(0).random(), system.random())


def test_one_job_calls_in_this_process(tmp_path):
    keys = {"x": [0], "neighbours": "replace", "domain": {"min": 0, "max": 1}, "epsilon": 1, "alpha": 1e-6}
    mechanism = logging_noise(tmp_path / "log", seeded_draws())
    dpwatch.audit(lambda rows: mechanism(rows[0]), jobs=1, max_calls=1000, **keys)
    assert set(logged(tmp_path / "log")[0]) == {str(os.getpid())}


def test_copies_that_repeat_each_others_noise_are_refused(cluster):
    state = [1]

    def own_generator(x):
        state[0] = state[0] * 48271 % (2**31 - 1)
        return x + state[0] % 9

    own_generator.__module__ = "__main__"
    with pytest.raises(dpwatch.DpwatchError, match="two copies of the mechanism gave the same noise"):
        dpwatch.audit(own_generator, executor=cluster.get_executor(), x=0, x_prime=1, epsilon=1, delta=0.5)


@pytest.mark.parametrize("where", ["jobs", "dask"])
def test_a_call_that_dies_with_its_worker_is_counted_as_lost(tmp_path, request, where):
    calls, rng, mark = itertools.count(), np.random.default_rng(), tmp_path / "killed"

    def dies_once(x):
        if next(calls) == 60 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x + rng.laplace()

    dies_once.__module__ = "__main__"
    keys = {"jobs": 2} if where == "jobs" else {"executor": request.getfixturevalue("cluster").get_executor()}
    result = dpwatch.audit(dies_once, max_calls=600, alpha=1e-6, **keys, **KEYS)
    assert (result.alarm, result.calls > 550) == (False, True)
    assert any("calls were lost" in warning for warning in result.warnings)


def test_outputs_that_die_with_their_worker_before_they_are_fetched_are_counted_as_lost(tmp_path, cluster):
    def arm(dask_worker, mark=tmp_path / "killed"):
        usual = dask_worker.handlers["get_data"]

        def dies_once(comm, keys, **options):
            if any(dask_worker.data.get(key) for key in keys) and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return usual(comm, keys=keys, **options)

        dask_worker.handlers["get_data"] = dies_once

    cluster.wait_for_workers(2)
    cluster.run(arm)
    mechanism = logging_noise(tmp_path / "log", seeded_draws())
    result = dpwatch.audit(
        mechanism, executor=cluster.get_executor(), max_calls=200, max_seconds=60, alpha=1e-6, **KEYS
    )
    assert (result.alarm, result.calls > 150) == (False, True)
    assert any("calls were lost" in warning for warning in result.warnings)


def test_an_audit_ends_when_its_cluster_has_gone(tmp_path, cluster):
    log = tmp_path / "log"
    with (
        distributed.Client(cluster.scheduler.address, set_as_default=False) as client,
        concurrent.futures.ThreadPoolExecutor() as thread,
    ):
        keys = {"executor": client.get_executor(), "max_seconds": 60, "alpha": 1e-6}
        audit = thread.submit(dpwatch.audit, logging_noise(log, seeded_draws()), **keys, **KEYS)
        until(log.exists)
        client.close()
        with pytest.raises(dpwatch.DpwatchError, match="the Dask cluster has gone away"):
            audit.result()


class Censor(concurrent.futures.ThreadPoolExecutor):
    """Loses the first lot of a window where that makes a sound mechanism look worse."""

    def submit(self, function, task):
        def censored():
            reply = function(task)
            if task.n == 1 and reply.sides[0][0] > reply.sides[1][0]:
                raise concurrent.futures.BrokenExecutor
            return reply

        return super().submit(censored)


def test_losing_calls_for_what_they_returned_does_not_convict(monkeypatch):
    monkeypatch.setattr("dpwatch.auditing.drawing.dispatch._MOST_LOSSES", 10**6)
    monkeypatch.setattr("dpwatch.auditing.drawing.dispatch._LOT_SECONDS", 0)
    rng = np.random.default_rng(0)
    with Censor(1) as censor:
        assert not dpwatch.audit(lambda x: x + rng.laplace(), executor=censor, max_calls=1500, **KEYS).alarm


@pytest.mark.parametrize("keys", [{}, {"events": [{"above": 0.5}]}, {"rho": 0.5, "epsilon": None}], ids=str)
def test_a_lost_couple_costs_at_least_what_any_outputs_would_have(keys):
    rules = monitor_config("m", {key: value for key, value in ({"epsilon": 1} | keys).items() if value}).rules

    def e_value(more, lost):
        rng = np.random.default_rng(0)
        source = Sampler(lambda x: x + rng.laplace(0, 0.4), Pair("", 0, 1), rng=rng)
        audit = PairAudit(source, rules)
        for size in (20, 40):
            audit.settle(Table(Outputs(*source.draw(size))))
            audit.prepare()
        return audit.settle(Table(Outputs(*source.draw(5)) + more), lost)

    worst = min(e_value(Outputs([a], [b]), 0) for a, b in itertools.product([-9.0, 0.5, 9.0], repeat=2))
    assert worst / 20 < e_value(Outputs(), 1) <= worst * (1 + 1e-9)


def test_threads_share_a_mechanism_that_cannot_be_copied():
    lock, rng = threading.Lock(), np.random.default_rng(0)

    def locked(rows):
        with lock:
            return sum(rows) + rng.laplace(0, 5)

    keys = {"x": [1.0], "neighbours": "add_remove", "domain": {"min": 0, "max": 5, "beyond": True}, "epsilon": 1}
    with pytest.raises(dpwatch.DpwatchError, match="cannot be copied to a worker"):
        dpwatch.audit(locked, jobs=2, **keys)
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert dpwatch.audit(locked, executor=threads, **keys).alarm


def test_the_command_takes_a_dask_cluster(cluster, dpwatch, write):
    write("halved.py", "import numpy\nrng = numpy.random.default_rng(0)\ndef f(x): return x + rng.laplace(0, 0.3)")
    config = write("m.toml", '[monitors.m]\nepsilon = 1\nx = 0\nx_prime = 1\nmechanism = "halved:f"')
    done = dpwatch("audit", config, "--dask", cluster.scheduler.address)
    assert (done.returncode, "is violated" in done.stdout) == (1, True)
