import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxbmal as bm
from cvxbmal.core import threads
from tests.reference import logistic_pool

POOL = logistic_pool(500_000, 8)


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    """Whatever the machine and its environment allow, each test starts with two threads."""
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with threadpool_limits(2):
        yield


def limits():
    return [library["num_threads"] for library in threadpool_info()]


def select_and_count_workers():
    workers = set()

    def report(*_):
        workers.update(each.name for each in threading.enumerate() if each.name.startswith("cvxbmal"))

    return bm.select(POOL, 100, progress=report).indices.tolist(), len(workers)


def test_a_scan_takes_the_threads_that_blas_is_allowed_and_gives_the_same_rows(monkeypatch):
    rows, workers = select_and_count_workers()
    assert workers == 2
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with threadpool_limits(1):
        assert select_and_count_workers() == (rows, 0)
        assert set(limits()) == {1}


def test_the_serial_blas_that_cvxpy_brings_takes_no_threads_away():
    """The libraries are listed once in a process, so CVXPY must be imported first in a new one."""
    script = """
import cvxpy, threadpoolctl
from cvxbmal.core import threads
threads._cores = lambda: 2
with threadpoolctl.threadpool_limits(2), threads.single_threaded_blas() as allowance:
    print(allowance, {library.num_threads for library in threads._blas()} <= {1})
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["2", "True"]


def test_limits_are_restored_after_overlapping_calls_and_interruptions():
    def interrupt(stage, _):
        if stage == "Scanning the pool":
            raise KeyboardInterrupt

    before, running = limits(), threading.active_count()
    with ThreadPoolExecutor(3) as executor:
        assert len({found.value for found in executor.map(lambda _: bm.relax(POOL, 50), range(6))}) == 1
    with pytest.raises(KeyboardInterrupt) as caught:
        bm.relax(POOL, 50, progress=interrupt)
    assert caught.traceback  # its frames are still alive, so nothing here relies on garbage collection
    assert limits() == before
    assert threading.active_count() == running


def test_limits_are_restored_when_the_first_caller_leaves_first():
    before, (first_in, second_in, first_out) = limits(), (threading.Event() for _ in range(3))

    def call(signal, wait_for):
        return bm.select(POOL[:20_000], 50, progress=lambda *_: (signal.set(), wait_for.wait(60)))

    with ThreadPoolExecutor(2) as executor:
        first = executor.submit(call, first_in, second_in)
        first_in.wait(60)
        second = executor.submit(call, second_in, first_out)
        first.result(), first_out.set(), second.result()
        assert limits() == before
