import time

import numpy as np
import pytest

import dpwatch

PEOPLE = {"epsilon": 1, "neighbours": "add_remove", "unit": "user", "seed": 0}


@pytest.mark.parametrize("broken", [True, False])
def test_the_largest_person_is_put_in_new_groups(broken):
    """A lone group is shown once in 2,000 times, which δ allows for one group and not for a thousand."""
    rng, x = np.random.default_rng(0), [{"user": user, "page": "home"} for user in range(3)]

    def pages(rows):
        own = [row["page"] for row in rows if row["page"] != "home"][: None if broken else 1]
        return [own[place] for place in np.flatnonzero(rng.random(len(own)) < 5e-4)]

    keys = {"x": x, "domain": {"columns": {"page": {"beyond": True}}}, "delta": 0.03}
    assert dpwatch.audit(lambda rows: [pages(rows), rng.laplace()], max_calls=1500, **keys, **PEOPLE).alarm == broken


@pytest.mark.parametrize("broken", [True, False])
def test_a_large_person_is_tried_where_the_output_changes_its_kind(broken):
    rng, x = np.random.default_rng(0), [{"user": user, "spend": 3.0} for user in range(200)]

    def total(rows):
        large = [row["user"] for row in rows if row["spend"] > 50]
        return rng.laplace() if len(large if broken else set(large)) + rng.laplace(0, 2) > 130 else None

    assert dpwatch.audit(total, x=x, domain={"min": 0, "max": 100}, max_calls=1000, **PEOPLE).alarm == broken


def test_under_a_time_limit_sizes_that_are_slow_to_call_are_given_up():
    rng, sizes = np.random.default_rng(0), []

    def count(data):
        sizes.append(len(data))
        time.sleep(0.05 * (len(data) > 600))
        return len(data) + rng.laplace()

    keys = {"x": [0.5], "neighbours": "add_remove", "domain": {"min": 0, "max": 1, "rows": [0, 1000]}}
    result = dpwatch.audit(count, epsilon=1, alpha=0.002, max_calls=3000, max_seconds=5, seed=0, **keys)
    assert not result.alarm
    assert 0 < sum(600 < size < 1000 for size in sizes) < 20  # the control still needs the largest input
