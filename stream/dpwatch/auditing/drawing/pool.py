"""Where an audit's tasks run: in this process, in processes that it starts, or on the user's executor."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import functools
import importlib
import os
import queue
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.jobs.program import JobMechanism
from dpwatch.names import label
from dpwatch_probe.calling import copies
from dpwatch_probe.calling.children import PythonChild
from dpwatch_probe.calling.copies import Parcel, Reply, Task
from dpwatch_probe.calling.sampler import Sampler

_POLL_SECONDS = 0.25
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")


class Pool(contextlib.AbstractContextManager["Pool"]):
    """With no `executor` and `jobs` of 1, each task runs as it is submitted."""

    def __init__(
        self,
        mechanism: Callable[..., Any],
        sampler: Callable[..., Sampler],
        jobs: int | None,
        executor: Executor | None,
    ) -> None:
        self.audit = secrets.token_hex(8)
        self.workers = jobs or (_workers_of(executor) if executor else 1)
        self._mechanism, self._sampler, self._executor, self._own = mechanism, sampler, executor, executor is None
        self._job = mechanism if isinstance(mechanism, JobMechanism) else None
        self._at_home = self.workers == 1 or bool(self._job) if self._own else isinstance(executor, ThreadPoolExecutor)
        self.needs_check = not self._job and not self._at_home
        """Whether there may be two copies of one random state. Each run of a job starts afresh in any case."""
        copies.keep(self.audit, sampler)

    def share_with_other_runs(self, *, resumed: bool) -> None:
        """Each run of an audit is a copy too, since it may start from the same seed as the last."""
        self.needs_check = not self._job
        if resumed and self.needs_check and self._at_home:
            copies.reseed()

    def packed(self, pair: Any) -> Any:
        return pair if self._at_home else _pickled(pair, "an input")

    def submit(self, task: Task, *, with_parcel: bool = False) -> Future[Reply | None]:
        if self._own and self.workers == 1:
            done: Future[Reply | None] = Future()
            try:
                done.set_result(copies.perform(task))
            except Exception as error:
                done.set_exception(error)
            return done
        task = dataclasses.replace(task, parcel=self._parcel) if with_parcel else task
        if not self._executor:  # each call of a job is a process already
            self._executor = (
                ThreadPoolExecutor(self.workers) if self._job else _Processes(self.workers, self.audit, self._parcel)
            )
        try:
            return _submitted(self._executor, task)
        except Exception as error:
            self._check_cluster()
            raise DpwatchError(f"the executor takes no more work: {label(str(error))}") from None

    def finished(self, flying: Iterable[Future[Reply | None]]) -> set[Future[Reply | None]]:
        """Waits for a moment at most. Raises `DpwatchError` if no more can finish."""
        done, _ = concurrent.futures.wait(flying, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
        self._check_cluster()
        return done

    def __exit__(self, *_: object) -> None:
        if self._job:
            self._job.stop()
        if self._own and self._executor:
            self._executor.shutdown(cancel_futures=True)
        elif client := _dask_client(self._executor):  # Dask's scheduler has a mark for each task
            with contextlib.suppress(Exception):
                client.set_metadata(["dpwatch", self.audit], {})
        copies.forget(self.audit)

    def _check_cluster(self) -> None:
        """A client that has lost its scheduler for good closes, and leaves its tasks unanswered."""
        if (client := _dask_client(self._executor)) and client.status in ("closing", "closed"):
            raise DpwatchError("the Dask cluster has gone away; with `resume`, an audit keeps its calls through that")

    @functools.cached_property
    def _parcel(self) -> Parcel:
        """The user's own module goes along, as it is now. An installed one is imported by the worker."""
        import cloudpickle

        module = sys.modules.get(getattr(innermost(self._mechanism), "__module__", ""))
        file = getattr(module, "__file__", None)
        if not module or not file or module.__name__ == "__main__":
            return Parcel(_pickled(self._sampler, "the mechanism"))
        path = Path(file).resolve()
        depth = module.__name__.count(".") + (path.stem == "__init__")
        place = module.__name__, str(path.parents[min(depth, len(path.parents) - 1)])
        if "site-packages" not in path.parts and not module.__name__.startswith("dpwatch"):
            cloudpickle.register_pickle_by_value(module)
            try:
                with contextlib.suppress(DpwatchError):  # it may hold a lock, which an import makes anew
                    return Parcel(_pickled(self._sampler, "the mechanism"), *place)
            finally:
                cloudpickle.unregister_pickle_by_value(module)
        return Parcel(_pickled(self._sampler, "the mechanism"), *place)


