import pytest

from dpwatch.errors import DpwatchError
from dpwatch.report import pictures
from tests.rigs.batches import monitor

CLAIM = monitor(epsilon=0.5).rules.claim
POINTS = [(100, 0.0), (15_000, 1.0), (30_000, 2.0), (60_000, 2.0)]


def test_the_terminal_plot_steps_up_where_the_bound_did():
    _, *rows, _, calls = pictures.in_terminal(POINTS, CLAIM)
    assert [row.count("█") for row in rows] == [31] * 4 + [46] * 4
    assert [index for index, row in enumerate(rows) if row.endswith("claimed: 0.5")] == [5]
    assert (rows[0].split()[0], calls.split()) == ("2", ["0", "60,000", "calls"])


def test_no_bound_draws_nothing():
    assert pictures.in_terminal([], CLAIM) == pictures.in_terminal([(10, 0.0)], CLAIM) == []


def test_the_suffix_chooses_the_format(tmp_path):
    pictures.save(POINTS, CLAIM, tmp_path / "bound.png")
    assert (tmp_path / "bound.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(DpwatchError, match=r"bound\.doc: Format 'doc' is not supported"):
        pictures.save(POINTS, CLAIM, tmp_path / "bound.doc")
