"""The threads that madbno runs: a pool of its own, and BLAS within its calls.

Numba's `parallel=True` is unsafe inside a host program: its OpenMP layer kills a forked
child, and its workqueue layer aborts when two threads call it. So kernels release the GIL
and run on plain threads.
"""

import contextlib
import functools
import numbers
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which the controller must find)

from madbno._arrays import Array

# The most threads that each add to a result of their own.
_SHARES = 8

_requested: int | None = None
_this_thread = threading.local()


def set_num_threads(n: int | None) -> None:
    """Bound the threads that madbno runs, BLAS within its calls included.

    `None` restores the default: `OMP_NUM_THREADS` if that is set, or else the number of
    cores that this process may use.
    """
    global _requested
    if n is not None:
        if isinstance(n, bool) or not isinstance(n, numbers.Integral):
            raise TypeError(f"the number of threads must be an integer or None, not {n!r}")
        if n < 1:
            raise ValueError(f"the number of threads must be at least 1, not {n}")
    _requested = None if n is None else int(n)


def get_num_threads() -> int:
    """The number of threads that madbno may run."""
    if _requested is not None:
        return _requested
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_threads() -> int:
    """The threads that a call may use: one, if it is itself a chunk that runs beside others."""
    return 1 if getattr(_this_thread, "in_team", False) else get_num_threads()


class _Shared:
    """What concurrent calls share. A forked child starts with a new one."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool: ThreadPoolExecutor | None = None
        self.pool_size = 0
        self.blas_limits: list[int] = []
        self.host_blas: list[int] = []


_shared = _Shared()


def _after_fork() -> None:
    global _shared
    inherited = _shared
    _shared = _Shared()
    if inherited.blas_limits:
        _set_blas(inherited.host_blas)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _blas_libraries() -> list[Any]:
    # Importing threadpoolctl sets this variable, which is the host's to decide.
    hosts = "KMP_DUPLICATE_LIB_OK" in os.environ
    from threadpoolctl import ThreadpoolController

    if not hosts:
        os.environ.pop("KMP_DUPLICATE_LIB_OK", None)
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_blas(counts: list[int]) -> None:
    for library, count in zip(_blas_libraries(), counts, strict=True):
        if library.num_threads != count:
            library.set_num_threads(count)


@contextlib.contextmanager
def blas_threads(limit: int | None = None) -> Iterator[None]:
    """Hold BLAS to `limit` threads (default: madbno's), and never above the host's setting.

    The setting belongs to the whole process, so overlapping calls get the lowest of their
    limits, and the last to leave restores the host's.
    """
    shared = _shared
    limit = limit or get_num_threads()

    def settle() -> None:
        _set_blas([min([count, *shared.blas_limits]) for count in shared.host_blas])

    with shared.lock:
        if not shared.blas_limits:
            shared.host_blas = [library.num_threads for library in _blas_libraries()]
        shared.blas_limits.append(limit)
        settle()
    try:
        yield
    except SystemError as error:
        # Numba calls Python to return an array, and Ctrl-C within that call comes out as this.
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
    finally:
        with shared.lock:
            shared.blas_limits.remove(limit)
            settle()


def run_chunks(work: Callable[[int, int], object], total: int, chunk: int) -> None:
    """Call `work(start, stop)` on consecutive chunks of `range(total)`, on all threads.

    The chunks do not depend on the number of threads, so neither do the results. The caller
    works too, and returns to Python between chunks, which lets Ctrl-C through.
    """
    starts = iter(range(0, total, chunk))
    helpers = min(free_threads(), -(-total // chunk)) - 1 if total > chunk else 0
    if not helpers:
        for start in starts:
            work(start, min(start + chunk, total))
        return
    failed = threading.Event()

    def drain() -> None:
        _this_thread.in_team = True
        try:
            for start in starts:
                if failed.is_set():
                    return
                work(start, min(start + chunk, total))
        except BaseException:
            failed.set()
            raise
        finally:
            _this_thread.in_team = False

    futures = []
    with contextlib.suppress(RuntimeError):  # At interpreter exit no thread can start.
        for _ in range(helpers):
            futures.append(_pool(helpers).submit(drain))
    try:
        drain()
    finally:
        for future in futures:
            if not future.cancel():
                future.result()


def sum_of_shares(
    work: Callable[[Array, int, int], object], like: Array, total: int, least: int
) -> Array:
    """The sum of what `work(result, start, stop)` adds to results that are `like` an array.

    Each thread has a result of its own, and at least so many of the `total`.
    """
    step = max(-(-total // min(free_threads(), _SHARES)), least)
    shares = np.zeros((-(-total // step), *like.shape), like.dtype)
    run_chunks(lambda lo, hi: work(shares[lo // step], lo, hi), total, step)
    return shares.sum(axis=0) if len(shares) > 1 else shares[0]


def _pool(size: int) -> ThreadPoolExecutor:
    shared = _shared
    with shared.lock:
        if shared.pool is None or shared.pool_size < size:
            shared.pool = ThreadPoolExecutor(size, thread_name_prefix="madbno")
            shared.pool_size = size
        return shared.pool
