import pytest

from dpwatch.inputs.describing import difference
from dpwatch_probe import Pair

ROWS = [{"user": user, "spend": 1.5} for user in range(9)]
OTHER = {"user": 20, "spend": 9.0}


@pytest.mark.parametrize("chars", [40, 240])
@pytest.mark.parametrize(
    ("x_prime", "change"),
    [
        (ROWS[:3] + ROWS[4:], "less 1 row [(3, 1.5)] at row 3"),
        ([*ROWS[:3], OTHER, *ROWS[4:]], "less 1 row [(3, 1.5)], plus 1 row [(20, 9.0)] at row 3"),
        ([*ROWS[:8], OTHER, OTHER], "less 1 row [(8, 1.5)], plus 2 rows [(20, 9.0) × 2] at the end"),
        ([OTHER, *ROWS[1:8], OTHER], "less 2 rows [(0, 1.5), (8, 1.5)], plus 2 rows [(20, 9.0) × 2]"),
        (ROWS[::-1], "in another order"),
    ],
)
def test_the_rows_that_differ_are_shown_however_short_the_line(x_prime, change, chars):
    assert difference(Pair("p", ROWS, x_prime), chars).endswith(f"; x′ is x {change}")
