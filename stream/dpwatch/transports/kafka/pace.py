"""How much one transaction may write, so that it ends in time on a slow or throttled broker."""

_FIRST_BYTES = 2 * 1024 * 1024
_LEAST_BYTES = 16 * 1024
_MOST_BYTES = 64 * 1024 * 1024
_AIM_SECONDS = 2.0  # for a commit. Longer ones cost less for each message, and come closer to the limit.
_SHRINK = 8  # each failure costs a timeout and a restore, so shrink fast
_GROW = 1.25  # a quota lets a burst through at full speed, and faster growth would overshoot it again and again
# A killed consumer's open transaction holds up its successor's restore for as long as the limit.
_LIMIT_SECONDS = 10
_LONGEST_LIMIT_SECONDS = 80


class Pace:
    """Learns from each commit's size and duration. It outlasts a session."""

    def __init__(self) -> None:
        self.size = _FIRST_BYTES
        """The bytes at which a transaction takes no more messages."""
        self.limit = _LIMIT_SECONDS
        """The seconds after which the broker aborts a transaction. A change takes effect in the next session."""
        self.stuck = False
        """Whether a commit has timed out, and no message has been committed since."""

    def succeeded(self, size: int, seconds: float) -> None:
        if seconds > _AIM_SECONDS:
            self._resize(max(min(self.size, size * _AIM_SECONDS / seconds), self.size / _SHRINK))
        elif 2 * size >= self.size and 2 * seconds < _AIM_SECONDS:
            self._resize(_GROW * self.size)
        if self.size >= _FIRST_BYTES:
            self.limit = _LIMIT_SECONDS

    def failed(self, size: int, seconds: float) -> None:
        if seconds < self.limit / 2:  # refused, as in a rebalance, and not for its size
            return
        if self.size == _LEAST_BYTES < size:  # one message or one state, which cannot be cut
            self.limit = min(2 * self.limit, _LONGEST_LIMIT_SECONDS)
        self._resize(min(self.size, size) / _SHRINK)
        self.stuck = True

    def _resize(self, size: float) -> None:
        self.size = int(min(max(size, _LEAST_BYTES), _MOST_BYTES))
