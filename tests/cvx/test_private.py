"""What the plugin needs of CVXPY's internals, and that it is registered whichever is imported first."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from cvxbmal.cvx import private


def test_results_can_be_set_and_cleared():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1])
    private.set_results(
        problem, cp.OPTIMAL, 7.0, {x.id: np.ones(2)}, {problem.constraints[0].id: np.arange(2)}, num_iters=3
    )
    assert (problem.status, problem.value, problem.solution.opt_val) == (cp.OPTIMAL, 7.0, 7.0)
    assert (problem.solver_stats.num_iters, problem.constraints[0].dual_value.tolist()) == (3, [0, 1])
    private.clear_results(problem)
    assert problem.status is x.value is problem.constraints[0].dual_value is None


def test_the_trees_of_common_spellings():
    w, X = cp.Variable(4), np.ones((4, 2))
    assert isinstance((X.T @ cp.diag(w) @ X).args[0].args[1], private.diag_vec)
    assert isinstance(w[:, None], private.REARRANGING)
    assert isinstance((w[0] * X).args[0], private.Promote)
    assert isinstance(cp.lambda_min(cp.diag(w)).args[0], cp.lambda_max)


@pytest.mark.parametrize(
    "imports", ["import cvxpy, cvxbmal", "import sys, cvxbmal; assert 'cvxpy' not in sys.modules; import cvxpy"]
)
def test_importing_registers_the_method(imports):
    code = f"{imports}; print('hybrid' in cvxpy.Problem.REGISTERED_SOLVE_METHODS)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "True\n"