class _Processes(ThreadPoolExecutor):
    """Each thread hands its task to an idle process. One that dies loses that task alone, and is replaced."""

    def __init__(self, workers: int, audit: str, parcel: Parcel) -> None:
        super().__init__(workers)
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        env = dict.fromkeys(_THREAD_LIMITS, str(max(1, cores // workers))) | dict(os.environ)
        self._start = functools.partial(PythonChild, copies.serve, audit, parcel, env=env)
        self._children, self._idle = [self._start() for _ in range(workers)], queue.SimpleQueue[int]()
        for index in range(workers):
            self._idle.put(index)

    def submit(self, _: Any, task: Task) -> Future[Reply | None]:  # type: ignore[override]
        return super().submit(self._perform, task)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(wait=False, cancel_futures=cancel_futures)
        for child in self._children:
            child.end()

    def _perform(self, task: Task) -> Reply | None:
        child = self._children[index := self._idle.get()]
        try:
            child.connection.send(task)
            answer: Reply | BaseException | None = child.connection.recv()
        except (EOFError, OSError):
            child.end()
            if not self._shutdown:
                self._children[index] = self._start()
            raise BrokenExecutor from None
        finally:
            self._idle.put(index)
        if isinstance(answer, BaseException):
            raise answer
        return answer


def innermost(mechanism: Callable[..., Any]) -> Callable[..., Any]:
    """The function or object under any bound options."""
    return innermost(mechanism.func) if isinstance(mechanism, functools.partial) else mechanism


def is_loss(error: BaseException) -> bool:
    """Whether a task failed because its worker went away."""
    lost = (BrokenExecutor, concurrent.futures.CancelledError, copies.Rerun)
    return isinstance(error, lost) or type(error).__name__ == "KilledWorker"


@contextlib.contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Raises `DpwatchError`."""
    if not address.strip():  # as from a variable that is not set; Dask would choose a cluster by itself
        raise DpwatchError("--dask needs the scheduler's address, such as tcp://HOST:8786")
    try:
        distributed = importlib.import_module("distributed")
    except ImportError:
        raise DpwatchError("--dask takes Dask: pip install 'dpwatch[dask]'") from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DpwatchError(f"no Dask scheduler answers at {label(address)}: {label(str(error))}") from None
    with client:
        if not client.nthreads():
            raise DpwatchError(f"the Dask cluster at {label(address)} has no workers")
        yield client.get_executor()


def _dask_client(executor: Any) -> Any:
    """None for any other kind of executor."""
    module = sys.modules.get("distributed.cfexecutor")
    return executor._client if module and isinstance(executor, module.ClientExecutor) else None


def _submitted(executor: Any, task: Task) -> Future[Reply | None]:
    """Dask's own executor never answers if a result is lost before it is fetched, and the second try then fails."""
    if not (client := _dask_client(executor)):
        return executor.submit(copies.perform, task)  # type: ignore[no-any-return]
    remote = client.submit(copies.perform, task, **executor._kwargs)

    async def fetched() -> Any:
        try:
            return await remote
        except OSError as error:  # the connection broke
            raise BrokenExecutor from error

    return asyncio.run_coroutine_threadsafe(fetched(), client.loop.asyncio_loop)


def _workers_of(executor: Any) -> int:
    """The standard executors and Dask's can tell. For any other, `jobs` says it."""
    if client := _dask_client(executor):
        return sum(client.nthreads().values()) or 1
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _pickled(value: Any, what: str) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)  # type: ignore[no-any-return]
    except Exception as error:  # whatever it holds may refuse, in any way
        raise DpwatchError(
            f"{what} cannot be copied to a worker ({label(str(error))}); define it at the top of a module, "
            "or give a ThreadPoolExecutor as `executor`"
        ) from None
