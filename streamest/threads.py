"""Threads over kernels that release the GIL. Unlike numba's own, they survive a fork and concurrent calls."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from streamest.errors import InputError

Result = TypeVar("Result")


class _SerialAlgebra:
    """While any thread is inside, BLAS starts no threads of its own; then the caller's setting returns.

    They would take cores that `threads` does not grant, and slow down those that it does.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._lowered: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            for library in _blas("scipy.linalg" in sys.modules):
                if (count := library.num_threads or 1) > 1:
                    self._lowered.append((library, count))
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            while self._lowered and not self._inside:
                library, count = self._lowered.pop()
                library.set_num_threads(count)


serial_algebra = _SerialAlgebra()


@cache
def _blas(with_scipy: bool) -> list[Any]:
    """The libraries that are loaded. SciPy brings one of its own."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def thread_count(threads: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if threads < 1:
        raise InputError(f"threads must be at least 1; got {threads}")
    return threads


def run_together(jobs: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    """The jobs' results, in order. The caller works too, so nested calls cannot starve."""
    with serial_algebra:
        return _shared(jobs, threads)


def _shared(jobs: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    if threads == 1 or len(jobs) < 2:
        return [job() for job in jobs]
    results: dict[int, Result] = {}
    waiting = iter(range(len(jobs)))

    def work() -> None:
        for index in waiting:
            results[index] = jobs[index]()

    others = [_pool(os.getpid()).submit(copy_context().run, work) for _ in range(min(threads, len(jobs)) - 1)]
    work()
    for other in others:
        if not other.cancel():
            other.result()
    return [results[index] for index in range(len(jobs))]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(4, os.cpu_count() or 1), "streamest-bank")
