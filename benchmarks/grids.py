"""Designs from the default grids, against the continuous region's: python benchmarks/grids.py [part ...]."""

import contextlib
import io
import itertools
import json
import math
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats
from harness import Report, timed

import cvxbmal as bm
from cvxbmal.cli.main import main

SQUARE, UNIT = dict.fromkeys("ab", (-1, 1)), dict.fromkeys("abc", (0, 1))
CUBE, MIXTURE = dict.fromkeys("abc", (-1, 1)), "a + b + c == 1"
# Each region has its factors, its equality if it is a mixture, and expressions that must not be negative.
REGIONS = {
    "A line": ({"a": (20, 80)}, None, []),
    "A square": (SQUARE, None, []),
    "A cube": (CUBE, None, []),
    "A rectangle less a corner": ({"a": (20, 80), "b": (5, 30)}, None, ["100 - a - 2 * b"]),
    "A pentagon off the lattice": (SQUARE, None, ["0.93 - a - 0.71 * b", "1.13 + 1.3 * a + 0.6 * b", "0.77 + a - b"]),
    "A disc": (SQUARE, None, ["0.9 - a**2 - b**2"]),
    "Under a hyperbola": ({"a": (1, 10), "b": (1, 10)}, None, ["23 - a * b"]),
    "A thin slanting strip": (SQUARE, None, ["0.031 - a - 0.9 * b", "0.012 + a + 0.9 * b"]),
    "A cube cut twice": (CUBE, None, ["1.17 - a - 0.8 * b - 0.7 * c", "0.83 + a - 0.45 * c"]),
    "A small corner of a cube": (UNIT, None, ["0.137 - a - 1.3 * b - 0.7 * c"]),
    "A ball cut once": (CUBE, None, ["1 - a**2 - b**2 - c**2", "0.53 - a - b"]),
    "A mixture of three": (UNIT, MIXTURE, []),
    "A bounded mixture": ({"a": (0.1, 0.6), "b": (0.13, 0.7), "c": (0, 0.55)}, MIXTURE, ["0.7 * a + c - 0.4"]),
    "A bounded mixture of four": (
        {"a": (0.4, 0.6), "b": (0.1, 0.5), "c": (0.1, 0.5), "d": (0.03, 0.08)},
        "a + b + c + d == 1",
        [],
    ),
}


def quadratic(points: np.ndarray) -> np.ndarray:
    padded = [np.ones(len(points)), *points.T]
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(padded, 2)])


def command(*words: object) -> str:
    with contextlib.redirect_stdout(printed := io.StringIO()):
        assert main([str(word) for word in words]) == 0
    return printed.getvalue()


