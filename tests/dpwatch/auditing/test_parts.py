import json
import re

import numpy as np
import pytest

import dpwatch
from dpwatch.claims import ZCDP
from dpwatch.config.schema import monitor_config
from dpwatch.errors import DpwatchError
from dpwatch.monitoring.monitor import Monitor
from dpwatch.monitoring.status import Status
from dpwatch.report.detail import section
from dpwatch.report.standing import recorded
from dpwatch.rules import Rules
from dpwatch.stores import codec
from dpwatch.verdicts import text
from dpwatch.verdicts.record import record
from dpwatch_probe.calling.sampler import Pair, Sampler
from dpwatch_probe.canaries.release import Release, tally
from dpwatch_probe.reading.parts import cut
from dpwatch_probe.sending.batch import MAX_OUTPUT_BYTES, Batch

ODD = "<b>$x^{$"
PARTS = {"a": {"rho": 0.5}, ODD: {"rho": 0.5}, "c": {"epsilon": 1}}
KEYS = {"rho": 15, "parts": PARTS, "x": [0], "x_prime": [0, 1]}


def release(noise=1.0):
    rng = np.random.default_rng(0)
    return lambda x: {"a": rng.normal(len(x)), ODD: rng.normal(len(x), noise), "c": rng.laplace(len(x))}


def audit(mechanism, **keys):
    return dpwatch.audit(mechanism, **{"max_calls": 1000, "seed": 0, "progress": False} | KEYS | keys)


def watch(monitor, sampler, windows):
    for seq in windows:
        x, x_prime = map(list, sampler.draw(monitor.rules.samples))
        monitor.observe(
            Batch(format=1, monitor="m", version="1", producer="p", seq=seq, time=seq, x=x, x_prime=x_prime)
        )
    return Status.of(monitor)


def test_the_part_with_half_its_noise_is_named(tmp_path):
    result = audit(release(0.5))
    assert (result.part, result.event_toml, result.parts[1].lower_bound >= 0.5) == (ODD, None, True)
    assert f"ρ = 0.5 (zCDP) for part '{ODD}' is violated" in result.text
    assert text.ASSUMED in result.text
    assert result.lower_bound < 15
    assert json.loads(json.dumps(record("m", result, {})))["parts"][1]["claim"] == "ρ = 0.5 (zCDP)"
    result.plot(tmp_path / "parts.svg")  # the name is not valid as mathematics
    assert (tmp_path / "parts.svg").stat().st_size


def test_each_faulty_part_is_a_finding():
    result = audit(release(0.4), parts=PARTS | {"c": {"epsilon": 0.2}}, findings=2, max_calls=4000)
    assert {finding.part for finding in result.findings} == {ODD, "c"}


def test_a_sound_release_passes_on_its_parts_alone():
    result = audit(release())
    assert (result.alarm, result.untested, result.warnings) == (False, (None,), ())
    assert "Only the parts were in reach" in result.text
    assert all(0 < part.share < 1 for part in result.parts)
    with pytest.raises(DpwatchError, match=r"too few to test ρ = 15 .* or any part"):
        audit(release(), parts={"a": {"rho": 14}}, max_calls=100)


def test_many_parts_share_one_alpha():
    """Each part is randomised response that spends all of its claim."""
    rng, parts = np.random.default_rng(0), {str(name): {"epsilon": 1} for name in range(8)}
    rules = monitor_config("m", {"epsilon": 8, "parts": parts, "alpha": 0.3, "horizon": 6, "samples": 100}).rules

    def mechanism(x):
        return dict(zip(parts, ((rng.random(8) < 1 / (1 + np.e)) ^ x).tolist(), strict=True))

    statuses = [
        watch(Monitor("m", rules), Sampler(mechanism, Pair("", False, True), rng=rng), range(6)) for _ in range(10)
    ]
    assert sum(status.alarm is not None for status in statuses) <= 3
    assert sum(any(part.share >= 1 for part in status.parts) for status in statuses) <= 3
    assert sum(rules.shares.values()) == pytest.approx(1)
    monitor = Monitor("m", rules)
    watch(monitor, Sampler(mechanism, Pair("", False, True), rng=rng), [0])
    held = [each.pooled for each in monitor.state.pairs["default"].by_part.values()]
    assert sum(each.wealth + each.savings for each in held) == pytest.approx(1)


def test_a_search_is_not_blinded_by_the_whole_claim():
    rng = np.random.default_rng(0)

    def mechanism(x):
        return {"a": rng.normal(len(x)), "b": rng.normal(x.count(6) * 4)}

    parts = {"a": {"rho": 0.5}, "b": {"rho": 0.5}}
    keys = {"x": [0, 1], "neighbours": "add_remove", "domain": {"values": list(range(12))}}
    assert dpwatch.audit(mechanism, rho=15, parts=parts, max_calls=6000, seed=0, **keys).part == "b"


