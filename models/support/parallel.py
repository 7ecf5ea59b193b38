"""Independent pieces of work, spread over this machine's cores in double precision."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from .limits import core_quotas

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# Called with the work done and the work in all, in any one unit.
Progress = Callable[[int, int], None]


def cores() -> int:
    """The number of cores that this process may use, within a container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min([len(affinity(0)) if affinity else os.cpu_count() or 1, *core_quotas()])


_BLAS_LOCK = threading.Lock()
# One entry for each caller of `single_threaded_blas`. The first knows the limits to go back to.
_BLAS_USERS: list[Any] = []


@functools.lru_cache(1)
def _libraries(imported_modules: int) -> ThreadpoolController:
    """Finding them takes a millisecond, and only an import can bring another."""
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For many small matrices. Idle BLAS threads spin, and on busy cores wait for each other.

    That can cost ten times the work. The limit belongs to the process, so the last thread to leave
    is the one that lifts it.
    """
    with _BLAS_LOCK:
        _BLAS_USERS.append(None if _BLAS_USERS else _libraries(len(sys.modules)).limit(limits=1))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            if limits := _BLAS_USERS.pop():
                limits.restore_original_limits()


def in_parallel(
    work: Callable[[Piece], Result],
    pieces: Iterable[Piece],
    workers: int | None = None,
    stopping: threading.Event | None = None,
) -> list[Result]:
    """Map `work` over threads, which compiled code and NumPy's copies do not hold back.

    An error or an interrupt sets `stopping`, so that long pieces can give up early.
    """

    def in_float64(piece: Piece) -> Result:
        # JAX's precision is set for each thread apart.
        with jax.enable_x64(True):
            return work(piece)

    pieces = list(pieces)
    workers = min(workers or cores(), len(pieces))
    if workers <= 1:
        return [in_float64(piece) for piece in pieces]
    pool = ThreadPoolExecutor(workers)
    try:
        with single_threaded_blas():
            futures = [pool.submit(in_float64, piece) for piece in pieces]
            for future in as_completed(futures):
                future.result()
        return [future.result() for future in futures]
    finally:
        if stopping is not None:
            stopping.set()
        pool.shutdown(cancel_futures=True)