def published(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        command("grid", "a=-1:1", "b=-1:1", "-o", "grid.csv")

        def design(formula: str, criterion: str) -> np.ndarray:
            options = ("-n", 8, "--formula", formula, "--criterion", criterion, "--repeats", "any", "--json")
            rows = json.loads(command("select", "grid.csv", *options))["rows"]
            return quadratic(pd.read_csv("grid.csv").to_numpy()[np.array(rows) - 1])

        X = design("y ~ a * b + I(a**2) + I(b**2)", "D")
        found = 100 * np.linalg.det(X.T @ X) ** (1 / 6) / 8
        report.row(
            "A full quadratic in 8 runs, 100 det^(1/6) / 8", f"{found:.4f}", "45.612 of 45.6158", found >= 45.612
        )
        nodes, weights = np.polynomial.legendre.leggauss(3)
        F = np.delete(quadratic(np.array(list(itertools.product(nodes, nodes)))), 4, axis=1)
        X = np.delete(design("y ~ a + b + I(a**2) + I(b**2)", "I"), 4, axis=1)
        found = np.outer(weights, weights).ravel() / 4 @ np.vecdot(F @ np.linalg.inv(X.T @ X), F)
        report.row("No interaction, 8 runs, mean variance on the square", f"{found:.5f}", "0.46389", found <= 0.46389)


def region(name: str) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Return its grid, what must not be negative, and even points inside it: in coded units, less a last share."""
    factors, equality, limits = REGIONS[name]
    frame = bm.grid(factors, [*filter(None, [equality]), *(f"{limit} >= 0" for limit in limits)])
    points = frame.to_numpy()[:, : len(factors) - bool(equality)]
    centre = points.mean(axis=0)
    root = np.linalg.cholesky(3 * np.atleast_2d(np.cov(points.T))).T
    points = (points - centre) @ np.linalg.inv(root)
    low, high = np.array(list(factors.values()), float).T

    def slack(coded: np.ndarray) -> np.ndarray:
        x = centre + coded.reshape(-1, len(root)) @ root
        x = np.column_stack([x, 1 - x.sum(axis=1)]) if equality else x
        return np.column_stack(
            [x - low, high - x, *(eval(each, dict(zip(factors, x.T, strict=True))) for each in limits)]
        )

    even = scipy.stats.qmc.Sobol(len(root), seed=0).random_base2(18) * np.ptp(points, axis=0) + points.min(axis=0)
    return points, slack, even[np.all(slack(even) >= 0, axis=1)]


def log_value(points: np.ndarray, weights: np.ndarray, G: np.ndarray | None) -> float:
    X = quadratic(points)
    M = X.T * weights @ X + 1e-13 * np.eye(X.shape[1])
    return -np.linalg.slogdet(M)[1] / len(M) if G is None else math.log(abs(np.trace(G @ np.linalg.solve(M, G.T))))


def loss(points: np.ndarray, weights: np.ndarray, reweigh: bool, G: np.ndarray | None, slack: Callable) -> float:
    """Return what a design loses to the one that SLSQP reaches by moving its points, and its weights if `reweigh`."""

    def value(x: np.ndarray) -> float:
        shares = np.square(x[points.size :]) if reweigh else weights
        return log_value(x[: points.size].reshape(points.shape), shares / shares.sum(), G)

    start = np.append(points, np.sqrt(weights) if reweigh else [])
    inside = {"type": "ineq", "fun": lambda x: slack(x[: points.size]).ravel()}
    found = scipy.optimize.minimize(value, start, method="SLSQP", constraints=inside, tol=1e-8).x
    assert slack(found[: points.size]).min() > -1e-5
    return 1 - math.exp(min(0.0, value(found) - value(start)))


def regions(report: Report) -> None:
    for name in REGIONS:
        points, slack, even = region(name)
        X, losses = quadratic(points), {}
        k = X.shape[1]
        aims = {"D": None, "A": np.eye(k), "I": np.linalg.qr(X, mode="r")}
        for criterion, G in aims.items():
            weights = bm.relax(X, 1, criterion).weights
            support = np.argsort(-weights)[: min(np.count_nonzero(weights > 1e-5), 60)]
            samples = [points[bm.select(X, n, criterion, repeats=n).indices] for n in (k, k + 2, 2 * k)]
            designs = [
                (points[support], weights[support], True),
                *((each, np.ones(len(each)), False) for each in samples),
            ]
            losses[criterion] = max(loss(*design, G, slack) for design in designs)
        over_region = max(loss(*design, np.linalg.qr(quadratic(even), mode="r"), slack) for design in designs)
        measured = f"{len(points):,} points; loses " + ", ".join(f"{c} {each:.3%}" for c, each in losses.items())
        measured += f"; I judged over the region, not the rows, {over_region:.2%}"
        report.row(name, measured, "0.2%", max(losses.values()) <= 0.002)


def refusals(report: Report) -> None:
    def refused(count: int, where: str | None, levels: int | None) -> None:
        with contextlib.suppress(ValueError):
            bm.grid({f"x{j}": (0, 1) for j in range(count)}, where, levels)
            raise AssertionError

    for name, *arguments in (
        ("20 factors", 20, None, None),
        ("a mixture of 30 at 21 levels", 30, " + ".join(f"x{j}" for j in range(30)) + " == 1", 21),
        ("a curved condition that leaves nothing", 3, "x0 * x1 * x2 < 0", None),
    ):
        seconds = timed(partial(refused, *arguments), 1)[0]
        report.row(f"Refusing {name}", f"{seconds:.2f} s", "2 s", seconds <= 2)


if __name__ == "__main__":
    report = Report()
    for part in (published, regions, refusals):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part(report)
    report.exit()
