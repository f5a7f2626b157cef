"""Time quotas and budgets against their targets: python benchmarks/limits.py [DATA] (about a minute and a half).

DATA is the folder of the wine and NHANES tables; see docs/development.md.
"""

import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
from exact import quadratic
from harness import Report, logistic_pool, timed
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

import cvxbmal as bm


def quotas(kind: str, sizes: np.ndarray, n_groups: int) -> tuple[int, list]:
    """Return n and the quotas. Groups are by a predictor's size, which the optimum fills unevenly."""

    def groups(column: int, count: int) -> np.ndarray:
        return np.searchsorted(np.quantile(sizes[column], np.arange(1, count) / count), sizes[column])

    each = 1000 // n_groups
    if kind == "at least":
        return 1000, [bm.quota(groups(0, n_groups), at_least=900 // n_groups)]
    if kind == "at most":
        return 1000, [bm.quota(groups(0, n_groups), at_most=each + 1)]
    if kind == "exactly":
        return each * n_groups, [bm.quota(groups(0, n_groups), each, each)]
    return 1000, [bm.quota(groups(column, n_groups // 2), at_least=1800 // n_groups) for column in (0, 2)]


def generated(report: Report, k: int, n_groups: int, most: int | None, kind: str = "at least") -> None:
    """Costs rise with the size of another predictor."""
    pool = logistic_pool(10**6, k)
    sizes = np.abs(pool[:, 1:4] / pool[:, :1]).T
    cost = np.random.default_rng(1).lognormal(0, 1, len(pool)) * (1 + sizes[1])
    n, shares = quotas(kind, sizes, n_groups)
    for criterion in "DA":
        plain, free = timed(partial(bm.select, pool, n, criterion))
        limits = [*shares, bm.budget(cost, 0.4 * cost[free.indices].sum())]
        seconds, chosen = timed(partial(bm.select, pool, n, criterion, constraints=limits), 3)
        binding = np.count_nonzero(chosen.relaxation.shadow_prices > 1e-9)
        report.row(
            f"N = 1,000,000, k = {k}, {criterion}; {n_groups} quotas ({kind}) and a budget, {binding} binding",
            f"{seconds:.2f} s, {seconds / plain:.1f} times unconstrained, efficiency {chosen.efficiency:.6f}",
            *((f"{most} times, 0.999", seconds <= most * plain and chosen.efficiency >= 0.999) if most else ()),
        )


def overlapping(report: Report, size: int = 1500) -> None:
    """At most one row from each of about as many sets as there are rows."""
    rng, line = np.random.default_rng(0), np.polynomial.legendre.legvander(np.linspace(-1, 1, size), 7)
    points = rng.uniform(-1, 1, (size, 2))
    for name, X, n, sets in (
        ("windows of 10 on a line", line, 24, sliding_window_view(np.arange(size), 10)),
        ("windows of 30 on a line", line, 24, sliding_window_view(np.arange(size), 30)),
        ("sets of 8 neighbours in a plane", quadratic(points), 60, KDTree(points).query(points, 8)[1]),
        ("random sets of 3", rng.standard_normal((size, 8)), 100, rng.random((size, size)).argsort()[:, :3]),
    ):
        starts = np.arange(len(sets) + 1) * sets.shape[1]
        A = scipy.sparse.csr_array((np.ones(sets.size), sets.flatten(), starts), shape=(len(sets), size))
        seconds, chosen = timed(partial(bm.select, X, n, constraints=[scipy.optimize.LinearConstraint(A, ub=1)]), 3)
        ratio = seconds / timed(partial(by_clarabel, X, n, A), 3)[0]
        measured = f"{seconds:.2f} s, {ratio:.1f} times Clarabel's relaxation, efficiency {chosen.efficiency:.4f}"
        report.row(f"N = {size:,}, n = {n}, D; {len(sets):,} {name}", measured, "2 times", ratio <= 2)


def by_clarabel(X: np.ndarray, n: int, A: scipy.sparse.csr_array) -> None:
    u, k = cp.Variable(len(X), nonneg=True), X.shape[1]
    M = cp.reshape((X[:, :, None] * X[:, None]).reshape(len(X), -1).T @ u, (k, k), order="C")
    cp.Problem(cp.Maximize(cp.log_det(M)), [cp.sum(u) == n, A @ u <= 1, u <= 1]).solve("CLARABEL")


def real(report: Report, folder: Path) -> None:
    """The costs are generated: lognormal with σ = 1.5, and a budget of a third of a random sample's."""
    for name, group, others in (("winequality-white", "quality", []), ("nhanes-gout", "cycle", ["seqn", "gout"])):
        table = bm.read_table(folder / f"{name}.csv")
        cost = np.random.default_rng(0).lognormal(0, 1.5, len(table))
        limits = [bm.quota(table[group], at_least=5), bm.budget(cost, 200 * cost.mean() / 3)]
        study = bm.Study(table, exclude=[group, *others])
        for criterion in "DA":
            seconds, batch = timed(partial(study.select, 200, criterion, constraints=limits), 3)
            measured = f"{seconds:.2f} s, efficiency {batch.efficiency:.6f}"
            report.row(f"{name}, n = 200, {criterion}", measured, "0.99", batch.efficiency >= 0.99)


if __name__ == "__main__":
    report = Report()
    generated(report, 11, 5, most=10)
    for kind in ("at least", "at most", "exactly", "two groupings"):
        generated(report, 11, 400, 6, kind)
    generated(report, 50, 5, most=None)
    overlapping(report)
    if len(sys.argv) > 1:
        real(report, Path(sys.argv[1]))
    report.exit()
