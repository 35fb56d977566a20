"""Hands an audit's calls to a pool in small lots, and keeps them in its journal if it has one.

Outputs are used in the order in which their calls were sent, and every call is waited for. A lot that is lost is
counted by the meter, so that the proof can pay for it as if it had held the worst.
"""

import collections
import concurrent.futures
import functools
import itertools
import math
import secrets
from collections.abc import Callable, Sequence
from typing import Any

from dpwatch.auditing.drawing.identity import digest
from dpwatch.auditing.drawing.journal import Journal, Lot
from dpwatch.auditing.drawing.meter import Meter, Stopped
from dpwatch.auditing.drawing.metered import Line, Metered
from dpwatch.auditing.drawing.pool import Pool, is_loss
from dpwatch.errors import DpwatchError
from dpwatch.inputs.search.caller import Fresh
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.copies import Check, RepeatedNoise, Reply, Task
from dpwatch_probe.calling.sampler import Pair, Sampler, Sides
from dpwatch_probe.reading.numeric import joined
from dpwatch_probe.sending.batch import error_name

_LOT_SECONDS = 1.0  # longer lots spend less on sending, and lose more with a worker
_QUEUED = 2  # lots for each worker, so that none waits for its next
_MOST_LOSSES = 8  # times in one run; more show that the mechanism itself ends its workers
_line_numbers = itertools.count()


class _Line(Line):
    def __init__(self, caller: Metered, sampler: Sampler, inputs: Pair, packed: Any) -> None:
        super().__init__(caller, sampler)
        self.inputs, self.packed, self.number = inputs, packed, next(_line_numbers)

    @functools.cached_property
    def key(self) -> str:
        return digest([self.inputs.x, self.inputs.x_prime])


