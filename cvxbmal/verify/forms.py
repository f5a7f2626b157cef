"""Checks of `method="hybrid"` against Clarabel, on each form that it recognises, made from the pool's rows."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.verify.evidence import Evidence, Skip

# Forms are made from at most so many rows, of at most so many parameters.
_MOST_ROWS, _MOST_PARAMETERS = 24, 8
# Whole weights choose so many rows beyond the parameters, among so many more.
_SPARE_ROWS, _SPARE_CANDIDATES = 1, 3


class _Declarations:
    """Each method declares one form. The duals of its first constraint have a unique sum."""

    def __init__(self, X: Floats) -> None:
        import cvxpy  # it takes a second

        self.cp: Any = cvxpy
        self.X, (self.m, self.k) = X, X.shape
        self.w, self.t, self.I = cvxpy.Variable(self.m), cvxpy.Variable(), np.eye(self.k)
        self.M, self.prices = X.T @ cvxpy.diag(self.w) @ X, 1 + np.arange(self.m) % 3

    def _design(self, cost: Any, *more: Any) -> Any:
        limits = [self.cp.sum(self.w) == 1, self.w >= 0, self.w <= 3.5 / self.m]
        return self._minimising(cost, *limits, *more)

    def _minimising(self, cost: Any, *constraints: Any) -> Any:
        return self.cp.Problem(self.cp.Minimize(cost), constraints)

    def free_ellipsoid(self) -> Any:
        cp, points = self.cp, self.X + np.sin(np.outer(np.arange(self.m), np.arange(1, self.k + 1)))
        A, b = cp.Variable((self.k, self.k), PSD=True), cp.Variable((self.k, 1))
        return self._minimising(-cp.log_det(A), cp.max(cp.norm(A @ points.T + b, axis=0)) <= 1)

    def soft_ellipsoid(self) -> Any:
        cp, W, xi = self.cp, self.cp.Variable((self.k, self.k), PSD=True), self.cp.Variable(self.m, nonneg=True)
        sizes = cp.sum(cp.multiply(self.X @ W, self.X), axis=1)
        return self._minimising(-cp.log_det(W) + 3.5 / self.m * cp.sum(xi), sizes <= self.k + xi)

    def epigraph(self) -> Any:
        return self._design(self.t, -self.cp.log_det(self.M) <= self.t)

    def matrix_inequality(self) -> Any:
        return self._design(-self.t, self.M >> self.t * self.I)

    def schur_complement(self) -> Any:
        Y = self.cp.Variable((self.k, self.k), symmetric=True)
        return self._design(self.cp.trace(Y), self.cp.bmat([[self.M, self.I], [self.I, Y]]) >> 0)

    def tied_variable(self) -> Any:
        S = self.cp.Variable((self.k, self.k), PSD=True)
        return self._design(-self.cp.log_det(S), S == self.M)

    def laplacian(self) -> Any:
        edges = np.column_stack([self.X, -self.X.sum(axis=1)])
        return self._design(-self.cp.lambda_sum_smallest(edges.T @ self.cp.diag(self.w) @ edges, 2))

    def priced_rows(self) -> Any:
        return self._design(self.prices @ self.w - self.cp.log_det(self.M))

    def cheapest_design(self) -> Any:
        return self._minimising(self.prices @ self.w, self.cp.tr_inv(self.M) <= 1, self.w >= 0)

    def linear_objective(self) -> Any:
        return self._design(-self.cp.trace(self.M))

    def scenarios(self) -> Any:
        other = self.X * np.sqrt(self.prices)[:, None]
        return self._design(-self.cp.log_det(self.M) - 2 * self.cp.log_det(other.T @ self.cp.diag(self.w) @ other))

    def complex_rows(self) -> Any:
        Z = self.X + 1j * self.X[::-1] * self.prices[:, None] / 3
        return self._design(-self.cp.log_det(Z.conj().T @ self.cp.diag(self.w) @ Z + self.I / 10))

    def worst_of_several(self) -> Any:
        cp, other = self.cp, self.X * np.sqrt(self.prices)[:, None]
        aims = [
            cp.matrix_frac(self.X[0], self.M),
            cp.tr_inv(self.M) - 1,
            2 * self.k - cp.log_det(other.T @ cp.diag(self.w) @ other),
        ]
        return self._design(cp.max(cp.hstack(aims)))

    def several_bounded(self) -> Any:
        variances = self.cp.hstack([self.cp.matrix_frac(g, self.M) for g in self.I])
        return self._minimising(self.prices @ self.w, variances <= 1, self.cp.log_det(self.M) >= 0.1, self.w >= 0)

    def one_optimised_and_one_bounded(self) -> Any:
        """Even weights have M = I, so they meet the bound."""
        return self._design(self.cp.matrix_frac(self.I[0], self.M), self.cp.lambda_min(self.M) >= 0.95)

    def whole_weights(self) -> tuple[Any, float]:
        """No conic solver takes this one, so its value by enumeration comes with it."""
        n, cp = min(self.k + _SPARE_ROWS, self.m), self.cp
        X = self.X[: n + _SPARE_CANDIDATES]
        w, samples = cp.Variable(len(X), boolean=True), X[list(itertools.combinations(range(len(X)), n))]
        problem = self._minimising(-cp.log_det(X.T @ cp.diag(w) @ X + self.I), cp.sum(w) == n)
        return problem, -float(np.linalg.slogdet(samples.mT @ samples + self.I)[1].max())


FORMS = [name.replace("_", " ") for name in vars(_Declarations) if not name.startswith("_")]


@dataclass
class Solved:
    """A problem that holds the hybrid's answer, and what another method found."""

    problem: Any
    value: float
    dual: Any = None


