"""Spreads independent jobs over an executor. A job gives the same answer anywhere, so any may run here instead."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import functools
import math
import os
import pickle
import signal
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from robustdc._values import whole
from robustdc.errors import InputError, OperatingError
from robustdc.parallel.threads import ONE_THREAD

MAX_WORKERS = 256
_WORTH_SENDING = 0.01  # seconds of work that pay for a round trip
_MAX_CHUNKS = 64
_RESTARTS = 3
_PATIENCE = 30.0  # seconds without any Dask worker
#: Workers are overdue once none has answered for these seconds, and for this many times what a chunk should take.
_OVERDUE, _SLOWER = 30.0, 5.0


class _HungError(Exception):
    """A worker has not finished what this process, starting much later, has."""


@dataclass(frozen=True, eq=False)
class Failed:
    """An `OperatingError` as plain data."""

    kind: type[OperatingError]
    message: str

    def error(self) -> OperatingError:
        """Return it as an exception again."""
        return Exception.__new__(self.kind, self.message)


@dataclass(frozen=True, eq=False)
class Done:
    """What one job returned, or `Failed`, and the work that it took."""

    value: Any
    simulations: int
    seconds: float


def run_job(compiled: Any, task: Callable[..., Any], job: tuple[Any, ...]) -> Done:
    """Run one job on a compiled problem, leaving its count of simulations for the caller to raise."""
    began, before = time.perf_counter(), compiled.loop.simulations
    try:
        value = task(compiled, *job)
    except OperatingError as error:
        value = Failed(type(error), str(error))
    made, compiled.loop.simulations = compiled.loop.simulations - before, before
    return Done(value, made, time.perf_counter() - began)


class Pool:
    """Runs jobs in this process, on local worker processes, or on the caller's executor or Dask client."""

    def __init__(self, workers: int = 1, executor: Any = None) -> None:
        self._workers = whole(workers, "workers", most=MAX_WORKERS)
        if executor is not None and workers > 1:
            raise InputError("Give a number of workers or an executor, not both.")
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = self._client.get_executor(pure=False) if self._client else executor
        if self._executor is not None and not callable(getattr(self._executor, "submit", None)):
            raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
        self._restarts = 0
        self._seconds: dict[Any, float] = {}
        self._parcels: dict[Any, bytes] = {}
        #: What went wrong with the workers, for the result.
        self.notes: list[str] = []

    def close(self) -> None:
        """Stop the worker processes that this pool started."""
        if self._workers > 1 and self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
            self._executor = None

    def run(
        self, compiled: Any, task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Done]]:
        """Yield each job's index and outcome, in the order in which they finish."""
        if not jobs:
            return
        kind = task, *(item for item in jobs[0] if isinstance(item, str | bool))
        pending, spent = dict(enumerate(jobs)), 0.0
        worth = min(self._seconds.get(kind, math.inf) * len(jobs) / _WORTH_SENDING, len(jobs), _MAX_CHUNKS)
        while pending and worth >= 2 and (self._executor is not None or self._workers > 1):
            for index, done in self._remote(compiled, task, dict(pending), int(worth), self._seconds.get(kind, 0.0)):
                del pending[index]
                spent += done.seconds
                yield index, done
        for index, job in pending.items():
            done = run_job(compiled, task, job)
            spent += done.seconds
            yield index, done
        self._seconds[kind] = spent / len(jobs)

    def _remote(
        self, compiled: Any, task: Callable[..., Any], jobs: dict[int, tuple[Any, ...]], count: int, seconds: float
    ) -> Iterator[tuple[int, Done]]:
        """Yield what the executor finishes; if it breaks or hangs, replace it or give it up, and leave the rest.

        `seconds` is what a job has taken before, if that is known. No time tells a hung worker from a slow job. So
        the oldest overdue chunk is run here as well, and its worker has hung if it has still not answered by then.
        """
        if compiled.problem not in self._parcels:
            self._parcels = {compiled.problem: _pack((type(compiled), compiled.problem))}
        if self._executor is None:
            self._executor = _local_processes(self._workers)
        indices = list(jobs)
        sent: dict[futures.Future[list[Done]], list[int]] = {}
        try:
            for chunk in filter(None, (indices[first::count] for first in range(count))):
                work = _pack((task, [jobs[index] for index in chunk]), by_value=False)
                sent[self._executor.submit(_run_chunk, self._parcels[compiled.problem], work)] = chunk
            staffed = answered = time.monotonic()
            longest = seconds * math.ceil(len(jobs) / count)
            while sent:
                finished = futures.wait(sent, 1.0, futures.FIRST_COMPLETED).done
                for future in finished:
                    longest = max(longest, sum(done.seconds for done in future.result()))
                    yield from zip(sent.pop(future), future.result(), strict=True)
                if finished or _TURN.locked():  # a thread of this process can be neither doubled nor stopped
                    answered = time.monotonic()
                elif time.monotonic() - answered > max(_OVERDUE, _SLOWER * longest):
                    oldest = next(iter(sent))
                    here = [(index, run_job(compiled, task, jobs[index])) for index in sent[oldest]]
                    if not oldest.done():
                        yield from here
                        raise _HungError(f"a worker gave no answer for {time.monotonic() - answered:.0f} s")
                if finished or self._client is None or self._client.nthreads():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > _PATIENCE:
                    raise TimeoutError(f"the cluster has had no worker for {_PATIENCE:g} s")
        except InputError:  # the model's own error: raise it from here, where its traceback shows the user's lines
            for index in indices:
                run_job(compiled, task, jobs[index])
            self._give_up("the model raised an error there that it does not raise here")
        except Exception as error:  # a job's own fault shows again when it runs in this process
            self._recover(error)
        finally:
            for future in sent:
                future.cancel()

    def _recover(self, error: Exception) -> None:
        self.close()
        self._restarts += 1
        if isinstance(error, _HungError) and self._restarts <= _RESTARTS:
            replaced = ", and the workers were replaced" * (self._workers > 1)
            self.notes.append(f"Jobs were done again because {error}{replaced}.")
        elif not (self._workers > 1 and isinstance(error, futures.BrokenExecutor) and self._restarts <= _RESTARTS):
            kind = "" if isinstance(error, _HungError) else f"{type(error).__name__}: "
            self._give_up(kind + str(error).strip().partition("\n")[0])

    def _give_up(self, reason: str) -> None:
        self.close()
        self._workers, self._executor = 1, None
        self.notes.append(f"The workers failed ({reason}), so the rest of the work ran in one process.")


