"""Several aims in CVXPY, and criterion G: python benchmarks/aims.py [COUNT], for so many small problems of each kind.

The exit status is 1 if a target is missed.
"""

import sys
import time
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from harness import Report, peak_bytes, timed

import cvxbmal as bm

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.cvx import generated, several
from tests.solvers.aims.drawn import cheapest, largest_variance

N, K, SIZE = 10_000, 8, 200
X = np.random.default_rng(0).standard_normal((N, K))
COSTS, UNIT = np.random.default_rng(1).lognormal(sigma=0.5, size=N), np.eye(K)
MODELS = [X * (0.5 / np.cosh(X @ guess / 2))[:, None] for guess in np.random.default_rng(2).normal(0, 0.5, (8, K))]


def variances(w, count=K):
    M = bm.information(X, w)
    return cp.hstack([cp.matrix_frac(g, M) for g in UNIT[:count]])


def design(w):
    return [cp.sum(w) == SIZE, w >= 0, w <= 1]


def d_with_bounds(w):
    M = bm.information(X, w)
    return cp.Problem(cp.Maximize(cp.log_det(M)), [*design(w), variances(w, 3) <= 0.3 / SIZE])


def mixed(w):
    first, second, third = (bm.information(pool, w) for pool in MODELS[:3])
    bounds = [cp.lambda_min(second) >= 0.32 * SIZE, cp.tr_inv(third) <= 23 / SIZE]
    return cp.Problem(cp.Maximize(cp.log_det(first)), [*design(w), *bounds])


def worst_model(count, w):
    return cp.Problem(
        cp.Maximize(cp.min(cp.hstack([cp.log_det(bm.information(F, w) / SIZE) for F in MODELS[:count]]))), design(w)
    )


FORMS = {
    "The largest of 8 variances": lambda w: cp.Problem(cp.Minimize(cp.max(variances(w))), design(w)),
    "The least cost with 8 variances bounded": lambda w: cp.Problem(
        cp.Minimize(COSTS @ w), [w >= 0, w <= 1, variances(w) <= 1 / SIZE]
    ),
    "D, with 3 variances bounded": d_with_bounds,
    "D, with E and A bounded in 2 other models": mixed,
    "The worst D of 2 models": partial(worst_model, 2),
    "The worst D of 8 models": partial(worst_model, 8),
}


def solved(declare, **how):
    problem = declare(cp.Variable(N))
    with suppress(cp.SolverError):
        problem.solve(**how)
    return problem


def large_forms(report: Report) -> None:
    for name, declare in FORMS.items():
        ours, found = timed(partial(solved, declare, method="hybrid"), 7)
        theirs, wanted = timed(partial(solved, declare, solver=cp.CLARABEL, time_limit=20.0), 1)
        apart = abs(found.value / wanted.value - 1) if wanted.status == cp.OPTIMAL else 0.0
        agreement = f"values within {apart:.0e}" if wanted.status == cp.OPTIMAL else "Clarabel had not finished"
        agreement = "Clarabel then failed" if wanted.status is None else agreement
        measured = f"{ours:.3f} s against {theirs:.1f} s, {theirs / ours:.0f} times; {agreement}"
        is_met = theirs >= 30 * ours and found.status == cp.OPTIMAL and apart <= 1e-4
        target = ("optimal", found.status == cp.OPTIMAL) if wanted.status is None else ("30 times", is_met)
        report.row(f"{name}, N = 10,000, k = 8, beside Clarabel", measured, *target)


def large_g(report: Report) -> None:
    pool = np.random.default_rng(0).standard_normal((200_000, 6))
    d, g = (partial(bm.select, pool, 500, criterion) for criterion in "DG")
    (plain, _), (seconds, found), memory = timed(d, 21), timed(g, 7), peak_bytes(g) / peak_bytes(d)
    work = "G on 200,000 × 6, n = 500"
    report.row(f"{work}: certificate", f"{found.efficiency:.4f}", "0.98", found.efficiency >= 0.98)
    report.row(f"{work}: time", f"{seconds:.2f} s, {seconds / plain:.0f} times D's", "20 times", seconds <= 20 * plain)
    report.row(f"{work}: memory", f"{memory:.1f} times D's", "2 times", memory <= 2)


def small_forms(report: Report, count: int) -> None:
    for path, judge in (("real", "Clarabel"), ("enumerated", "enumeration")):
        verdicts = Counter(several.verdict(seed, path)[0] for seed in range(count))
        measured = ", ".join(f"{number} {name}" for name, number in verdicts.most_common())
        report.row(
            f"{count} small problems of varied scale, against {judge}", measured, "all right", len(verdicts) == 1
        )


def small_samples(report: Report, count: int) -> None:
    """Each judge raises an error if a certificate does not hold."""
    for name, judge in (("G", largest_variance), ("The cheapest precise sample", cheapest)):
        ratios = np.array([judge(seed) for seed in range(count)])
        measured = (
            f"every bound holds; {np.sum(ratios > 1 - 1e-6)} are the best, and the worst is {ratios.min():.3f} of it"
        )
        target = ("0.99", ratios.min() >= 0.99) if name == "G" else ()
        report.row(f"{name} on {count} small pools, against enumeration", measured, *target)


def boolean_problems(report: Report, count: int) -> None:
    seconds = []
    for seed in range(count):
        for problem, _ in (generated.drawn(seed, True).declared(), several.drawn(seed, True).declared(True, True)):
            start = time.perf_counter()
            with suppress(cp.SolverError):
                problem.solve(method="hybrid")
            seconds.append(time.perf_counter() - start)
    report.row(
        f"{len(seconds)} problems in 4 to 11 whole weights", f"{max(seconds):.2f} s at most", "1 s", max(seconds) < 1
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    report, count = Report(), int(sys.argv[1]) if sys.argv[1:] else 200
    small_forms(report, count)
    large_forms(report)
    large_g(report)
    small_samples(report, count)
    boolean_problems(report, count)
    report.exit()
