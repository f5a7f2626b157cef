"""Time `method="hybrid"` beside the other solvers: python benchmarks/plugin.py (about two minutes)."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from harness import Report, logistic_pool, peak_bytes, timed

import cvxbmal as bm


def declared(pool: np.ndarray, diag: bool = False) -> float:
    """Build the problem and solve it."""
    w = cp.Variable(len(pool))
    M = pool.T @ cp.diag(w) @ pool if diag else bm.information(pool, w)
    problem = cp.Problem(cp.Maximize(cp.log_det(M)), bm.capped_simplex(w, 1000))
    problem.solve(method="hybrid")
    return problem.solver_stats.extra_stats["gap"]


def ellipsoids(report: Report) -> None:
    X = np.random.default_rng(0).standard_normal((10**6, 10)) + 3

    def volume(**how: str) -> float:
        A, b = cp.Variable((10, 10), PSD=True), cp.Variable((10, 1))
        return cp.Problem(cp.Maximize(cp.log_det(A)), [cp.norm(A @ X[:2000].T + b, axis=0) <= 1]).solve(**how)

    (ours, found), (theirs, wanted) = (
        timed(partial(volume, method="hybrid"), 21),
        timed(partial(volume, solver="CLARABEL"), 3),
    )
    measured = (
        f"{ours:.3f} s against {theirs:.1f} s, {theirs / ours:.0f} times; volumes within {abs(found - wanted):.0e}"
    )
    report.row("Ellipsoid around 2,000 × 10, beside Clarabel", measured, "100 times", theirs >= 100 * ours)
    plain, _ = timed(partial(bm.relax, np.column_stack([np.ones(len(X)), X]), 1), 7)
    seconds, _ = timed(partial(bm.ellipsoid, X, centre="fit"), 7)
    measured = f"{seconds:.2f} s, {seconds / plain:.1f} times `relax`"
    report.row("`bm.ellipsoid` around 1,000,000 × 10", measured, "3 times", seconds <= 3 * plain)


def scenarios(report: Report) -> None:
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(10**5), rng.standard_normal((10**5, 10))])
    pools = [bm.models.logistic(guess, X) for guess in rng.normal(1, 0.3, (50, 11))]
    for criterion in "DA":
        work = partial(bm.select, bm.Pool.scenarios(pools), 1000, criterion)
        one, many = timed(partial(bm.select, pools[0], 1000, criterion), 21)[0], timed(work, 3)[0]
        measured = f"{many:.1f} s, {many / one:.0f} times one; memory {peak_bytes(work) / X.nbytes:.0f} times the pool"
        report.row(f"50 scenarios, N = 100,000, k = 11, {criterion}", measured, "75 times", many <= 75 * one)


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
    ellipsoids(report)
    scenarios(report)
    report.exit()
