"""Time the cheapest chances, declared in CVXPY: python benchmarks/allocation.py [LARGEST_N] (a minute, and 5 GB)."""

import sys
from functools import partial

import cvxpy as cp
import numpy as np
from harness import Report, peak_bytes, timed

import cvxbmal  # noqa: F401


def chances(N: int, margins: int, quotas: int) -> dict[str, np.ndarray]:
    """A regression's terms, each as precise as from 2% of the rows at random, with lognormal costs (σ = 1).

    The groups have unequal sizes, and each must give at least an equal share of 1% of the rows.
    """
    rng = np.random.default_rng(0)
    V = rng.standard_normal((margins, N)) ** 2
    V *= rng.lognormal(0, 1, N) / N
    groups = (quotas * rng.random(N) ** 0.5).astype(int)
    return {
        "V": V,
        "most": V.sum(axis=1) * (1 / 0.02 - 1),
        "cost": rng.lognormal(0, 1, N),
        "G": 1.0 * (groups == np.arange(quotas)[:, None]),
        "least": np.full(quotas, 0.01 * N / quotas),
    }


def solved(data: dict[str, np.ndarray], **how: str) -> cp.Problem:
    """Build the problem and solve it."""
    p = cp.Variable(len(data["cost"]))
    margins = data["V"] @ (cp.inv_pos(p) - 1) <= data["most"]
    problem = cp.Problem(cp.Minimize(data["cost"] @ p), [margins, data["G"] @ p >= data["least"], p >= 1e-3, p <= 1])
    problem.solve(**how)
    return problem


def beside_clarabel(report: Report) -> None:
    data = chances(20_000, 3, 4)
    ours, found = timed(partial(solved, data, method="hybrid"), 21)
    theirs, wanted = timed(partial(solved, data, solver="CLARABEL"), 3)
    work, error = "N = 20,000, three margins, four quotas", abs(found.value / wanted.value - 1)
    report.row(f"{work}: value beside Clarabel's", f"{error:.0e}", "1e-4", error <= 1e-4)
    measured = f"{ours:.3f} s against {theirs:.1f} s, {theirs / ours:.0f} times"
    report.row(f"{work}: time", measured, "40 times", theirs >= 40 * ours)


def at_scale(report: Report, N: int, each_million: float | None = None) -> float:
    """Return the seconds for each million rows."""
    work = partial(solved, chances(N, 6, 5), method="hybrid")
    seconds, (status, gap) = timed(lambda: ((found := work()).status, found.solver_stats.extra_stats["gap"]), 3)
    most = 2.0 if each_million is None else 1.5 * each_million * N / 1e6
    target = "2 s" if each_million is None else "1.5 times as long for each row"
    measured = f"{seconds:.2f} s, gap {gap:.0e}, {peak_bytes(work) / 2**30:.2f} GiB"
    report.row(f"N = {N:,}, six margins, five quotas", measured, target, seconds <= most and status == cp.OPTIMAL)
    return seconds * 1e6 / N


if __name__ == "__main__":
    report, largest = Report(), float(sys.argv[1]) if sys.argv[1:] else 1e7
    beside_clarabel(report)
    each_million = at_scale(report, 10**6)
    for N in (3 * 10**6, 10**7):
        if largest >= N:
            at_scale(report, N, each_million)
    report.exit()
