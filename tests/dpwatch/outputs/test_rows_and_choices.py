import numpy as np
import pandas as pd
import pytest

import dpwatch
from dpwatch_probe.reading.paths import Row
from dpwatch_probe.reading.schema import Grid, Schema


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, lambda rows: pd.DataFrame(rows).add_prefix("c")])
@pytest.mark.parametrize("copied", [True, False])
def test_a_real_row_among_synthetic_ones_is_convicted(form, copied):
    rng = np.random.default_rng(0)

    def synthesise(x):
        rows = rng.integers(0, 4, (200, 6))
        if copied and x:
            rows[0] = [0, 3, 1, 2, 2, 0]
        return form(rng.permutation(rows))

    assert bool(dpwatch.audit(synthesise, epsilon=1, x=0, x_prime=1, max_calls=300).alarm) == copied


@pytest.mark.parametrize("shift", [3, 0.5])
def test_a_leak_within_each_named_cohort_is_convicted(shift):
    rng = np.random.default_rng(0)

    def report(x):
        cohort = int(rng.integers(4))
        value = rng.laplace(shift * (x - 0.5) * (-1) ** cohort)
        return {"cohort": ["north", "south", "east", "west"][cohort], "value": value}

    assert bool(dpwatch.audit(report, epsilon=1, x=0, x_prime=1, max_calls=3000).alarm) == (shift > 1)


def test_a_place_holds_the_same_in_another_schema():
    outputs = [{"v": [[1, 2, 3], [4, 5, 6]], "rows": [{"k": "a"}, {"k": "a"}, {"k": "b"}]}]
    ours = Schema([Grid((("v",), 2, 3)), Grid((("rows",), (Row(k="a"), Row(k="b"))), "count")])
    theirs = Schema([Grid((("rows",), (Row(k="b"),)), "count"), Grid((("v",), (1,), 2))])
    assert ours.encode(outputs).tolist() == [[1, 2, 3, 4, 5, 6, 2, 1]]
    assert ours.positions_in(theirs).tolist() == [-1, -1, -1, 1, 2, -1, -1, 0]
    assert theirs.place(2) == (("v", 1, 1), "value")


@pytest.mark.parametrize("wrap", [lambda x, row: (list, tuple)[x](row), lambda x, row: pd.Series(row, name=f"n{x}")])
@pytest.mark.parametrize("leaks", [True, False])
def test_a_container_that_tells_the_input_is_convicted(wrap, leaks):
    rng = np.random.default_rng(0)

    def release(x):
        return wrap(x if leaks else int(rng.integers(2)), rng.normal(size=2).tolist())

    assert bool(dpwatch.audit(release, epsilon=1, x=0, x_prime=1, max_calls=200).alarm) == leaks
