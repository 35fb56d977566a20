"""What a worker does for an audit: it keeps a copy of the mechanism, shows that its noise is its own, and calls it.

This is part of the probe so that a worker starts quickly, and a cluster needs nothing heavier installed.
"""

import collections
import contextlib
import dataclasses
import gc
import hashlib
import importlib
import math
import os
import pickle
import random
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dpwatch_probe.calling.sampler import Sampler, Sides, Unavailable
from dpwatch_probe.sending.batch import apart

_SURPRISE = 13.0  # nats in an opening. Two copies with noise of their own share one about once in 400,000.
_LONGEST_OPENING = 24  # calls: enough for a fair coin. More would check rarer noise, and cost more where there is none.
_ALL_ALIKE = 10  # calls, after which an opening that has not varied is given up
_KEPT_COPIES, _KEPT_SAMPLERS = 4, 64  # a cluster outlives its audits, and a search its pairs


class Parcel(NamedTuple):
    """A pickled maker of samplers, with the module that defines its mechanism and the folder to find that in."""

    pickled: bytes
    module: str | None = None
    folder: str | None = None


class Check(NamedTuple):
    """A new copy's first outputs on the x′ of `pair` are its opening. It must differ from the `known` one."""

    pair: Any
    known: list[str] | None


@dataclasses.dataclass
class Task:
    """`n` outputs on each side of a pair. The pair may be pickled, and `line` is its number."""

    audit: str
    number: int
    line: int
    pair: Any
    n: int
    check: Check | None
    parcel: Parcel | None = None

    def __dask_tokenize__(self) -> tuple[str, int, bool]:
        return self.audit, self.number, self.parcel is None


class Reply(NamedTuple):
    """`calls` includes those of the check. `opening` is empty unless it was made now, and can tell copies apart."""

    sides: Sides
    calls: int
    call_seconds: float
    first_error: str | None
    opening: list[str]


class Rerun(Exception):
    """The cluster began this task before, and lost it. A silent second try could favour some outputs."""


class RepeatedNoise(Exception):
    """This copy gave the same outputs as another."""


class _Copy:
    def __init__(self, sampler: Callable[..., Sampler]) -> None:
        self.new_sampler, self.checked = sampler, False
        self.samplers: dict[tuple[int, int], Sampler] = {}  # by thread and line, since each learns from its outputs


_copies: dict[tuple[str, int], _Copy] = {}
_lock = threading.Lock()


def keep(audit: str, sampler: Callable[..., Sampler]) -> None:
    """Tasks that run in this very process, as on threads, use the original."""
    _copies[audit, os.getpid()] = _Copy(sampler)


def forget(audit: str) -> None:
    _copies.pop((audit, os.getpid()), None)


def serve(audit: str, parcel: Parcel, parent: Any) -> None:
    """A process that the audit started answers each task with its reply, or with what it raised."""
    with contextlib.suppress(Unavailable):  # its first task reports this
        _load(audit, parcel)
    while task := parent.recv():
        try:
            parent.send(perform(task))
        except BaseException as error:
            parent.send(error)


def perform(task: Task) -> Reply | None:
    """None if this worker needs the parcel. Raises `Unavailable`, `Rerun` or `RepeatedNoise`."""
    with _lock:
        if not (copy := _copies.get((task.audit, os.getpid())) or (task.parcel and _load(task.audit, task.parcel))):
            return None
        _refuse_rerun(task)
        opening = _opening(copy, task.check) if task.check and not copy.checked else []
        key = threading.get_ident(), task.line
        copy.samplers[key] = sampler = copy.samplers.pop(key, None) or copy.new_sampler(_unpacked(task.pair))
        for old in list(copy.samplers)[: -_KEPT_SAMPLERS * threading.active_count()]:
            del copy.samplers[old]
    sampler.rng, before, began = np.random.default_rng(task.number), sampler.calls, time.perf_counter()
    sides = sampler.draw(task.n)
    calls, telling = sampler.calls - before, opening if _is_telling(opening) else []
    seconds = (time.perf_counter() - began) / calls
    return Reply(sides, calls + len(opening), seconds, sampler.first_error, telling)


def reseed() -> None:
    """Seed every generator of Python, NumPy and PyTorch from the system, whether a module, closure or object holds it.

    One that refuses, as those that read the system's own entropy do, is left alone. So is a state that lives in other
    compiled code, or that is made later from a fixed seed. The openings show whether such copies repeat each other.
    """
    torch = sys.modules.get("torch")
    kinds = (random.Random, np.random.BitGenerator, np.random.SeedSequence, *([torch.Generator] if torch else []))
    found = [each for each in gc.get_objects() if issubclass(type(each), kinds)]
    for held in [random, np.random, *found, *([torch] if torch else [])]:
        with contextlib.suppress(Exception):
            if isinstance(held, np.random.BitGenerator):
                held.state = type(held)().state
            elif isinstance(held, np.random.SeedSequence):  # from which `spawn` makes more generators
                np.random.SeedSequence.__init__(held)
            else:
                held.seed()


def _opening(copy: _Copy, check: Check) -> list[str]:
    """The first copy goes on until its outputs are telling. The others stop as soon as theirs differ from those."""
    opening: list[str] = []
    sampler, known = copy.new_sampler(_unpacked(check.pair)), check.known

    def goes_on() -> bool:
        if known is not None:
            return len(opening) < len(known) and opening == known[: len(opening)]
        return len(opening) < (_LONGEST_OPENING if len(set(opening)) > 1 else _ALL_ALIKE) and not _is_telling(opening)

    while goes_on():
        [output] = sampler.draw_prime(1)
        opening.append(hashlib.sha256(msgspec.json.encode(apart(output)[0])).hexdigest()[:16])
    if opening and opening == known:
        raise RepeatedNoise
    copy.checked = True
    return opening


def _is_telling(opening: list[str]) -> bool:
    """Whether independent calls could hardly give these outputs again."""
    counts = collections.Counter(opening).values()
    return sum(count * math.log(len(opening) / count) for count in counts) >= _SURPRISE


def _load(audit: str, parcel: Parcel) -> _Copy:
    if parcel.folder and parcel.folder not in sys.path:
        sys.path.append(parcel.folder)
    try:
        if parcel.module:  # for what it sets up as it is imported; the parcel may hold the mechanism's own code
            with contextlib.suppress(ModuleNotFoundError):
                importlib.import_module(parcel.module)
        sampler = pickle.loads(parcel.pickled)
    except (Exception, SystemExit) as error:
        raise Unavailable(f"a worker cannot load it: {error!r}") from None
    for old in list(_copies)[:-_KEPT_COPIES]:
        del _copies[old]
    reseed()
    keep(audit, sampler)
    return _copies[audit, os.getpid()]


def _unpacked(pair: Any) -> Any:
    return pickle.loads(pair) if isinstance(pair, bytes) else pair


def _refuse_rerun(task: Task) -> None:
    """Dask runs a dead worker's tasks again without a word, so each task leaves a mark with the scheduler."""
    if distributed := sys.modules.get("distributed"):
        try:
            distributed.get_worker()
        except ValueError:
            return
        client, mark = distributed.get_client(), ["dpwatch", task.audit, str(task.number)]
        if client.get_metadata(mark, default=False):
            raise Rerun
        client.set_metadata(mark, True)
