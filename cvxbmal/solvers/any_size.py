"""The best batch of any size: solve the problem with a blank row, spend what is left, and take the blanks out."""

from dataclasses import replace

import numpy as np

from cvxbmal.core.any_size import padded
from cvxbmal.core.errors import InfeasibleError, InputError, UnidentifiedError
from cvxbmal.core.identification import objective_of
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution
from cvxbmal.solvers.integer.samples import ExactDesign
from cvxbmal.solvers.integer.spending import spent
from cvxbmal.solvers.selection import Proved, best_sample, relaxed, revalued

# With less weight than this on the blank, the most rows that the limits allow may bind in their place.
_NO_BLANK = 1e-3


def best_of_any_size(problem: Problem, tol: float | None, seed: int, monitor: Monitor, exact: bool) -> Proved:
    """Return the batch and its proof, for the rows of the unpadded problem, with n the size of that batch."""
    assert problem.unpadded is not None
    try:
        found = best_sample(problem, tol, seed, monitor, exact)
    except (InfeasibleError, UnidentifiedError) as error:
        raise _refusal(problem.unpadded, error, monitor) from None
    solution, sample = found.solution, spent(found.solution.objective, found.sample, monitor)
    if problem.name == "G":
        solution, sample = revalued(solution, sample, monitor)
    bound, real = max(found.log_bound, solution.log_bound), sample.indices < len(problem.unpadded.pool)
    if not real.any():
        raise InputError(f"With {_named(problem)}, no row that adds information was found: raise the budget.")
    if problem.n - solution.size < _NO_BLANK and not monitor.out_of_time:
        # The size has then taken a share of the limits' prices. With room for one more row, it has none.
        roomier = padded(problem.unpadded, round(problem.n) + 1)
        solution = relaxed(objective_of(roomier, monitor), found.tol, monitor, solution)
    sample = ExactDesign(sample.indices[real], sample.factors[real], sample.log_value, sample.slack)
    return Proved(sample, _without_blank(solution, problem.unpadded, len(sample.indices)), bound, found.tol)


def _without_blank(solution: Solution, unpadded: Problem, n: int) -> Solution:
    real, seen = np.flatnonzero(solution.rows.indices < len(unpadded.pool)), solution.objective.problem.limits
    # The sources are the plain ones: a quota whose groups all bind does not fix the size, so each has its own price.
    problem = replace(unpadded, n=n, limits=replace(unpadded.limits, sources=seen.sources))
    return replace(
        solution,
        objective=replace(solution.objective, problem=problem),
        rows=solution.rows[real],
        u=solution.u[real],
        scores=solution.scores[real],
        multipliers=solution.multipliers * problem.limits.scale / seen.scale,
    )


def _refusal(problem: Problem, error: InputError, monitor: Monitor) -> InputError:
    """Return the error in words that name no n. If the pool itself is at fault, raise that."""
    if not isinstance(error, UnidentifiedError):
        return InfeasibleError(f"No sample exists: no batch of any size has {_named(problem)}. Loosen one of these.")
    objective_of(replace(problem, unavailable=np.arange(0)), monitor)
    aim = "the parameters" if problem.target is None else "the target"
    fault = f"no batch identifies {aim}" if error.proved else f"no batch that identifies {aim} was found"
    return UnidentifiedError(
        f"With {_named(problem)}, {fault}: raise the budget, use a smaller model, or add a prior or labelled rows.",
        proved=error.proved,
    )


def _named(problem: Problem) -> str:
    return problem.limits.listed(range(len(problem.limits)))