class Dispatcher(Metered):
    """With `fresh_calls`, it plans for that many, and reads nothing from the journal."""

    def __init__(
        self,
        sampler: Callable[..., Sampler],
        pairs: list[Pair],
        meter: Meter,
        pool: Pool,
        journal: Journal | None,
        fresh_calls: int = 0,
    ) -> None:
        super().__init__(sampler, pairs, meter, None)
        self._pool, self._journal, self._fresh_calls, self._losses = pool, journal, fresh_calls, 0
        self.width, meter.workers = 2 * pool.workers, pool.workers  # a worker takes a couple of calls at least
        self.spent = False
        """Whether it stopped because stored calls that it never asked for had taken the rest of the budget."""
        self._check = None
        if pool.needs_check:
            self._check = Check(pool.packed(pairs[0]), journal.opening if journal else None)
        self._flying: dict[concurrent.futures.Future[Reply | None], tuple[Lot, _Line, Task]] = {}

    @property
    def budget(self) -> int:
        """An audit that can be resumed plans for all its calls, however short this run is."""
        return self._fresh_calls or self.meter.max_calls if self._journal else self.meter.budget

    @property
    def needs_pace(self) -> bool:
        return not self._journal and super().needs_pace

    def source(self, pair: Pair, fresh: Fresh | None = None) -> Line:
        inputs = Pair(pair.name, fresh[0](), fresh[1]()) if fresh else pair
        return _Line(self, self._sampler(pair, fresh=fresh), inputs, self._pool.packed(inputs))

    def _fill(self, lines: Sequence[_Line], n: int) -> list[Sides]:
        meter, lots = self.meter, list[Lot]()
        if (journal := self._journal) and not self._fresh_calls:
            lots = [lot for index, line in enumerate(lines) for lot in journal.take(index, line.key, n)]
            meter.recall(sum(lot.calls for lot in lots))
        while True:
            missing = collections.Counter(dict.fromkeys(range(len(lines)), n))
            for lot in lots:
                missing[lot.line] -= lot.n * (lot.outputs is not None)
            if not (missing := +missing):
                break
            if journal:
                unread = 0 if self._fresh_calls else journal.unread_calls
                if unread and meter.calls + unread + 2 * missing.total() > meter.max_calls:
                    self.spent = True
                    raise Stopped
                journal.ask([line.key for line in lines], n)
            if self._losses > _MOST_LOSSES:
                raise DpwatchError(
                    "workers keep ending in the middle of a call; if the mechanism crashes, run it as a `job` or a "
                    "`command`, where a crash counts as an output"
                )
            lots += (sent := self._run(lines, missing))
            self._losses += any(lot.outputs is None for lot in sent)
        return [self._taken(line, [lot for lot in lots if lot.line == i]) for i, line in enumerate(lines)]

    def _taken(self, line: _Line, lots: list[Lot]) -> Sides:
        lost, parts = sum(lot.n for lot in lots if lot.outputs is None), [lot.outputs for lot in lots]
        line.calls += sum(lot.calls for lot in lots)
        self.meter.lost_calls += lost * 2
        kept = [part for part in parts if part is not None]
        sides = joined([part.x for part in kept]), joined([part.x_prime for part in kept])
        if line.first_error is None and any(lot.raised for lot in lots):  # the file does not keep its text
            line.first_error = next(filter(None, map(error_name, (*sides[0], *sides[1]))), None)
        return sides

    def _run(self, lines: Sequence[_Line], missing: dict[int, int]) -> list[Lot]:
        """Returns when each lot has its outputs or is lost."""
        waiting, sent = collections.deque(missing.items()), list[Lot]()
        share = math.ceil(sum(missing.values()) / self._pool.workers)
        try:
            while waiting or self._flying:
                self.meter.tick()
                while waiting and len(self._flying) < self._room():
                    index, n = waiting.popleft()
                    pieces = math.ceil(share / self._lot_size(lines[index]))  # equal ones, so that all end together
                    sent.append(lot := Lot(index, min(n, math.ceil(share / pieces))))
                    waiting.extendleft([(index, n - lot.n)] * (n > lot.n))
                    self._send(lot, lines[index])
                self._collect()
        except Stopped:
            while self._journal and self._flying:  # they would be lost, and cost evidence
                self._collect()
            raise
        return sent

    def _room(self) -> int:
        """The first copy works alone until there is an opening to check the others against."""
        if self._pool.workers == 1 or (self._check and self._check.known is None):
            return 1
        return self._pool.workers * (_QUEUED if self.meter.call_seconds < _LOT_SECONDS else 1)

    def _lot_size(self, line: _Line) -> int:
        """Bets shrink as the root of a pair's calls. A lot that grows no faster costs a killed audit little."""
        if line.most_calls_per_pair > 2:  # a vectorised call may take as long for one output as for many
            return 10**9
        in_time = _LOT_SECONDS / 2 / self.meter.call_seconds if self.meter.call_seconds else 1
        return max(1, int(min(in_time, math.sqrt(line.calls) / 8 if self._journal else math.inf)))

    def _send(self, lot: Lot, line: _Line) -> None:
        if self._journal:
            self._journal.begin(lot)
        task = Task(self._pool.audit, secrets.randbits(62), line.number, line.packed, lot.n, self._check)
        self._flying[self._pool.submit(task)] = lot, line, task

    def _collect(self) -> None:
        for future in self._pool.finished(self._flying):
            lot, line, task = self._flying.pop(future)
            try:
                if reply := future.result():
                    self._receive(lot, line, reply)
                else:
                    self._flying[self._pool.submit(task, with_parcel=True)] = lot, line, task
            except RepeatedNoise:
                raise DpwatchError(
                    "two copies of the mechanism gave the same noise, which would void a proof; seed it from the "
                    "system, or audit it in one process and without resuming"
                ) from None
            except BaseException as error:
                if not is_loss(error):
                    raise

    def _receive(self, lot: Lot, line: _Line, reply: Reply) -> None:
        self.meter.calls += reply.calls
        self.meter.call_seconds = reply.call_seconds
        line.first_error = line.first_error or reply.first_error
        lot.calls, lot.raised, lot.outputs = reply.calls, reply.first_error is not None, Outputs(*reply.sides)
        if self._check and self._check.known is None:
            self._check = Check(self._check.pair, reply.opening)
            if self._journal:
                self._journal.keep_opening(reply.opening)
        if self._journal:
            self._journal.end(lot)
