"""Everything that touches CVXPY. This file does not import it, so that work on arrays need not wait for it."""

from types import ModuleType
from typing import Any

import wrapt


def register_when_imported() -> None:
    """Register `method="hybrid"` now if CVXPY is loaded, and otherwise as soon as it is."""
    wrapt.register_post_import_hook(_register, "cvxpy")


def _register(cvxpy: ModuleType) -> None:
    for name in ("hybrid", "HYBRID", "Hybrid"):
        cvxpy.Problem.register_solve(name, _solve)


def _solve(problem: Any, **options: Any) -> float:
    from cvxbmal.cvx.method import solve

    return solve(problem, **options)
