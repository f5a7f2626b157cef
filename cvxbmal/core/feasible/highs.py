"""Linear programmes in whole or real numbers, by HiGHS, whose tolerances and limits are all absolute."""

from dataclasses import dataclass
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
    """The best point that was found, if any, and whether it was proved that there is none."""

    x: Floats | None
    infeasible: bool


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
    # SciPy gives a faulty model the same status as an infeasible one. Only the message tells them apart.
    faithful = not np.any((np.abs(A.data) <= _LEAST_COEFFICIENT) & (A.data != 0))
    return Answer(found.x, faithful and found.message.startswith("The problem is infeasible"))
