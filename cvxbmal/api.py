"""The three calls on arrays: `select`, `relax` and `efficiency`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import DEFAULT_TOL, Ints, is_member, relative_gap, row_indices, whole_number
from cvxbmal.core.errors import InputError, suggest
from cvxbmal.core.feasible.limits import Constraints, amount
from cvxbmal.core.monitor import Monitor, Report
from cvxbmal.core.pools.pool import Pool, as_pool
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Relaxation, Selection, Solution, frozen, relaxation_of, warn_if_short
from cvxbmal.core.survey import survey
from cvxbmal.progress import running
from cvxbmal.solvers.integer.rounding import require_enough_rows, round_to_sample
from cvxbmal.solvers.published import algorithms
from cvxbmal.solvers.relaxed import hybrid


def select(
    pool: Pool | ArrayLike,
    n: int,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
    constraints: Constraints = (),
    tol: float = DEFAULT_TOL,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | Report = False,
) -> Selection:
    """Pick the n rows that estimate the model most precisely, and prove how near the best they are.

    Args:
        pool: Rows (N, k), factors (N, r, k), or a `Pool`. It is never changed.
        n: How many new rows to pick.
        criterion: "D", "A", "E", "I", or Kiefer's p from 0 to inf.
        target: G, the Jacobian of what is to be estimated: (q, k), or a vector for one contrast.
        prior: A (k, k) information matrix already in hand.
        labelled: Positions of rows already labelled. Their information counts, and they are not picked.
        constraints: Limits on the new rows: `quota`, `budget`, or any `LinearConstraint` on the 0/1 selection.
        tol: The relative gap to which the relaxed problem is solved.
        seed: The same input and seed give the same rows.
        time_limit: Seconds after which to settle for the best so far. One scan is always completed,
            because the proof needs it.
        progress: True for a bar on a terminal, or a function of the stage's name and the share done.

    Raises:
        ValueError: If the input is bad, or n rows cannot identify the target or meet the constraints.
    """
    problem = Problem.of(pool, whole_number(n, "n", 1), criterion, target, prior, labelled).under(constraints)
    with running(time_limit, progress) as monitor:
        return select_for(problem, relative_gap(tol), whole_number(seed, "seed", 0), monitor)


def select_for(problem: Problem, tol: float, seed: int, monitor: Monitor) -> Selection:
    objective, first_rows = survey(problem.in_whole_rows(), monitor)
    require_enough_rows(objective)
    solution = hybrid.solve(objective, first_rows, tol, monitor)
    sample = round_to_sample(solution, tol, seed, monitor)
    problem.pool.confirm(sample.indices, sample.factors)
    warn_if_short(solution, tol, stacklevel=4)
    return Selection(
        indices=frozen(sample.indices),
        value=problem.per_row(sample.log_value),
        efficiency=solution.efficiency(sample.log_value, sample.slack),
        relaxation=relaxation_of(solution),
    )


def relax(
    pool: Pool | ArrayLike,
    n: float,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
    constraints: Constraints = (),
    tol: float = DEFAULT_TOL,
    solver: str = "hybrid",
    time_limit: float | None = None,
    progress: bool | Report = False,
) -> Relaxation:
    """Find the best weights 0 ≤ w ≤ 1/n that sum to 1.

    n is any real number from 1, and n = 1 is the classical problem of approximate design. `solver` is
    "hybrid" (tuned), "paper" (Algorithm 3 as published), "clarabel" or "scs". The other arguments are
    those of `select`. A result that misses `tol` warns, and its bound still holds.
    """
    problem = Problem.of(pool, n, criterion, target, prior, labelled).under(constraints)
    tol = relative_gap(tol)
    with running(time_limit, progress) as monitor:
        solution = solve_with(solver, problem, tol, monitor)
    warn_if_short(solution, tol)
    return relaxation_of(solution)


def efficiency(
    pool: Pool | ArrayLike,
    indices: ArrayLike,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
    constraints: Constraints = (),
    progress: bool | Report = False,
) -> float:
    """Return a proven lower bound on a sample's efficiency among all samples of its size.

    It is 0 if the sample cannot identify the target. The other arguments are those of `select`.
    """
    pool = as_pool(pool)
    rows = row_indices(indices, "indices", len(pool))
    if not rows.size:
        raise InputError("indices is empty: list the rows of the sample.")
    used = row_indices([] if labelled is None else labelled, "labelled", len(pool))
    if (shared := rows[is_member(rows, used)]).size:
        raise InputError(f"Row {shared[0]} is in both indices and labelled: list only the new rows in indices.")
    problem = Problem.of(pool, len(rows), criterion, target, prior, used).under(constraints)
    with running(None, progress) as monitor:
        return efficiency_for(problem, rows, monitor)


def efficiency_for(problem: Problem, rows: Ints, monitor: Monitor) -> float:
    limits = problem.limits
    for j in np.flatnonzero(limits.broken(rows))[:1]:
        raise InputError(
            f"The sample breaks the constraints: {limits.names[j]} is {amount(limits.use(rows)[j])}, but must be "
            f"{limits.wording(j)}. Change the sample, or leave that constraint out."
        )
    solution = hybrid.solve(*survey(problem.in_whole_rows(), monitor), DEFAULT_TOL, monitor)
    log_value, slack = solution.objective.log_value(problem.pool.take(rows), np.ones(len(rows)))
    warn_if_short(solution, DEFAULT_TOL, stacklevel=4)
    return 0.0 if math.isinf(log_value) else solution.efficiency(log_value, slack)


def solve_with(solver: str, problem: Problem, tol: float, monitor: Monitor) -> Solution:
    name = solver_name(solver, ("hybrid", "paper", "clarabel", "scs"))
    if name == "hybrid":
        return hybrid.solve(*survey(problem, monitor), tol, monitor)
    if name == "paper":
        return algorithms.run(problem, tol, monitor, boost=algorithms.Boost())[0]
    from cvxbmal.cvx import reference  # CVXPY takes a second to import

    return reference.solve(problem, name, tol, monitor)


def solver_name(solver: object, choices: tuple[str, ...]) -> str:
    if (name := str(solver).lower()) not in choices:
        raise InputError(f"Unknown solver {solver!r}. {suggest(name, choices)}")
    return name
