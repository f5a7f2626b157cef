"""The clock and the progress report of one call."""

import math
import time
from collections.abc import Callable

Report = Callable[[str, float | None], None]
"""Told the stage in hand, and the share of it that is done (None if that is unknown)."""


class Monitor:
    def __init__(self, time_limit: float | None = None, report: Report | None = None) -> None:
        self._deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self._report = report

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() >= self._deadline

    def report(self, stage: str, done: float | None = None) -> None:
        if self._report is not None:
            self._report(stage, done)
