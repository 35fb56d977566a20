"""Hands the runs of a job with canaries to a pool, and keeps their releases in a journal if there is one.

Runs are judged in the order in which they were sent. One that is lost may have been lost for what it held, so the
evidence before it is never joined to the evidence after it.
"""

import base64
import collections
import functools
import secrets
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

import msgspec

from dpwatch.auditing.drawing.journal import Journal, Lot
from dpwatch.auditing.drawing.meter import Meter, Stopped
from dpwatch.auditing.drawing.pool import Pool, is_loss
from dpwatch.auditing.planted import Planted, Rehearsed, Seed
from dpwatch.errors import DpwatchError
from dpwatch.outputs.windows import Outputs
from dpwatch_probe.calling.copies import Reply, Task
from dpwatch_probe.canaries.release import Release

_KEY = "runs"  # where a journal has the key of a pair
_LESSONS_EVERY = 16  # runs. They may be large, and older ones only cost a little power.


class _Performer:
    """A run, in the shape of the sampler that a worker calls."""

    calls, first_error = 0, None

    def __init__(self, perform: Callable[[Any], Any], ticket: Any) -> None:
        self._perform, self._ticket = perform, ticket

    def draw(self, n: int) -> tuple[list[Any], list[Any]]:
        self.calls += 1
        return [self._perform(self._ticket)], []


def pool_for(stage: Planted | Rehearsed, job: Callable[..., Any], jobs: int | None, executor: Executor | None) -> Pool:
    performer: Any = functools.partial(_Performer, stage.perform)
    return Pool(job, performer, jobs, executor)


def stored_releases(journal: Journal, stage: Planted | Rehearsed, meter: Meter) -> Iterator[tuple[int, Release | None]]:
    """Each with the number of the start that made it. None is a run that was lost."""
    learned = ""
    for lot in journal.take(0, _KEY, sys.maxsize):
        if lot.outputs is None:
            yield 0, None
            continue
        meter.recall(1)
        run, release = msgspec.json.decode(str(lot.outputs.x[0]), type=tuple[int, Release | None])
        learned = str(lot.outputs.x_prime[0]) or learned
        if release:
            yield run, release
    if learned:
        stage.load(base64.b64decode(learned))


def fresh_releases(
    stage: Planted | Rehearsed, pool: Pool, meter: Meter, journal: Journal | None, seed: Seed
) -> Iterator[Release]:
    """Until the calls are spent or the `meter` stops it. Raises `DpwatchError`."""
    flying = collections.deque[tuple[Lot, Any, Task, Future[Reply | None]]]()
    if journal:
        journal.ask([_KEY], 1)
    while flying or meter.calls < meter.max_calls:
        try:
            meter.tick()
            while len(flying) < pool.workers and (number := meter.calls + len(flying)) < meter.max_calls:
                lot, ticket = Lot(0, 1, calls=1), stage.ticket(number, seed)
                task = Task(pool.audit, secrets.randbits(62), number, pool.packed(ticket), 1, None)
                if journal:
                    journal.begin(lot)
                with meter.call():
                    flying.append((lot, ticket, task, pool.submit(task)))
        except Stopped:
            if not (journal and flying):  # with a journal they are waited for, as to lose them would cost evidence
                return
        lot, ticket, task, future = flying.popleft()
        try:
            with meter.call():
                outcome = _awaited(pool, task, future)
        except Stopped:
            return
        release = stage.judge(ticket, outcome)
        meter.calls += 1
        if journal:
            learned = stage.dump() if not release or not meter.calls % _LESSONS_EVERY else b""
            lot.outputs = Outputs(
                [msgspec.json.encode((journal.run, release)).decode()], [base64.b64encode(learned).decode()]
            )
            journal.end(lot)
        if release:
            yield release


def _awaited(pool: Pool, task: Task, future: Future[Reply | None]) -> Any:
    while not pool.finished([future]):
        pass
    try:
        reply = future.result()
    except BaseException as error:
        if not is_loss(error):
            raise
        raise DpwatchError(
            "a worker ended in the middle of a run, and to skip that run could favour some outcomes; "
            "with `resume`, an audit keeps what it learned through that"
        ) from None
    return reply.sides[0][0] if reply else _awaited(pool, task, pool.submit(task, with_parcel=True))
