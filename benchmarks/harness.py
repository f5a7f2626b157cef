"""What the benchmarks share: the paper's pool, the unit of cost, and the report."""

import os
import platform
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

Result = TypeVar("Result")


def logistic_pool(n_rows: int, k: int, seed: int = 0) -> np.ndarray:
    """An intercept and k − 1 standard normals, weighted for a logistic model with all coefficients 1."""
    rows = np.random.default_rng(seed).standard_normal((n_rows, k))
    rows[:, 0] = 1
    rows *= (0.5 / np.cosh(rows.sum(axis=1) / 2))[:, None]
    return rows


def embeddings(n_rows: int = 20_000, k: int = 384) -> np.ndarray:
    """Rows of length 1 in 50 clusters, with column j scaled by 1/√j."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((n_rows, k)) + rng.standard_normal((50, k))[rng.integers(50, size=n_rows)]
    rows /= np.sqrt(np.arange(1, k + 1))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def one_pass(pool: np.ndarray) -> None:
    """The unit of cost: ‖x B‖² for every row, in chunks of 4,096, on one thread."""
    B = np.random.default_rng(0).standard_normal((pool.shape[1],) * 2)
    with threadpool_limits(1):
        for start in range(0, len(pool), 4096):
            product = pool[start : start + 4096] @ B
            np.einsum("ij,ij->i", product, product)


def timed(work: Callable[[], Result], repeats: int = 5) -> tuple[float, Result]:
    """Return the median seconds of several runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that `work` holds at once, NumPy's arrays included."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class Report:
    """A Markdown table of results against targets. The exit status is 1 if one is missed."""

    def __init__(self) -> None:
        self.missed = False
        print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, ", end="")
        print(f"NumPy {np.__version__}\n\n| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")

    def row(self, work: str, measured: str, target: str = "", met: bool | None = None) -> None:
        self.missed |= met is not None and not met
        verdict = "" if met is None else "yes" if met else "NO"
        print(f"| {work} | {measured} | {target} | {verdict} |", flush=True)

    def exit(self) -> None:
        sys.exit(int(self.missed))


def time_study(study, labels) -> None:
    """Print the seconds of `select` and of `fit`, for 2,000 labels with the pilot's, and this process's peak MiB."""
    import resource  # Unix only, and most benchmarks do without it

    pilot, start = study.pilot(600), time.perf_counter()
    batch = (study := study.label(pilot, labels[pilot.indices])).select(1400, "A", robust=True)
    middle = time.perf_counter()
    study.label(batch, labels[batch.indices]).fit()
    print(middle - start, time.perf_counter() - middle, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def report_study(report: Report, script: str, work: str, seconds: int) -> None:
    """Report the `time_study` that `script --large` runs, in a fresh process so that the peak is its own."""
    output = subprocess.run([sys.executable, script, "--large"], capture_output=True, check=True).stdout
    select, fit, peak = map(float, output.split())
    measured = f"`select` {select:.1f} s, `fit` {fit:.1f} s, peak {peak:.0f} MiB"
    report.row(work, measured, f"{seconds} s, 1 GiB", max(select, fit) <= seconds and peak <= 1024)
