"""Every use of CVXPY beyond its public interface. tests/cvx/test_private.py holds CVXPY to this contract."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms import POWCONE_ATOMS, PSD_ATOMS
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.constraints import Equality, Inequality
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution

from cvxbmal.core.arrays import Floats

__all__ = [
    "AddExpression",
    "AffAtom",
    "Atom",
    "DivExpression",
    "Equality",
    "Inequality",
    "MatrixFrac",
    "MulExpression",
    "NegExpression",
    "Promote",
    "Sum",
    "Wrap",
    "diag_vec",
    "transpose",
]

# Atoms whose entries are entries of their argument.
REARRANGING = (index, special_index, cp.reshape, transpose, Promote, cp.broadcast_to)


def without_first_powers(expr: cp.Expression) -> cp.Expression:
    """Return the expression with e for each e**1, which CVXPY calls affine but cannot differentiate at 0."""
    if isinstance(expr, Power) and expr.p.value == 1:
        return without_first_powers(expr.args[0])
    args = [arg if arg.is_constant() else without_first_powers(arg) for arg in expr.args]
    return expr if all(new is old for new, old in zip(args, expr.args, strict=True)) else expr.copy(args)


def register_conic_atom(atom: type, canonicalise: Any) -> None:
    """Tell CVXPY how an atom is written with semidefinite and power cones."""
    CANON_METHODS[atom] = canonicalise
    PSD_ATOMS.append(atom)
    POWCONE_ATOMS.append(atom)


def linear_operator(matrix: Floats, argument: Any, shape: tuple[int, ...]) -> Any:
    """Return reshape(matrix @ argument, shape) in the form that `graph_implementation` must."""
    product = lin_utils.mul_expr(lin_utils.create_const(matrix, matrix.shape), argument, (len(matrix),))
    return lin_utils.reshape(product, shape)


@contextmanager
def at_zero(variable: cp.Variable) -> Iterator[None]:
    """Give the variable the value 0 for a while, whatever its attributes allow."""
    before = variable.value
    variable.save_value(np.zeros(variable.shape))
    try:
        yield
    finally:
        variable.save_value(before)


def solver_cache(problem: cp.Problem) -> dict[str, Any]:
    return problem._solver_cache


def clear_results(problem: cp.Problem) -> None:
    problem._clear_solution()


def set_results(
    problem: cp.Problem, status: str, value: float, w: Floats | None, duals: Mapping[int, Any], **stats: Any
) -> None:
    """Leave what a built-in solver leaves. `unpack_results` would evaluate the objective, at N × N for diag(w)."""
    (variable,) = problem.variables()
    variable.save_value(w)
    for constraint in problem.constraints:
        if constraint.id in duals:
            constraint.dual_variables[0].save_value(duals[constraint.id])
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, {} if w is None else {variable.id: w}, dict(duals), {})
    problem._solver_stats = SolverStats("HYBRID", **stats)