def solved(form: str, e: Evidence) -> Solved:
    if form not in e.forms:
        declared = getattr(_Declarations(spanning_rows(e)), form.replace(" ", "_"))()
        found = Solved(*declared) if isinstance(declared, tuple) else by_conic(declared, "clarabel", e)
        found.problem.solve(method="hybrid")
        e.forms[form] = found
    return e.forms[form]


def spanning_rows(e: Evidence) -> Floats:
    """Return a few rows that span the pool, with mean information I."""
    e.require_plain_d()
    solution = e.hybrid
    if solution.rows.factors.shape[1] > 1 or solution.objective.size > _MOST_PARAMETERS:
        raise Skip(f"the forms are made from rows (N, k), with k up to {_MOST_PARAMETERS}")
    X, singular, _ = np.linalg.svd(
        e.whitening.whiten(solution.rows.factors[np.argsort(-solution.u)[:_MOST_ROWS]])[:, 0], False
    )
    if len(X) < 2 * X.shape[1] + 2 or singular[-1] < 1e-6 * singular[0]:
        raise Skip("too few rows differ to make the forms from")
    return X * math.sqrt(len(X))


def by_conic(problem: Any, solver: str, e: Evidence) -> Solved:
    from cvxbmal.cvx.conic import solve_tightly

    e.conic(lambda monitor: solve_tightly(problem, solver, 1e-6, monitor))
    return Solved(problem, problem.solution.opt_val, problem.constraints[0].dual_value)


def disagreement(found: Solved) -> float:
    """The worst error in the value, as reported and as the variables give it, and in the constraints and dual.

    A dual is right only to about the root of the value's error.
    """
    problem, size = found.problem, 1 + abs(found.value)
    errors = [abs(value - found.value) / size for value in (problem.value, problem.objective.value)]
    errors += [np.max(each.violation()) for each in problem.constraints]
    if found.dual is not None:
        errors.append(((np.sum(problem.constraints[0].dual_value) - np.sum(found.dual)) / size) ** 2)
    return float(max(errors))


def check_of(form: str) -> Callable[[Evidence], float]:
    return lambda e: disagreement(solved(form, e))
