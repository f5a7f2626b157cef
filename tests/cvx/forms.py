"""Problems as people write them, and how to tell that an answer is right."""

import warnings

import cvxpy as cp
import numpy as np
import pytest


def conic(problem):
    """Return Clarabel's value, or SCS's where it fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        except cp.SolverError:
            problem.solve(solver=cp.SCS, eps=1e-8)
    return problem.solution.opt_val if np.isfinite(problem.value) else problem.value


def assert_solved(problem, reference=None):
    """The value is a conic solver's, the variables reach it, and the duals prove it."""
    expected = conic(reference or problem)
    shapes = [np.squeeze(dual.value).shape for each in problem.constraints for dual in each.dual_variables]
    value = problem.solve(method="hybrid")
    assert value == pytest.approx(expected, rel=1e-5, abs=1e-5)
    if np.isinf(value):
        return
    assert problem.status == cp.OPTIMAL
    assert (reference or problem).objective.value == pytest.approx(value, rel=1e-7, abs=1e-7)
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    assert sign * (problem.solver_stats.extra_stats["bound"] - expected) < 3e-7 * (1 + abs(value))
    plain = [each.expr >= 0 if isinstance(each, cp.NonNeg) else each for each in problem.constraints]
    assert all(np.max(each.violation()) < 1e-7 for each in plain)
    assert all(np.shape(each.value) == each.shape for each in problem.variables())
    if reference is None:
        assert shapes == [np.squeeze(dual.value).shape for each in problem.constraints for dual in each.dual_variables]
        assert least_lagrangian(problem, sign) > sign * value - 1e-3 * (1 + abs(value))


def least_lagrangian(problem, sign):
    """Minimise near the answer. Only right duals, however many there are, keep this at the optimal value."""
    total = sign * problem.objective.expr
    for each in problem.constraints:
        dual = each.dual_value
        if isinstance(each, cp.SOC):
            total -= dual[0] @ each.args[0] + cp.sum(cp.multiply(dual[1], each.args[1]))
        elif isinstance(each, cp.PSD):
            assert np.linalg.eigvalsh(dual)[0] > -1e-9
            paired = cp.sum(cp.multiply(dual.conj(), each.expr))
            total -= cp.real(paired) if paired.is_complex() else paired
        elif each.expr.is_affine() and not isinstance(each, cp.constraints.Inequality | cp.NonNeg):
            total += cp.sum(cp.multiply(dual, each.expr))
        else:
            assert np.min(dual) > -1e-9
            total += cp.sum(cp.multiply(np.maximum(dual, 0), -each.expr if isinstance(each, cp.NonNeg) else each.expr))
    near = [cp.abs(each - each.value) <= np.abs(each.value).max() / 5 + 0.01 for each in problem.variables()]
    return conic(cp.Problem(cp.Minimize(total), near))
