"""One function over many items, on local processes or a Dask cluster."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from threadpoolctl import threadpool_limits

from streamest.cluster import connected
from streamest.errors import InputError
from streamest.threads import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Result]:
    """`[function(item) for item in items]`, in that order. The first item to fail raises its own error.

    Local workers are fresh processes: `function` must be importable, and a script that calls this needs the
    usual `if __name__ == "__main__":` guard.

    Args:
        scheduler: the address of a Dask scheduler, whose workers have streamest installed.
        workers: the number of local processes; by default one a core. With 1, all runs in this process.
        progress: called with the share done.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1; got {workers}")
    tasks = list(items)

    def collect(results: Iterable[Result]) -> list[Result]:
        done = []
        for result in results:
            done.append(result)
            if progress:
                progress(len(done) / len(tasks))
        return done

    if scheduler is not None:
        return _on_cluster(function, tasks, scheduler, collect)
    count = min(thread_count(workers), len(tasks))
    if sys.platform == "win32":
        count = min(count, 61)  # A process pool there refuses more.
    if count <= 1:
        return collect(map(function, tasks))
    # Forking would copy locks that other threads hold.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), initializer=_use_one_core)
    try:
        return collect(pool.map(function, tasks))
    except BrokenProcessPool:
        raise InputError(
            "a worker process ended without a result: it ran out of memory, or the calling script lacks "
            '`if __name__ == "__main__":`. With --threads 1 (workers=1) no process is started'
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _use_one_core() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the libraries that are not loaded yet.
    threadpool_limits(1)


def _on_cluster(
    function: Callable[[Item], Result],
    tasks: list[Item],
    address: str,
    collect: Callable[[Iterable[Result]], list[Result]],
) -> list[Result]:
    with connected(address) as client:
        # Dask would look inside an item that is a tuple, a list or a dataclass, and rebuild it.
        futures = client.map(_Task.run, [_Task(function, item) for item in tasks], pure=False)
        return collect(future.result() for future in futures)


class _Task:
    def __init__(self, function: Callable[[Item], object], item: Item) -> None:
        self._function, self._item = function, item

    def run(self) -> object:
        return self._function(self._item)
