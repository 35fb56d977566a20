"""Keeps a year's deposits within `horizon`, however many probes send windows."""

import msgspec

from dpwatch.limits import YEAR

_RESERVE = 0.02  # of a year's deposits. A larger one rides out longer bursts, and thins the steady deposit.
_BACKFILL_RESERVE = 0.1  # the same for a job's releases: three weeks of a daily job's may come at once
EVEN_DEPOSIT = 0.85  # under 1 − _BACKFILL_RESERVE, so that a job which keeps time refills it
_FAR_BEHIND = 24 * 3600  # seconds: more than probes' clocks and queues differ by
_OUTVOTED = 64  # windows in a row that are so far behind the clock show that it is wrong


class Allowance(msgspec.Struct):
    """A reserve that deposits drain and the batches' own time refills. `drained` is a share of it."""

    drained: float = 0.0
    clock: float | None = None
    """The latest time seen."""
    behind: int = 0

    def deposit(self, time: float, horizon: int) -> float:
        """At most 1, for a window that a batch of this time completed."""
        reserve = self._refilled(time, horizon, _RESERVE)
        # Squared, the deposits of a clock that stands still fall slowly and never to nothing.
        deposit = max(1 - self.drained, 0.0) ** 2
        self.drained += deposit / reserve
        return deposit

    def even_deposit(self, time: float, horizon: int) -> float:
        """A little less, but the same for each of a burst until half of the reserve is gone."""
        reserve = self._refilled(time, horizon, _BACKFILL_RESERVE)
        left = max(1 - self.drained, 0.0)
        deposit = min(EVEN_DEPOSIT, (2 * left) ** 2, left * reserve)
        self.drained += deposit / reserve
        return deposit

    def _refilled(self, time: float, horizon: int, share: float) -> float:
        """Gives the size of the reserve."""
        reserve = max(1.0, share * horizon)
        refill = self._intervals_passed(time, YEAR / horizon) * (horizon - reserve) / horizon
        self.drained = max(self.drained - refill / reserve, 0.0)
        return reserve

    def _intervals_passed(self, time: float, interval: float) -> float:
        """At most 1, so that a wrong time brings little. That is taken back when the clock is set right."""
        clock = time if self.clock is None else self.clock
        self.behind = self.behind + 1 if time < clock - _FAR_BEHIND else 0
        if self.behind >= _OUTVOTED:
            self.clock, self.behind = time, 0
            return -1.0
        self.clock = max(clock, time)
        return min((self.clock - clock) / interval, 1.0)
