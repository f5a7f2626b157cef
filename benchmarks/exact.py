"""Textbook designs, grids and proofs: python benchmarks/exact.py [designs] [grids] [proofs] [scip].

SCIP needs: pip install pyscipopt. The grids are timed beside AlgDesign if `Rscript` is on the path, with that package.
"""

import itertools
import shutil
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from harness import Report, timed

import cvxbmal as bm


def grid(*levels: int) -> np.ndarray:
    return np.array(list(itertools.product(*map(range, levels))))


def main_effects(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), *(c == level for c in points.T for level in range(1, c.max() + 1))])


def quadratic(points: np.ndarray, pairs: Callable = itertools.combinations_with_replacement) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points, *(a * b for a, b in pairs(points.T, 2))])


def log_det(rows: np.ndarray) -> float:
    return np.linalg.slogdet(rows.T @ rows)[1]


def designs(report: Report) -> None:
    def case(name: str, X: np.ndarray, n: int, is_best: Callable, blocks: np.ndarray | None = None) -> None:
        size = 0 if blocks is None else n // (blocks.max() + 1)
        limits = [bm.quota(blocks, size, size)] if size else []
        runs = [timed(partial(bm.select, X, n, constraints=limits, seed=seed), 1) for seed in range(10)]
        met, seconds = sum(bool(is_best(found)) for _, found in runs), statistics.median(t for t, _ in runs)
        report.row(name, f"best for {met} seeds of 10, {seconds:.2f} s", "9", met >= 9)

    def balanced(v: int, b: int, found: bm.Selection) -> bool:
        incidence = np.bincount(found.indices, minlength=v * b).reshape(v, b)
        return set((incidence @ incidence.T)[np.triu_indices(v, 1)]) == {1}

    def perfect(found: bm.Selection) -> bool:
        return found.efficiency > 1 - 1e-5

    cube = quadratic(grid(3, 3, 3) - 1.0)
    case("Quadratic on 3³, n = 14", cube, 14, lambda found: log_det(cube[found.indices]) > np.log(131_071_999))
    for v, b, size in ((9, 12, 3), (13, 13, 4)):
        case(
            f"{v} treatments in {b} blocks of {size}",
            main_effects(grid(v, b)),
            b * size,
            partial(balanced, v, b),
            grid(v, b)[:, 1],
        )
    points = grid(*[2] * 5, 4)
    X = np.hstack([quadratic(2.0 * points[:, :5] - 1, itertools.combinations), main_effects(points[:, 5:])[:, 1:]])
    case("2⁵ with interactions, in 4 blocks of 8", X, 32, perfect, points[:, 5])
    case("Four five-level factors, n = 25", main_effects(grid(5, 5, 5, 5)), 25, perfect)
    case("Three seven-level factors, n = 49", main_effects(grid(7, 7, 7)), 49, perfect)
    runs = [timed(partial(bm.select, main_effects(grid(*[2] * 15)), 16, seed=seed), 1) for seed in range(5)]
    found, seconds = sorted(each.efficiency for _, each in runs), statistics.median(t for t, _ in runs)
    report.row(
        "Fifteen two-level factors, n = 16",
        f"{found[0]:.3f} to {found[-1]:.3f} over 5 seeds, {seconds:.1f} s",
        "0.95",
        found[0] >= 0.95,
    )


def has_algdesign() -> bool:
    command = ["Rscript", "-e", "library(AlgDesign)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True, check=False).returncode == 0


def by_algdesign(factors: int, n: int, runs: int) -> np.ndarray:
    """Return the mean seconds and log determinant of `optFederov` at its defaults, without R's start-up."""
    script = f"""
        library(AlgDesign)
        points <- gen.factorial(3, {factors})
        X <- model.matrix(expand.formula(~quad(.), colnames(points)), points)
        search <- function(seed) {{ set.seed(seed); optFederov(~quad(.), points, nTrials = {n})$rows }}
        invisible(search(0))
        seconds <- system.time(found <- lapply(1:{runs}, search))[["elapsed"]]
        cat(seconds / {runs}, mean(sapply(found, function(rows) determinant(crossprod(X[rows, ]))$modulus)))
    """
    done = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), dtype=float)


