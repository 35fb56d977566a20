"""An audit of outputs that were drawn earlier. docs/statistics.md says why the guarantee holds."""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dpwatch.auditing.columns import Sides, bookkeeping
from dpwatch.auditing.engine import AuditResult, search
from dpwatch.errors import DpwatchError
from dpwatch.names import label
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair
from dpwatch_probe.reading.reader import Reader


class Recorded:
    """Deals each row once, in an order that depends on which rows there are and not on how they were sorted."""

    most_calls_per_pair = 2
    first_error: str | None = None

    def __init__(self, sides: Sides) -> None:
        self.pair = Pair("files", *sides.names)
        self.calls = 0
        self.size = min(map(len, sides.rows))
        self._rows, self._reader = sides.rows, Reader(())
        digests = [np.array([_digest(row) for row in rows], np.uint64) for rows in sides.rows]
        seed = hashlib.sha256(b"".join(np.sort(each).tobytes() for each in digests)).digest()
        rng = np.random.default_rng(int.from_bytes(seed))
        self._orders = [rng.permutation(np.argsort(each)) for each in digests]

    def draw(self, n: int) -> tuple[Any, Any]:
        dealt = slice(self.calls // 2, self.calls // 2 + n)
        self.calls += 2 * n
        x, x_prime = (_take(rows, order[dealt]) for rows, order in zip(self._rows, self._orders, strict=True))
        self._reader.next_window()
        return self._reader.many(x, 0), self._reader.many(x_prime, 1)


def judge(
    sides: Sides, rules: Rules, on_window: Callable[[int], None] | None = None, *, estimate: bool = False
) -> AuditResult:
    """Raises `DpwatchError` if there was nothing to judge, or if only a column of bookkeeping convicts."""

    def audit(sides: Sides) -> AuditResult:
        source = Recorded(sides.unwrapped())
        return search([source], rules, 2 * source.size, on_window, estimate)

    doubtful = bookkeeping(sides)
    result = audit(sides.without(doubtful))
    if doubtful and not result.alarm and (whole := audit(sides)).alarm:
        names = " and ".join(f"'{label(name)}'" for name in doubtful)
        raise DpwatchError(
            f"the inputs are told apart only with {names}, which may be a label, an id or a time ({whole.event}); "
            "leave it out with --ignore, or if the mechanism returns it, --ignore the other columns"
        )
    fewer, more = sorted(map(len, sides.rows))
    if fewer < more:
        unequal = (
            f"the sides have {fewer:,} and {more:,} outputs, so {fewer:,} were drawn at random from the longer; "
            "if calls that failed or returned nothing were left out, put them back"
        )
        result = dataclasses.replace(result, warnings=(*result.warnings, unequal))
    return result


def _take(rows: Sequence[Any], indices: np.ndarray) -> Any:
    return rows[indices] if isinstance(rows, np.ndarray) else [rows[index] for index in indices.tolist()]


def _digest(row: Any) -> int:
    """The same for 2 as for 2.0, and for 0 as for -0.0, which a spreadsheet saves alike."""
    spelt = row.tobytes() if isinstance(row, np.ndarray) else re.sub(r"\.0\b|-(?=0\.0\b)", "", ascii(row)).encode()
    return int.from_bytes(hashlib.blake2b(spelt, digest_size=8).digest())
