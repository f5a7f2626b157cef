"""What the plugin needs of CVXPY's internals, and that it is registered whichever is imported first."""

import ast
import subprocess
import sys
import types
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from cvxbmal.cvx import atoms, private

# Parts of CVXPY's objects that have no underscore, but that its reference does not offer to those who declare problems.
INTERNAL = {"attributes", "num_attributes", "cast_to_const", "dual_variables", "residual", "save_value", "unpack"}


def internals_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cvxpy"):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name.startswith("cvxpy."))
        elif isinstance(node, ast.Attribute):
            is_module = ast.unparse(node.value) == "cp" and isinstance(getattr(cp, node.attr), types.ModuleType)
            yield from [node.attr] * (is_module or node.attr in INTERNAL)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.args:
            of_a_node = node.func.attr in ("copy", "numeric") and ast.unparse(node.func.value) != "copy"
            yield from [node.func.attr] * of_a_node


def test_no_other_module_uses_cvxpys_internals():
    """Names with an underscore are held by ruff."""
    sources = {path: path.read_text(encoding="utf-8") for path in Path(private.__file__).parents[1].rglob("*.py")}
    users = [path for path, source in sources.items() if "cvxpy" in source and any(internals_in(source))]
    assert users == [Path(private.__file__)]


@pytest.mark.parametrize("atom", [atoms.Information, atoms.Phi])
def test_our_atoms_leave_cvxpys_hooks_to_the_private_module(atom):
    assert not [
        name
        for name in vars(atom)
        if not name.startswith("__") and name != "_abc_impl" and hasattr(atom.__base__, name)
    ]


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
