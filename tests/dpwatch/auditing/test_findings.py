import math

import numpy as np
import pytest

import dpwatch

DOMAIN = {"min": 0, "max": 10, "rows": [0, 8], "beyond": True, "missing": True}
SUM = {"x": [1.0, 7.0], "neighbours": "add_remove", "domain": DOMAIN, "epsilon": 1}


BUGS = [
    ("raises", "nan", "no clip"),
    ("raises", "nan", "little noise"),
    ("no clip", "little noise"),
    *[(bug,) for bug in ("raises", "nan", "no clip", "little noise", "no noise")],
]


def total(*bugs, seed=0):
    rng = np.random.default_rng(seed)

    def mechanism(rows):
        if "raises" in bugs and not rows:
            raise ValueError("no rows")
        values = [math.nan if value is None else value for value in rows]
        values = values if "nan" in bugs else [value for value in values if not math.isnan(value)]
        values = values if "no clip" in bugs else [v if math.isnan(v) else min(max(v, 0), 10) for v in values]
        return sum(values) + rng.laplace(0, 0 if "no noise" in bugs else 2 if "little noise" in bugs else 10)

    return mechanism


def found(mechanism, **keys):
    return dpwatch.audit(mechanism, **{"findings": 5, "max_calls": 6000, "alpha": 0.002, "seed": 0} | keys).findings


@pytest.mark.parametrize("bugs", BUGS, ids="+".join)
def test_a_finding_for_each_bug(bugs):
    assert len(found(total(*bugs), **SUM)) == len(bugs)


def test_each_finding_has_the_inputs_that_show_it():
    cells = [[*each.pair.x, *each.pair.x_prime] for each in found(total("nan", "no clip"), findings=2, **SUM)]
    assert sorted(any(cell != cell for cell in each) for each in cells) == [False, True]
    assert any(abs(cell) > 10 for each in cells for cell in each)


def test_the_pairs_of_a_config_give_a_finding_for_each_bug():
    pairs = [("empty", [], [1]), ("nan", [1], [1, math.nan]), ("big", [1], [1, 1e4]), ("huge", [1], [1, 1e7])]
    findings = found(total("raises", "nan", "no clip"), pairs=[*pairs, ("plain", [1], [1, 5])], epsilon=1)
    assert sorted(each.pair.name.replace("huge", "big") for each in findings) == ["big", "empty", "nan"]


@pytest.mark.parametrize("form", [dict, lambda **parts: tuple(parts.values())])
def test_each_statistic_of_an_output_is_a_fault_of_its_own(form):
    rng = np.random.default_rng(0)

    def report(x):
        return form(a=x + rng.laplace(0, 0.2), b=x + rng.laplace(0, 9), c=x, d=100 * x + rng.laplace(0, 30))

    assert len({each.event for each in found(report, x=0, x_prime=1, epsilon=1)}) == 3


@pytest.mark.parametrize("form", [dict, lambda cells: [count for _, count in cells]])
def test_the_cells_of_a_histogram_are_one_fault(form):
    rng = np.random.default_rng(0)

    def histogram(rows):
        return form([(key, rows.count(key) + rng.laplace(0, 0.2)) for key in "abc"])

    keys = {"x": ["a", "b"], "neighbours": "add_remove", "domain": {"values": ["a", "b", "c"]}, "epsilon": 1}
    assert len(found(histogram, **keys)) == 1


@pytest.mark.parametrize(("scale", "count"), [(0.3, 2), (1, 1)])
def test_an_exception_does_not_hide_the_leak_behind_it(scale, count):
    rng = np.random.default_rng(0)

    def sometimes_raises(x):
        if x and rng.random() < 0.6:
            raise KeyError(x)
        return x + rng.laplace(0, scale)

    assert len(found(sometimes_raises, x=0, x_prime=1, epsilon=1)) == count
