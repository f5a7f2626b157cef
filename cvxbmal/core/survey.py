"""The old names of `identification`."""

from cvxbmal.core.identification import objective_of, target_rank
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.problem import Problem

__all__ = ["survey", "target_rank"]


def survey(problem: Problem, monitor: Monitor, *, whole: bool = False) -> tuple[Objective, Rows]:
    objective = objective_of(problem, monitor, whole=whole)
    return objective, objective.rows