def connect(address: str) -> Any:
    """Return a Dask client for the scheduler at `address`. Close it after use."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask. Install the extra: pip install ".[dask]".') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`.") from None


def _local_processes(count: int) -> Any:
    # Unlike the standard pool, loky's neither forks nor reruns the user's script, which so needs no __main__ guard.
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(count, initializer=_become_worker, initargs=(os.getpid(),), env=ONE_THREAD)


def _become_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    os.dup2(2, 1)  # a model that prints must not spoil JSON on standard output

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=leave_with_parent, daemon=True).start()


def _pack(content: Any, *, by_value: bool = True) -> bytes:
    """Pickle for the workers. With `by_value`, the user's own modules travel too, since a worker may not have them."""
    import cloudpickle

    installed = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    installed.append(Path(__file__).parents[1])
    with contextlib.ExitStack() as registered:
        for name, module in list(sys.modules.items()) if by_value else ():
            file = getattr(module, "__dict__", {}).get("__file__")
            own = isinstance(file, str) and file.endswith(".py") and module.__name__ == name
            own = own and "site-packages" not in str(file) and not any(map(Path(str(file)).is_relative_to, installed))
            if own and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(content))
        except Exception as error:
            raise InputError(f"The problem cannot be sent to workers: {error}. Run it with one worker.") from error


#: CasADi's symbols and Python's warning filters belong to the whole process, so threads take turns.
_TURN = threading.Lock()


@functools.lru_cache(maxsize=2)
def _compiled(parcel: bytes) -> tuple[Any, ThreadpoolController]:
    import scipy.linalg  # noqa: F401 - so that the controller knows its threads

    build, problem = pickle.loads(parcel)
    return build(problem), ThreadpoolController()


def _run_chunk(parcel: bytes, work: bytes) -> list[Done]:
    with _TURN:
        compiled, libraries = _compiled(parcel)
        task, jobs = pickle.loads(work)
        with libraries.limit(limits=1):  # as in the calling process, so that the rounding is the same
            return [run_job(compiled, task, job) for job in jobs]
