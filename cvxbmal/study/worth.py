"""A sample's precision, as a number of random rows."""

import math

import numpy as np
import scipy.optimize

from cvxbmal.core.monitor import Monitor
from cvxbmal.core.results import Selection
from cvxbmal.core.scans import pool_root


def random_rows_worth(selection: Selection) -> float:
    """Return the m for which m rows of average information do as well as the selection."""
    solution = selection.relaxation._solution
    objective, pool = solution.objective, solution.objective.problem.pool
    average = pool_root(pool, Monitor())[None] / math.sqrt(len(pool))
    reached = objective.log_value(pool.take(selection.indices), np.ones(len(selection.indices)))[0]

    def shortfall(log_rows: float) -> float:
        return objective.log_value(average, np.array([math.exp(log_rows)]))[0] - reached

    low, high = math.log(1e-2), math.log(len(pool))
    if shortfall(high) >= 0 or shortfall(low) <= 0:
        return float(len(pool)) if shortfall(high) >= 0 else 0.0
    return math.exp(scipy.optimize.brentq(shortfall, low, high, xtol=1e-9))
