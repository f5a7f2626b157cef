"""Linear programmes in whole or real numbers, by HiGHS, whose tolerances and limits are all absolute."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats

# HiGHS takes a coefficient below this for 0, so that what it then proves is about another problem.
_LEAST_COEFFICIENT = 1e-9
# A row with a coefficient above this is scaled down, to keep clear of the 1e15 at which HiGHS refuses the model.
_MOST_COEFFICIENT = 1e12


@dataclass(frozen=True)
class Answer:
    """The best point that was found, if any, and whether it was proved that there is none, or no best.

    Attributes:
        gap: How far below its cost the best whole point may be.
        multipliers: From `priced`: each row's, which is positive at its upper bound.
    """

    x: Floats | None
    infeasible: bool
    unbounded: bool = False
    gap: float = 0.0
    multipliers: Floats = field(default_factory=lambda: np.zeros(0))


def minimise(costs: Floats, caps: Any, A: Any, lower: Floats, upper: Floats, whole: bool, **options: Any) -> Answer:
    """Minimise costs·x for 0 ≤ x ≤ caps and lower ≤ A x ≤ upper. The caller makes typical rows and x about 1."""
    A = scipy.sparse.csr_array(A)
    shrink = np.maximum(np.ravel(abs(A).max(axis=1).toarray()) / _MOST_COEFFICIENT, 1.0)
    A = scipy.sparse.csr_array(A / shrink[:, None])
    found = scipy.optimize.milp(
        costs,
        integrality=np.full(len(costs), whole),
        bounds=(0, caps),
        constraints=(A, lower / shrink, upper / shrink),
        options={"presolve": False, **options},
    )
    open_gap = whole and found.x is not None and found.status != 0
    return replace(_answer(found, A), gap=found.fun - found.mip_dual_bound if open_gap else 0.0)


def priced(costs: Floats, caps: Floats, A: Any, lower: Floats, upper: Floats) -> Answer:
    """Minimise as `minimise` does in real numbers, and return the multipliers too."""
    high, low = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    found = scipy.optimize.linprog(
        costs,
        scipy.sparse.vstack([A[high], -A[low]]),
        np.concatenate([upper[high], -lower[low]]),
        bounds=np.column_stack([np.zeros(len(caps)), caps]),
        options={"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if found.status != 0:
        return replace(_answer(found, A), x=None)
    signed = found.ineqlin.marginals * np.repeat([-1.0, 1.0], [len(high), len(low)])
    return replace(_answer(found, A), multipliers=np.bincount(np.append(high, low), signed, len(upper)).astype(float))


def _answer(found: Any, A: Any) -> Answer:
    # SciPy gives a faulty model the same status as an infeasible one. Only the message tells them apart.
    faithful = not np.any((np.abs(A.data) <= _LEAST_COEFFICIENT) & (A.data != 0))
    verdicts = (found.message.startswith(f"The problem is {word}.") for word in ("infeasible", "unbounded"))
    infeasible, unbounded = (faithful and verdict for verdict in verdicts)
    return Answer(found.x, infeasible, unbounded)
