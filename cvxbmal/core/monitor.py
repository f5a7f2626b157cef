"""The clock and the progress report of one call."""

import math
import time
from collections.abc import Callable

Report = Callable[[str, float | None], None]
"""Told the stage in hand, and the share of it that is done (None if that is unknown)."""
Trace = Callable[[str, int, int, float], None]
"""Told of each round of the solver: its method, its steps, how many rows were free, and the gap after it."""


class Monitor:
    def __init__(
        self, time_limit: float | None = None, report: Report | None = None, trace: Trace | None = None
    ) -> None:
        self.allow(time_limit)
        self._report, self._trace = report, trace

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left <= 0

    def allow(self, seconds: float | None) -> None:
        """Let the time run out after so many seconds from now, or never."""
        self._deadline = time.monotonic() + (math.inf if seconds is None else seconds)

    def report(self, stage: str, done: float | None = None) -> None:
        if self._report is not None:
            self._report(stage, done)

    def stepped(self, method: str, steps: int, free: int, gap: float) -> None:
        self.report(f"Optimising, gap {gap:.0e}")
        if self._trace is not None:
            self._trace(method, steps, free, gap)
