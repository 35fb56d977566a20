"""Which of three states a monitor is shown in, and why."""

from typing import NamedTuple

from dpwatch.evidence.one_run import planning
from dpwatch.evidence.reach import reach_in_words
from dpwatch.monitoring.status import Status
from dpwatch.report.markup import duration

STATES = ("violation", "blind", "quiet")
"""The most urgent first."""

_MOST_PAIRS_NAMED = 8


class Standing(NamedTuple):
    """`doubt` is why the lack of an alarm says nothing, if that is so."""

    status: Status
    doubt: str | None

    @property
    def state(self) -> str:
        return "violation" if self.status.alarm else "blind" if self.doubt else "quiet"

    @property
    def urgency(self) -> tuple[int, float, str]:
        """Sorts the latest alarm first. Evidence counts only once it is large, so that rows keep their places."""
        status = self.status
        weight = status.alarm.time if status.alarm else max(status.evidence, 0.5)
        return STATES.index(self.state), -weight, status.name

    def headline(self) -> str:
        if self.status.alarm:
            return self.status.alarm.headline()
        if self.doubt:
            return f"Could not judge: {self.doubt}."
        seen = f"{self.status.windows:,} {self.status.step}(s)" if self.status.windows else "part of a window"
        return f"No violation found in {seen}, claiming {self.status.rules.claim}."

    @property
    def warnings(self) -> list[str]:
        """What weakens a verdict."""
        status = self.status
        return [] if status.blindness else [*status.warnings, *filter(None, [status.hint])]

    def details(self) -> list[str]:
        """What stands behind the headline, a sentence a line."""
        status, claim = self.status, self.status.rules.claim
        bound = f"The {claim.unit} really spent is at least {status.lower_bound:.3g}."
        if status.alarm:
            return [*status.alarm.explanation(), *[bound] * (status.lower_bound > claim.amount)]
        if self.doubt:
            return []
        if own := status.releases:
            traced = f"{own.seen:,} of the latest release's {own.planted:,} canaries left a trace."
            climb = f"The evidence is {min(status.evidence, 0.99):.0%} of the way to an alarm."
            so_far = [*[climb] * (status.evidence >= 0.01), *[bound] * (status.lower_bound > 0)]
            return [traced, *so_far, planning.reach_in_words(status.reach, claim)]
        named = ", ".join(f"'{pair}'" for pair in status.pairs[:_MOST_PAIRS_NAMED])
        more = " and more" * (len(status.pairs) > _MOST_PAIRS_NAMED)
        within = reach_in_words(status.reach, status.rules, "monitor")
        return [f"Tried {len(status.pairs):,} pair(s): {named}{more}.", within, *filter(None, [status.float_leak])]


def recorded(status: Status, *, incomplete: bool = False) -> Standing:
    """Of batches or stored state, some of which may not have been readable."""
    return Standing(status, status.blindness or ("some input could not be read" if incomplete else None))


def running(status: Status, interval: float, now: float) -> Standing:
    """A running monitor is also blind once it is stale, by the same rule as the alert DpwatchMonitorStale."""
    intervals = 1.5 if status.rules.canaries else 3
    if status.seen_at is not None and now - status.seen_at > intervals * interval + 15:
        return Standing(status, f"no fresh data for {duration(now - status.seen_at)}")
    return Standing(status, status.blindness)
