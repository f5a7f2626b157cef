"""The three calls on arrays: `select`, `relax` and `efficiency`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.any_size import of_any_size
from cvxbmal.core.arrays import DEFAULT_TOL, Ints, is_member, relative_gap, row_indices, whole_number
from cvxbmal.core.errors import InputError, suggest
from cvxbmal.core.feasible.limits import Constraints, amount
from cvxbmal.core.identification import objective_of
from cvxbmal.core.monitor import Monitor, Report
from cvxbmal.core.pools.pool import Pool, as_pool
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.problem import Problem, caps_of
from cvxbmal.core.results import Relaxation, Selection, Solution, frozen, relaxation_of, warn_if_short
from cvxbmal.progress import running
from cvxbmal.solvers.any_size import best_of_any_size
from cvxbmal.solvers.published import algorithms
from cvxbmal.solvers.selection import best_sample, proof_for, relaxed, warn_if_unproved


def select(
    pool: Pool | ArrayLike,
    n: int | None = None,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
    constraints: Constraints = (),
    repeats: ArrayLike = 1,
    exact: bool = False,
    tol: float | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | Report = False,
) -> Selection:
    """Pick the n rows that estimate the model most precisely, and prove how near the best they are.

    Args:
        pool: Rows (N, k), dense or sparse, factors (N, r, k), or a `Pool`. It is never changed.
        n: How many new rows to pick. Left out, it is the best batch of any size within the constraints, which must
            limit the size, as a budget does. Batches are then compared by all their information, not that per row.
        criterion: "D", "A", "E", "I", "G", or Kiefer's p from 0 to inf.
        target: G, the Jacobian of what is to be estimated: (q, k), or a vector for one contrast.
        prior: A (k, k) information matrix already in hand, or a number λ for λ times the identity.
        labelled: Positions of rows already labelled. Their information counts, and so does each use towards
            the row's `repeats`.
        constraints: Limits on the new rows: `quota`, `budget`, or any `LinearConstraint` on the rows' counts.
        repeats: The most times that a row may be used: a whole number, one for each row, or math.inf.
        exact: Whether to search until the sample is proved best within `tol`, or until `time_limit`.
        tol: The relative gap to which the relaxed problem is solved. By default it is 1e-6, or for many
            parameters or limits, a small share of what rounding loses.
        seed: The same input and seed give the same rows.
        time_limit: Seconds after which to settle for the best so far. One scan is always completed,
            because the proof needs it.
        progress: True for a bar on a terminal, or a function of the stage's name and the share done.

    Raises:
        ValueError: If the input is bad, or n rows cannot identify the target or meet the constraints.
    """
    size = 1 if n is None else whole_number(n, "n", 1)
    seed, tol = whole_number(seed, "seed", 0), None if tol is None else relative_gap(tol)
    with running(time_limit, progress) as monitor:
        problem = Problem.of(pool, size, criterion, target, prior, labelled, repeats)
        problem = of_any_size(problem, constraints) if n is None else problem.under(constraints)
        return select_for(problem, tol, seed, monitor, exact)


def select_for(problem: Problem, tol: float | None, seed: int, monitor: Monitor, exact: bool = False) -> Selection:
    found = (best_sample if problem.unpadded is None else best_of_any_size)(problem, tol, seed, monitor, exact)
    warn_if_unproved(found, exact, stacklevel=4)
    return Selection(
        indices=frozen(found.sample.indices),
        value=found.solution.objective.problem.per_row(found.sample.log_value),
        efficiency=found.efficiency,
        relaxation=relaxation_of(found.solution),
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
    repeats: ArrayLike = 1,
    tol: float = DEFAULT_TOL,
    solver: str = "hybrid",
    time_limit: float | None = None,
    progress: bool | Report = False,
) -> Relaxation:
    """Find the best weights 0 ≤ w ≤ repeats/n that sum to 1.

    n is any real number from 1, and n = 1 is the classical problem of approximate design. `solver` is
    "hybrid" (tuned), "paper" (Algorithm 3 as published), "clarabel" or "scs". The other arguments are
    those of `select`. A result that misses `tol` warns, and its bound still holds.
    """
    tol = relative_gap(tol)
    with running(time_limit, progress) as monitor:
        problem = Problem.of(pool, n, criterion, target, prior, labelled, repeats).under(constraints)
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
    repeats: ArrayLike = 1,
    progress: bool | Report = False,
) -> float:
    """Return a proven lower bound on a sample's efficiency among all samples of its size.

    It is 0 if the sample cannot identify the target. The other arguments are those of `select`.
    """
    pool = as_pool(pool)
    once = caps_of(repeats, len(pool)) is None
    rows = row_indices(indices, "indices", len(pool), distinct=once)
    if not rows.size:
        raise InputError("indices is empty: list the rows of the sample.")
    used = row_indices([] if labelled is None else labelled, "labelled", len(pool), distinct=once)
    if once and (shared := rows[is_member(rows, used)]).size:
        raise InputError(f"Row {shared[0]} is in both indices and labelled: list only the new rows in indices.")
    with running(None, progress) as monitor:
        problem = Problem.of(pool, len(rows), criterion, target, prior, used, repeats).under(constraints)
        return efficiency_for(problem, allowed_rows(problem, rows), monitor)


def allowed_rows(problem: Problem, rows: Ints, first_row: int = 0) -> Rows:
    """Return the rows of a sample, which must keep to the caps and the limits."""
    distinct, uses = np.unique(rows, return_counts=True)
    for row in distinct[uses > (1 if problem.caps is None else problem.caps[distinct])][:1]:
        raise InputError(
            f"Row {row + first_row} is used more often than repeats allows: raise it, or change the sample."
        )
    limits = problem.limits
    for j in np.flatnonzero(limits.broken(rows))[:1]:
        raise InputError(
            f"The sample breaks the constraints: {limits.names[j]} is {amount(limits.use(rows)[j])}, but must be "
            f"{limits.wording(j)}. Change the sample, or leave that constraint out."
        )
    return Rows(rows, problem.pool.take(rows))


def efficiency_for(problem: Problem, rows: Rows, monitor: Monitor) -> float:
    found = proof_for(problem, rows, monitor)
    warn_if_short(found.solution, found.tol, stacklevel=4)
    return 0.0 if math.isinf(found.sample.log_value) else found.efficiency


def solve_with(solver: str, problem: Problem, tol: float, monitor: Monitor) -> Solution:
    name = solver_name(solver, ("hybrid", "paper", "clarabel", "scs"))
    if name == "hybrid":
        return relaxed(objective_of(problem, monitor), tol, monitor)
    if name == "paper":
        return algorithms.run(problem, tol, monitor, boost=algorithms.Boost())[0]
    from cvxbmal.cvx import reference  # CVXPY takes a second to import

    return reference.solve(problem, name, tol, monitor)


def solver_name(solver: object, choices: tuple[str, ...]) -> str:
    if (name := str(solver).lower()) not in choices:
        raise InputError(f"Unknown solver {solver!r}. {suggest(name, choices)}")
    return name
