import math

import numpy as np
import pandas as pd
import pytest

from dpwatch.inputs.describing import difference
from dpwatch_probe import Pair

ZEROS = [0.0] * 3000
DAYS = pd.DataFrame({"user": [1, 2], "day": pd.date_range("2026-01-01", periods=2)})
VISITS = [{"user": user, "city": city} for user, city in [(1, "Oslo"), (2, "Rome"), (1, "Lima"), (3, "Rome")]]


@pytest.mark.parametrize(
    ("x", "x_prime", "ending"),
    [
        ([1, 2], [1, 3], "x = [1, 2], x′ = [1, 3]"),
        (ZEROS, [*ZEROS, 5.0], "x has 3,000 entries [0.0 × 3,000]; x′ is x plus 1 entry [5.0] at the end"),
        (np.zeros(3000), np.where(np.arange(3000) == 1500, math.nan, 0), "with entry 1,500 changed from 0.0 to nan"),
        (VISITS, VISITS[1::2], "x′ is x less 2 rows [(1, 'Oslo'), (1, 'Lima')]"),
        (
            pd.DataFrame(VISITS),
            pd.DataFrame(VISITS).replace("Lima", ""),
            "column city of row 2 changed from 'Lima' to ''",
        ),
        (
            (np.ones((30, 2)), np.ones(30, int)),
            (np.ones((29, 2)), np.ones(29, int)),
            "less 1 row [(1.0, 1.0, 1)] at the end",
        ),
        ({"rows": ZEROS, "k": 1}, {"rows": ZEROS, "k": 2}, "x′ is x with column k changed from 1 to 2"),
        (DAYS, DAYS[:1], "x′ is x less 1 row [(2, 2026-01-02)] at the end"),
        (list(range(40)), list(range(40, -1, -1)), "x′ is x in another order, plus 1 entry [40]"),
        (list(range(40)), [*range(39, 0, -1), 7], "in another order, less 1 entry [0], plus 1 entry [7]"),
        (list(range(40)), list(range(1, 41)), "entry 5 changed from 5 to 6, and 34 more changes"),
    ],
)
def test_a_long_pair_is_shown_by_its_difference(x, x_prime, ending):
    text = difference(Pair("p", x, x_prime))
    assert (text[-len(ending) :], len(text) < 1000) == (ending, True)