def test_a_part_that_no_output_has_is_an_error():
    for calls in (200, 100_000):
        with pytest.raises(DpwatchError, match="no output has the part 'd'"):
            audit(release(), parts={"a": {"rho": 0.5}, "d": {"rho": 0.5}}, max_calls=calls)
    monitor = Monitor("m", monitor_config("m", KEYS | {"parts": {"d": {"rho": 1}}, "samples": 50}).rules)
    assert "no output has the part 'd'" in watch(monitor, Sampler(release(), Pair("", [0], [1])), range(2)).blindness


@pytest.mark.parametrize("shift", [0, 1])
def test_a_job_is_not_watched_while_a_part_follows_no_canary(shift):
    rules = Rules(claim=ZCDP(15), parts=(("a", ZCDP(0.5)),), canaries=True)
    monitor, rng = Monitor("m", rules), np.random.default_rng(0)
    for run in range(8):
        coins = rng.random(200) < 0.5
        odds = coins - 0.5 + rng.normal(size=200)
        tallies = [
            tally("", "s", coins, odds * size, rng, log_odds=True, part=part) for part, size in (("", 1), ("a", shift))
        ]
        monitor.observe(
            Release(monitor="m", coins=str(run), version="1", time=run, planted=200, seen=200, tallies=tallies)
        )
    status = Status.of(monitor)
    assert ("part 'a'" in status.blindness) if shift == 0 else (status.blind is None and status.parts[0].share > 0)


def test_large_outputs_are_cut_before_they_are_summarised():
    rng = np.random.default_rng(0)

    def mechanism(x):
        return {"a": rng.normal(len(x) / 70, 1, 4900), "b": rng.normal(len(x) / 70, 0.3, 4900)}

    assert audit(mechanism, parts={"a": {"rho": 0.5}, "b": {"rho": 0.5}}).part == "b"
    names = [f"table {number}" for number in range(100)]
    sampler = Sampler(lambda x: {name: rng.normal(x, 1, 60) for name in names}, Pair("", 0, 1), parts=names)
    for output in (sampler.draw(3)[0][0] for _ in range(2)):
        assert len(json.dumps(output, separators=",:")) <= MAX_OUTPUT_BYTES
        assert all("$summary" in part for part in cut(output, names))


def test_a_monitor_keeps_its_parts_through_a_restart():
    rules = monitor_config("m", KEYS | {"samples": 300}).rules
    monitor, pair = Monitor("m", rules), Pair("", [0], [0, 1])
    before = watch(monitor, Sampler(release(), pair), range(4))
    assert (before.alarm, before.blind, before.verdict().untested) == (None, None, (None,))
    monitor = Monitor("m", rules, codec.load(codec.dump(monitor.state)))
    assert Status.of(monitor).parts == before.parts
    assert all(0 < part.share < 1 for part in before.parts)
    after = watch(monitor, Sampler(release(0.5), pair), range(4, 8))
    assert (after.alarm.part, after.alarm.claim.amount) == (ODD, 0.5)
    page = section(recorded(after))
    assert ODD not in page
    assert "&lt;b&gt;$x^{$ <b>violated</b>" in page
    monitor.resolve()
    assert not any(part.lower_bound for part in Status.of(monitor).parts)


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ({"a": [1, 2], "b": [3, 4], "n": [9, 8]}, {"a": [1, 2]}),
        ({"$output": {"a": 1}, "$call": {"seconds": 2}}, {"a": 1}),
        ('{"a": 1, "b": 2}', {"a": 1}),
        ({"$error": "E"}, {"$error": "E"}),
        ({"a": {"y": 1, "x": 2}, "b": {"y": 9, "x": 5}}, {"a": {"x": 2, "y": 1}}),
        (3, {}),
        ([], {}),
        ([{"n": 7, "a": 1}], {"a": [1]}),
        ([{"b": 9, "k": "y", "a": 1}, {"b": 5, "k": "x", "a": 2}], [{"k": "x", "a": 2}, {"k": "y", "a": 1}]),
        ({"k": ["y", "x"], "a": [1, 2], "b": [9, 5]}, [{"k": "x", "a": 2}, {"k": "y", "a": 1}]),
        ([{"age": 40, "a": 1, "b": 9}, {"age": 30, "a": 2, "b": 5}], [{"a": 2}, {"a": 1}]),
    ],
)
def test_a_cut_holds_nothing_of_the_other_parts(output, expected):
    assert json.dumps(cut(output, ["a", "b"])[0]) == json.dumps(expected)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (["a"], "parts: expected a claim"),
        ({"a": 0.5}, "parts: expected a claim"),
        ({"a": {}}, "parts.a: missing key"),
        ({"a": {"roh": 1}}, "parts.a.roh: unknown key"),
        ({"a": {"rho": -1}}, "parts.a.rho: expected"),
        ({str(name): {"rho": 1} for name in range(101)}, "limit of 100"),
    ],
)
def test_bad_parts_are_refused(parts, message):
    with pytest.raises(DpwatchError, match=re.escape(message)):
        audit(release(), parts=parts)


def test_only_given_parts_change_the_fingerprint():
    prints = [
        monitor_config("m", {"rho": 15} | keys).rules.fingerprint for keys in ({}, {"parts": {}}, {"parts": PARTS})
    ]
    assert prints[0] == prints[1] != prints[2]
