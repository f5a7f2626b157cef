"""A change to the whole process that lasts until the last of several overlapping calls ends."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class SharedHold:
    """Something that is global to the process, so that overlapping calls must share one hold on it.

    The first to enter calls `take`, which returns the function that the last to leave calls.
    """

    def __init__(self, take: Callable[[], Callable[[], None]]) -> None:
        self._take, self._lock, self._holders = take, threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._release = self._take()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._release()
