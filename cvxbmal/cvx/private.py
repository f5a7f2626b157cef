"""Every use of CVXPY beyond its public interface: the classes of its trees, the hooks of an atom, and its results.

tests/cvx/test_private.py holds CVXPY to this contract, and the rest of the package to using nothing else.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import scipy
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
from cvxpy.error import ParameterError
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution

from cvxbmal.core.arrays import Floats

__all__ = [
    "AddExpression",
    "AffAtom",
    "DivExpression",
    "Equality",
    "Hstack",
    "Inequality",
    "MatrixFrac",
    "MulExpression",
    "NegExpression",
    "ParameterError",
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


class SymmetricAtom(AffAtom):
    """A real symmetric matrix that is linear in a vector, and positive semidefinite where that is not negative.

    A subclass gives `matrix_at`, `coefficients`, and `written`. `data` are the rest of its constructor's arguments.
    """

    _allow_complex = False

    def __init__(self, vector: cp.Expression, side: int, *data: Any) -> None:
        self._side, self._data = side, list(data)
        super().__init__(vector)

    def get_data(self) -> list[Any]:
        return self._data

    def name(self) -> str:
        return self.written(self.args[0].name())

    def shape_from_args(self) -> tuple[int, int]:
        return self._side, self._side

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_symmetric(self) -> bool:
        return True

    def is_hermitian(self) -> bool:
        return True

    def is_psd(self) -> bool:
        return self.args[0].is_nonneg()

    def is_nsd(self) -> bool:
        return self.args[0].is_nonpos()

    def numeric(self, values: list[Floats]) -> Floats:
        return self.matrix_at(values[0])

    def graph_implementation(self, arg_objs: list[Any], shape: tuple[int, ...], data: Any = None) -> tuple[Any, Any]:
        matrix = self.coefficients()
        product = lin_utils.mul_expr(lin_utils.create_const(matrix, matrix.shape), arg_objs[0], (len(matrix),))
        return lin_utils.reshape(product, shape), []


class ConvexAtom(Atom):
    """A positive convex function of a positive semidefinite matrix, with an epigraph in semidefinite and power cones.

    A subclass gives `value_and_gradient`, `in_cones` and `written`. `data` are the rest of its constructor's arguments.
    """

    def __init_subclass__(cls) -> None:
        CANON_METHODS[cls] = lambda atom, args, solver_context=None: atom.in_cones(args[0])
        PSD_ATOMS.append(cls)
        POWCONE_ATOMS.append(cls)

    def __init__(self, matrix: cp.Expression, *data: Any) -> None:
        self._data = list(data)
        super().__init__(matrix)

    def get_data(self) -> list[Any]:
        return self._data

    def name(self) -> str:
        return self.written(self.args[0].name())

    def shape_from_args(self) -> tuple[()]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Floats]) -> float:
        return self.value_and_gradient(values[0])[0]

    def _grad(self, values: list[Floats]) -> list[Any]:
        gradient = self.value_and_gradient(values[0])[1]
        return [None if gradient is None else scipy.sparse.csc_array(gradient.reshape(-1, 1))]

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >> 0]


def as_expression(value: Any) -> cp.Expression:
    return cp.Expression.cast_to_const(value)


def with_args(node: Any, args: list[Any]) -> Any:
    """Return an atom or constraint like this one, of other arguments. A constraint keeps its id."""
    return node.copy(args)


def applied(atom: cp.Expression, value: Any) -> Any:
    """Return what an atom of one argument makes of this array."""
    return atom.numeric([value])


def attributes(variable: cp.Variable) -> dict[str, Any]:
    """Return the attributes that a variable was declared with, such as nonneg=True."""
    return {name: value for name, value in variable.attributes.items() if value is not None and value is not False}


def has_one_dual(constraint: cp.Constraint) -> bool:
    return len(constraint.dual_variables) == 1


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
