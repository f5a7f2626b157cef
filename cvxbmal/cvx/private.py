"""Every use of CVXPY beyond its public interface. tests/cvx/test_private.py holds CVXPY to this contract."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
from cvxpy.atoms import POWCONE_ATOMS, PSD_ATOMS
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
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
    "Hstack",
    "Inequality",
    "MatrixFrac",
    "MulExpression",
    "NegExpression",
    "Pnorm",
    "Power",
    "Promote",
    "Sum",
    "Trace",
    "Vstack",
    "Wrap",
    "diag_vec",
    "transpose",
]

# Atoms whose entries are entries of their argument.
REARRANGING = (index, special_index, cp.reshape, transpose, Promote, cp.broadcast_to)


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
def at(values: Mapping[cp.Variable, Any]) -> Iterator[None]:
    """Give the variables these values for a while, whatever their attributes allow."""
    before = [variable.value for variable in values]
    for variable, value in values.items():
        variable.save_value(value)
    try:
        yield
    finally:
        for variable, value in zip(values, before, strict=True):
            variable.save_value(value)


def solver_cache(problem: cp.Problem) -> dict[str, Any]:
    return problem._solver_cache


def clear_results(problem: cp.Problem) -> None:
    problem._clear_solution()


def set_results(
    problem: cp.Problem, status: str, value: float, values: Mapping[int, Any], duals: Mapping[int, Any], **stats: Any
) -> None:
    """Leave what a built-in solver leaves. `unpack_results` would evaluate the objective, at N × N for diag(w).

    Values and duals go by id. The dual of a second-order cone is a list of its two parts.
    """
    for variable in problem.variables():
        variable.save_value(values.get(variable.id))
    for constraint in problem.constraints:
        if (dual := duals.get(constraint.id)) is not None:
            for variable, part in zip(
                constraint.dual_variables, dual if isinstance(dual, list) else [dual], strict=True
            ):
                variable.save_value(part)
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, dict(values), dict(duals), {})
    problem._solver_stats = SolverStats("HYBRID", **stats)
