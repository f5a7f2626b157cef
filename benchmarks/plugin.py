"""Time `method="hybrid"` beside the other solvers: python benchmarks/plugin.py (about two minutes)."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from harness import Report, logistic_pool, timed

import cvxbmal as bm


def declared(pool: np.ndarray, diag: bool = False) -> float:
    """Build the problem and solve it."""
    w = cp.Variable(len(pool))
    M = pool.T @ cp.diag(w) @ pool if diag else bm.information(pool, w)
    problem = cp.Problem(cp.Maximize(cp.log_det(M)), bm.capped_simplex(w, 1000))
    problem.solve(method="hybrid")
    return problem.solver_stats.extra_stats["gap"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.ConvergenceWarning)
    report, pool = Report(), logistic_pool(10**4, 11)
    ours, gap = timed(partial(declared, pool), 21)
    report.row('N = 10,000, D, `method="hybrid"`', f"{ours:.4f} s, gap {gap:.0e}")
    for name, solver in (("Clarabel", "clarabel"), ("SCS", "scs"), ("Algorithm 3", "paper")):
        seconds, found = timed(partial(bm.relax, pool, 1000, solver=solver), 3)
        target = ("100 times", seconds >= 100 * ours) if solver == "clarabel" else ()
        measured = f"{seconds:.3f} s, gap {found.gap:.0e}, {seconds / ours:.0f} times as long"
        report.row(f"N = 10,000, D, {name}", measured, *target)

    pool = logistic_pool(10**6, 11)
    plain, _ = timed(partial(bm.relax, pool, 1000), 21)
    for name, diag in (("bm.information", False), ("cp.diag", True)):
        seconds, _ = timed(partial(declared, pool, diag), 21)
        target = () if diag else ("2 times", seconds <= 2 * plain)
        report.row(f"N = 1,000,000, D, `{name}`", f"{seconds:.3f} s, {seconds / plain:.1f} times `relax`", *target)
    report.exit()
