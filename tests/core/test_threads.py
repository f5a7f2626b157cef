import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxbmal as bm
from tests.reference import logistic_pool

POOL = logistic_pool(500_000, 8)


def limits():
    return [library["num_threads"] for library in threadpool_info()]


def test_a_limit_of_one_starts_no_threads_and_gives_the_same_rows():
    counts = set()
    with threadpool_limits(1):
        alone = bm.select(POOL, 100, progress=lambda *_: counts.add(threading.active_count()))
        assert set(limits()) == {1}
    assert counts == {threading.active_count()}
    assert bm.select(POOL, 100).indices.tolist() == alone.indices.tolist()


def test_limits_are_restored_after_overlapping_calls_and_interruptions():
    def interrupt(stage, _):
        if stage == "Scanning the pool":
            raise KeyboardInterrupt

    before, threads = limits(), threading.active_count()
    with ThreadPoolExecutor(3) as executor:
        assert len({found.value for found in executor.map(lambda _: bm.relax(POOL, 50), range(6))}) == 1
    with pytest.raises(KeyboardInterrupt) as caught:
        bm.relax(POOL, 50, progress=interrupt)
    assert caught.traceback  # its frames are still alive, so nothing here relies on garbage collection
    assert limits() == before
    assert threading.active_count() == threads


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
