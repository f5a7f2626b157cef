"""Thread use: BLAS is held to one thread, and its allowance goes to the scan."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Result = TypeVar("Result")


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Hold:
    """BLAS limits are global to the process, so overlapping calls share one hold on them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._allowance = 1
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Hold BLAS to one thread, and yield how many threads the caller's settings allow."""
        with self._lock:
            if self._holders == 0:
                limits = [library.num_threads for library in _blas().lib_controllers]
                self._allowance = min([_cores(), *(limits or _limits_in_environment())])
                self._limiter = _blas().limit(limits=1)
            self._holders += 1
        try:
            yield self._allowance
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limiter.restore_original_limits()


single_threaded_blas = _Hold()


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
