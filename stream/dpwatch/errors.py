"""The errors that name a cause a user can act on."""


class DpwatchError(Exception):
    """dpwatch could not judge, and the message says why."""


class Rejected(DpwatchError):
    """A message that counts for nothing. `reason` is one of `REASONS`."""

    REASONS = ("malformed", "oversized", "unknown_monitor", "wrong_partition", "too_many_pairs", "too_old")

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def unavailable(error: Exception) -> DpwatchError:
    """For a mechanism's `Unavailable`. It quotes the endpoint's reply, so it is only for the user's own terminal."""
    reply = getattr(error, "reply", "")
    return DpwatchError(f"the mechanism is unavailable: {error}{f': {reply}' * bool(reply)}")