def grids(report: Report) -> None:
    for factors, n, count in ((5, 25, 40), (6, 34, 20), (7, 42, 5)):
        X = quadratic(grid(*[3] * factors) - 1.0)
        bm.select(X, n)
        runs = [timed(partial(bm.select, X, n, seed=seed), 1) for seed in range(count)]
        seconds, size = np.mean([(t, log_det(X[each.indices])) for t, each in runs], axis=0)
        name, measured = f"Quadratic on 3^{factors}, n = {n}", f"{seconds:.3f} s, mean log det {size:.3f}"
        if not has_algdesign():
            report.row(name, measured)
            continue
        theirs, their_size = by_algdesign(factors, n, count)
        measured += f"; {seconds / theirs:.2f} times as long as AlgDesign, which has {their_size:.3f}"
        report.row(name, measured, "as fast, no smaller", seconds <= theirs and size >= their_size)


def family(n_rows: int, correlated: bool, seed: int) -> tuple[np.ndarray, int, np.ndarray]:
    """The test problems of Hendrych, Besançon and Pokutta: a pool, n, and each row's cap."""
    rng, k = np.random.default_rng([n_rows, seed]), n_rows // 10
    n, B = 3 * k // 2, rng.random((k, k))
    X = rng.standard_normal(k) + rng.standard_normal((n_rows, k)) @ B if correlated else rng.random((n_rows, k))
    return X, n, rng.integers(1, n // 3 + 1, n_rows)


def proofs(report: Report) -> None:
    warnings.simplefilter("ignore", bm.ConvergenceWarning)
    for n_rows, criterion in itertools.product((100, 120), "DA"):
        problems = [family(n_rows, correlated, seed) for correlated in (False, True) for seed in range(5)]
        runs = [
            timed(partial(bm.select, X, n, criterion, repeats=caps, exact=True, time_limit=30), 1)
            for X, n, caps in problems
        ]
        seconds, found = [t for t, _ in runs], np.array([each.efficiency for _, each in runs])
        proved, median = np.count_nonzero(found > 1 - 2e-6), statistics.median(seconds)
        measured = (
            f"{proved} of 10 proved; median {median:.1f} s, longest {max(seconds):.1f} s; least {found.min():.3f}"
        )
        target = ("all, median 3 s", proved == 10 and median < 3) if n_rows == 100 else ("all in 30 s", proved == 10)
        report.row(f"N = {n_rows}, {criterion}", measured, *(() if (n_rows, criterion) == (120, "A") else target))


def scip(report: Report) -> None:
    import cvxpy as cp

    X, n, caps = family(60, False, 0)
    seconds, ours = timed(partial(bm.select, X, n, "A", repeats=caps, exact=True))
    u, Y, t = cp.Variable(len(X), integer=True), cp.Variable(X.shape), cp.Variable(len(X))
    cones = cp.SOC(u + t, cp.hstack([2 * Y, (u - t)[:, None]]), axis=1)
    model = cp.Problem(
        cp.Minimize(cp.sum(t)), [cones, np.eye(X.shape[1]) == X.T @ Y, u >= 0, u <= caps, cp.sum(u) == n]
    )
    theirs, _ = timed(partial(model.solve, "SCIP", scip_params={"limits/time": 90}), 1)
    value = np.trace(np.linalg.inv(X.T * np.round(u.value) @ X))
    measured = f"{seconds:.3f} s against {theirs:.0f} s; value {ours.value / (value * n / X.shape[1]):.4f} of SCIP's"
    report.row("N = 60, A, beside SCIP", measured, "100 times faster", theirs >= 100 * seconds)


if __name__ == "__main__":
    report = Report()
    for part in (designs, grids, proofs, scip):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part(report)
    report.exit()
