"""The certificate of a sample that was chosen elsewhere."""

from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Ints
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.state import State


def plan_before(state: State, plan: Plan, rows: Ints) -> Plan:
    """Return the plan as it stood before these rows were labelled, at the coefficients that it has now."""
    state.require_predictors(rows)
    if len(state.data.rows) == state.matrix.n_usable:  # labels on every row serve only to give coefficients
        others = np.zeros(len(state.data.rows), dtype=bool)
    else:
        others = ~np.isin(state.data.rows, rows)
    return replace(plan, X=state.data.X[others], unavailable=np.union1d(state.matrix.missing, state.data.rows[others]))
