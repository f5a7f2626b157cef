"""The certificate of a sample that was chosen elsewhere."""

from dataclasses import replace

import numpy as np

from cvxbmal.api import efficiency_for
from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.feasible.limits import Constraints
from cvxbmal.core.pools.scans import Rows
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.plan import Plan
from cvxbmal.tables.batches.layout import uses_of


def plan_before(sample: Sample, plan: Plan, rows: Ints) -> Plan:
    """Return the plan as it stood before these sorted rows were labelled, at the coefficients that it has now."""
    sample.require_predictors(rows)
    if len(sample.labelled.rows) == sample.matrix.n_usable:  # labels on every row serve only to give coefficients
        others = np.zeros(len(sample.labelled.rows), dtype=bool)
    else:
        scored = np.searchsorted(rows, sample.labelled.rows, "right") - np.searchsorted(rows, sample.labelled.rows)
        others = uses_of(sample.labelled.rows) > scored
    return replace(
        plan, X=np.vstack([sample.labelled.X[others], plan.X[len(others) :]]), used=sample.labelled.rows[others]
    )


def efficiency_of_runs(plan: Plan, X: Floats, constraints: Constraints) -> float:
    """Return a bound on the efficiency of any runs, against the best that the table's rows allow."""
    problem = plan.problem(len(X), constraints)
    return efficiency_for(problem, Rows(np.arange(len(X)), plan.model.factors(X)), plan.table.monitor)
