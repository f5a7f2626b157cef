"""The `progress=` argument: a bar on a terminal, or a function of the caller's."""

import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from cvxbmal.core.arrays import positive_number
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor, Report, Trace
from cvxbmal.core.threads import single_threaded_blas

_QUIET_SECONDS = 0.4


@contextmanager
def running(
    time_limit: float | None = None, progress: bool | Report | None = False, trace: Trace | None = None
) -> Iterator[Monitor]:
    """Set up one long call: its clock, its progress report and its threads."""
    with reporting(progress) as report, single_threaded_blas():
        yield Monitor(seconds_of(time_limit), report, trace)


def seconds_of(time_limit: float | None) -> float | None:
    return (
        time_limit if time_limit is None or time_limit in (0, math.inf) else positive_number(time_limit, "time_limit")
    )


@contextmanager
def reporting(progress: bool | Report | None) -> Iterator[Report | None]:
    """Yield the function to report to. True shows a bar once work has lasted, if stderr is a terminal."""
    if callable(progress):
        yield progress
    elif progress not in (True, False, None):
        raise InputError(f"progress must be True, False or a function of (stage, done), not {progress!r}.")
    elif progress and sys.stderr.isatty():
        with _bar() as report:
            yield report
    else:
        yield None


@contextmanager
def _bar() -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    bar = Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    measured = bar.add_task("", total=1.0, visible=False)
    unmeasured = bar.add_task("Working", total=None)

    def report(stage: str, done: float | None) -> None:
        bar.update(measured, description=stage, completed=done, visible=done is not None)
        bar.update(unmeasured, description=stage, visible=done is None)

    timer = threading.Timer(_QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield report
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
