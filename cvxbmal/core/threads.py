"""Thread use: BLAS is held to one thread, and its allowance goes to the scan."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

from cvxbmal.core.holds import SharedHold

Job = TypeVar("Job")
Result = TypeVar("Result")


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _numpys_blas() -> list[Any]:
    """Return the BLAS that comes with NumPy, or else the system's. Only its limit is the user's wish.

    Other packages bring their own, and that of SCS is built for one thread.
    """
    own = [each for each in _blas() if each.filepath.startswith(os.path.realpath(np.__path__[0]))]
    return own or [each for each in _blas() if "site-packages" not in each.filepath]


def _set_threads(libraries: list[Any], counts: list[int]) -> None:
    for library, count in zip(libraries, counts, strict=True):
        library.set_num_threads(count)
        # From version 3.8, threadpoolctl obeys only the thread that spoke first, until that thread lets go.
        getattr(library, "clear_controlling_thread", lambda: None)()


def _limit(per_thread: bool) -> Callable[[], None]:
    """Set to one thread the libraries whose limit is the calling thread's own, or else the process's."""
    libraries = [each for each in _blas() if (getattr(each, "threading_layer", "") == "openmp") == per_thread]
    counts = [library.num_threads for library in libraries]
    _set_threads(libraries, [1] * len(libraries))
    return partial(_set_threads, libraries, counts)


def _take_blas() -> Callable[[], None]:
    global _allowance
    _allowance = min([_cores(), *([library.num_threads for library in _numpys_blas()] or _limits_in_environment())])
    return _limit(per_thread=False)


_allowance = 1
_process_blas = SharedHold(_take_blas)


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads the caller's settings allow."""
    with _process_blas():
        release = _limit(per_thread=True)
        try:
            yield _allowance
        finally:
            release()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _limits_in_environment() -> list[int]:
    """For a BLAS that cannot be asked, such as Apple's Accelerate."""
    settings = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    return [max(1, int(setting)) for setting in settings if setting.isdecimal()]


def ordered_map(work: Callable[[Job], Result], jobs: Iterable[Job], least_each: int = 3) -> Iterator[Result]:
    """Yield `work(job)` for each job in order, computing only a few results ahead.

    A thread is started only for `least_each` jobs or more.
    """
    with single_threaded_blas() as allowance:
        workers = min(allowance, len(jobs) // least_each) if isinstance(jobs, Sized) else allowance
        if workers <= 1:
            yield from map(work, jobs)
            return
        executor = ThreadPoolExecutor(workers, thread_name_prefix="cvxbmal")
        pending: deque[Future[Result]] = deque()
        try:
            for job in jobs:
                pending.append(executor.submit(work, job))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            executor.shutdown(cancel_futures=True)
