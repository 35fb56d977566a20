import contextlib
import itertools
import math
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest

import dpwatch
from dpwatch.auditing.drawing import meter

KEYS = {"x": 0, "x_prime": 1, "epsilon": 1}


def laplace(scale=1.0, on_call=lambda number: None):
    rng, numbers = np.random.default_rng(0), itertools.count(1)

    def mechanism(x):
        on_call(next(numbers))
        return np.sum(x) + rng.laplace(0, scale)

    return mechanism


@pytest.fixture
def a_second_a_call(monkeypatch):
    """The audit's clocks move only when the mechanism is called."""
    now = [1.0]
    clock = type("Clock", (), {"monotonic": lambda: now[0], "perf_counter": lambda: now[0]})
    for module in ("meter", "metered"):
        monkeypatch.setattr(f"dpwatch.auditing.drawing.{module}.time", clock)
    return lambda number: now.__setitem__(0, now[0] + 1)


def test_a_time_limit_gives_the_verdict_so_far_and_says_at_the_start_what_it_will_reach(a_second_a_call, capsys):
    result = dpwatch.audit(laplace(1, a_second_a_call), max_seconds=600, **KEYS)
    assert (result.alarm, 550 < result.calls <= 600, "Stopped at the time limit" in result.text) == (False, True, True)
    note, *lines = capsys.readouterr().err.splitlines()
    assert all(words in note for words in ("about 1 s", "4.9 days", "600 calls", "canaries"))
    assert 3 < len(lines) < 10
    assert lines[-1].endswith("left")


def test_a_search_leaves_time_for_the_proof(a_second_a_call):
    domain = {"min": 0, "max": 3, "rows": [0, 9]}
    keys = {"x": [1.0], "neighbours": "add_remove", "domain": domain, "epsilon": 1}
    assert dpwatch.audit(laplace(0.5, a_second_a_call), max_seconds=400, seed=0, **keys).alarm


def test_too_little_time_is_no_verdict(a_second_a_call):
    with pytest.raises(dpwatch.DpwatchError, match=r"stopped at the time limit: .* too few"):
        dpwatch.audit(laplace(1, a_second_a_call), max_seconds=5, **KEYS)


@pytest.fixture
def ctrl_c(request):
    """Sets what Ctrl-C does, and checks that an audit puts it back. A shell starts a background job with it ignored."""
    assert threading.current_thread() is threading.main_thread()
    handler = getattr(request, "param", signal.default_int_handler)
    before = signal.signal(signal.SIGINT, handler)
    yield
    assert signal.signal(signal.SIGINT, before) == handler


@pytest.fixture
def interrupted(ctrl_c):
    return lambda at: laplace(1, lambda number: number == at and os.kill(os.getpid(), signal.SIGINT))


@pytest.mark.parametrize(
    "ctrl_c", [signal.default_int_handler, signal.SIG_IGN], ids=["heeded", "ignored"], indirect=True
)
@pytest.mark.parametrize("caught", [0, 1])
def test_a_time_limit_ends_a_call_that_hangs(ctrl_c, caught, monkeypatch):
    monkeypatch.setattr(meter, "_GRACE_SECONDS", 0.05)
    woke = []

    def hangs(x):
        for _ in range(caught):
            with contextlib.suppress(KeyboardInterrupt):
                time.sleep(60)
        woke.append(time.sleep(60))

    with pytest.raises(dpwatch.DpwatchError, match="stopped at the time limit"):
        dpwatch.audit(hangs, max_seconds=0.3, **KEYS)
    assert not woke


@pytest.mark.parametrize("ctrl_c", [signal.SIG_IGN], ids=["ignored"], indirect=True)
def test_an_ignored_ctrl_c_stays_ignored_under_a_time_limit(interrupted):
    assert "Stopped" not in dpwatch.audit(interrupted(100), max_calls=1000, max_seconds=600, seed=0, **KEYS).text


@pytest.mark.parametrize("estimate", [False, True])
def test_ctrl_c_gives_the_verdict_so_far(interrupted, estimate):
    result = dpwatch.audit(interrupted(3000), estimate=estimate, max_calls=8000, **KEYS)
    assert (result.alarm, 3000 <= result.calls < 5000, "Stopped by Ctrl-C" in result.text) == (False, True, True)


@pytest.mark.parametrize("at", [3, 3000])
def test_ctrl_c_does_not_make_an_assertion_pass(interrupted, at):
    with pytest.raises(KeyboardInterrupt):
        dpwatch.assert_no_violation(interrupted(at), **KEYS)


def test_a_time_limit_stops_an_audit_with_canaries(a_second_a_call):
    rng = np.random.default_rng(0)

    def job(rows):
        for second in range(1000):
            a_second_a_call(second)
        return [{"page": page, "n": n + rng.laplace(0, 1000)} for page, n in rows.groupby("page").size().items()]

    x = pd.DataFrame({"user": [1, 2], "page": ["a", "b"]})
    keys = {"x": x, "unit": "user", "neighbours": "add_remove", "epsilon": 1, "seed": 0}
    canaries = {"count": 400, "group": "page", "ballast": 1}
    result = dpwatch.audit(job, canaries=canaries, max_seconds=2000, estimate=True, **keys)
    assert result.text.endswith("Stopped at the time limit, after 2 of 10 releases.")


@pytest.mark.parametrize("inputs", [{"x_prime": [1, 2]}, {"neighbours": "replace", "domain": {"min": 0, "max": 3}}])
@pytest.mark.parametrize(("slow", "most"), [(False, 60), (True, 30)])
def test_stops_with_the_text_when_the_first_calls_all_raise(a_second_a_call, inputs, slow, most):
    calls = []

    def typo(x):
        calls.append(slow and a_second_a_call(0))
        raise KeyError(f"{'no such column ' * 20}amuont")

    with pytest.raises(dpwatch.DpwatchError, match=r"calls raised an exception.*KeyError.*amuont"):
        dpwatch.audit(typo, x=[1, 1], epsilon=1, **inputs)
    assert len(calls) <= most


def test_a_pair_that_always_raises_does_not_stop_the_others_and_the_verdict_says_so():
    rng = np.random.default_rng(0)
    pairs = [*((f"bad {n}", -n, -n - 1) for n in range(1, 16)), ("good", 0, 1)]
    result = dpwatch.audit(lambda x: math.sqrt(x) + rng.laplace(0, 0.1), pairs=pairs, epsilon=1)
    assert result.alarm
    assert "calls raised an exception, which is an output too: ValueError" in result.text


def test_a_notebook_gets_one_line_that_is_redrawn(a_second_a_call, monkeypatch):
    written = []
    stream = type("OutStream", (), {"write": written.append, "flush": list, "__module__": "ipykernel.iostream"})
    monkeypatch.setattr("sys.stderr", stream())
    dpwatch.audit(laplace(1, a_second_a_call), max_calls=200, **KEYS)
    assert ("".join(written).count("\n"), "".join(written).count("\r") > 10) == (1, True)


@pytest.mark.parametrize(
    "keys", [{"jobs": 0}, {"jobs": 1.5}, {"findings": 0}, {"max_seconds": -1}, {"max_seconds": "9"}, {"executor": 2}]
)
def test_a_bad_setting_is_named(keys):
    with pytest.raises(dpwatch.DpwatchError, match="must be"):
        dpwatch.audit(laplace(), **KEYS, **keys)
