"""Pairs that share their x lend each other its outputs, which makes exploring them cheaper."""

import collections
import hashlib
import pickle
from typing import Any

from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.discovery.counts import LAST
from dpwatch.outputs.windows import Outputs

_MOST_BYTES = 16 * 1024 * 1024  # of JSON; more lets a pair that lags far behind still borrow
_BORROWS_FROM = 100  # outputs a side: by then it is known whether they drift


class CommonOutputs:
    """Outputs on each x. They only ever choose bets; none is paid on them. Nobody gets the same one twice."""

    def __init__(self) -> None:
        self._unread: dict[PairAudit, collections.deque[Outputs]] = {}
        self._inputs: dict[PairAudit, object] = {}

    def join(self, audit: PairAudit) -> None:
        """Only a source that can also `draw_prime`, as a `Sampler` can, takes part."""
        if hasattr(audit.source, "draw_prime"):
            self._unread[audit], self._inputs[audit] = collections.deque(), _identity(audit.source.pair.x)

    def lend(self, lender: PairAudit) -> None:
        """Offer the others the x side of a window that is just settled.

        A pair leaves if its outputs on x are its own, or if they drift, as a counter does: old ones would mislead.
        """
        others = [
            each for each in self._unread if each is not lender and self._inputs[each] == self._inputs.get(lender)
        ]
        if not others or lender not in self._unread:
            return
        drifts = any(each.has_left(each.counts.hits[LAST]) for each in lender.discovery.features)
        if drifts or getattr(lender.source, "pair_specific", False):
            del self._unread[lender]
            return
        lent = Outputs(lender.latest.outputs.x, lender.latest.outputs.x)
        most = _MOST_BYTES * len(lent) // max(lent.nbytes, 1)
        for unread in map(self._unread.__getitem__, others):
            if sum(map(len, unread)) < most:
                unread.append(lent)

    def borrow(self, borrower: PairAudit, n: int) -> Outputs | None:
        """A window of up to n, with only x′ called for it. None, unless there are at least half as many to borrow."""
        unread, taken = self._unread.get(borrower, collections.deque()), Outputs()
        if borrower.n < _BORROWS_FROM or 2 * sum(map(len, unread)) < n:
            return None
        while unread and len(taken) < n:
            first, wanted = unread.popleft(), n - len(taken)
            taken += first[:wanted]
            if len(first) > wanted:
                unread.appendleft(first[wanted:])
        source: Any = borrower.source
        return Outputs(taken.x, Outputs([], source.draw_prime(len(taken))).ignoring(borrower.rules.ignore).x_prime)


def _identity(x: object) -> object:
    """The same only for equal inputs, though each pair may hold a copy of its own."""
    try:
        return hashlib.sha256(pickle.dumps(x)).digest()
    except Exception:  # a user's object may refuse in any way
        return id(x)
