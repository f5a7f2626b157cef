"""The certificate of a sample that was chosen elsewhere."""

from dataclasses import replace

import numpy as np

from cvxbmal.api import efficiency_for
from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.feasible.limits import Constraints
from cvxbmal.core.pools.scans import Rows
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.state import State
from cvxbmal.tables.batches.layout import uses_of


def plan_before(state: State, plan: Plan, rows: Ints) -> Plan:
    """Return the plan as it stood before these sorted rows were labelled, at the coefficients that it has now."""
    state.require_predictors(rows)
    if len(state.data.rows) == state.matrix.n_usable:  # labels on every row serve only to give coefficients
        others = np.zeros(len(state.data.rows), dtype=bool)
    else:
        scored = np.searchsorted(rows, state.data.rows, "right") - np.searchsorted(rows, state.data.rows)
        others = uses_of(state.data.rows) > scored
    return replace(plan, X=state.data.X[others], used=state.data.rows[others])


def efficiency_of_runs(plan: Plan, X: Floats, constraints: Constraints) -> float:
    """Return a bound on the efficiency of any runs, against the best that the table's rows allow."""
    problem = plan.problem(len(X), constraints)
    return efficiency_for(problem, Rows(np.arange(len(X)), plan.factors(X)), plan.monitor)
