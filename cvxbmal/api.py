"""The three calls on arrays: `select`, `relax` and `efficiency`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import is_member, positive_number, row_indices, whole_number
from cvxbmal.core.certificate import gap
from cvxbmal.core.errors import ConvergenceWarning, InputError
from cvxbmal.core.monitor import Monitor, Report
from cvxbmal.core.pool import Pool, as_pool
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Relaxation, Selection, Solution, frozen, relaxation_of
from cvxbmal.core.survey import survey
from cvxbmal.core.threads import single_threaded_blas
from cvxbmal.progress import reporting
from cvxbmal.solvers import hybrid
from cvxbmal.solvers.rounding import require_enough_rows, round_to_sample

DEFAULT_TOL = 1e-6


def select(
    pool: Pool | ArrayLike,
    n: int,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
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
        tol: The relative gap to which the relaxed problem is solved.
        seed: The same input and seed give the same rows.
        time_limit: Seconds after which to settle for the best so far. One scan is always completed,
            because the proof needs it.
        progress: True for a bar on a terminal, or a function of the stage's name and the share done.

    Raises:
        ValueError: If the input is bad, or n rows cannot identify the target.
    """
    problem = Problem.of(pool, whole_number(n, "n", 1), criterion, target, prior, labelled)
    tol, seed = tolerance(tol), whole_number(seed, "seed", 0)
    with running(time_limit, progress) as monitor:
        objective, first_rows = survey(problem, monitor)
        require_enough_rows(objective)
        solution = hybrid.solve(objective, first_rows, tol, monitor)
        sample = round_to_sample(solution, tol, seed, monitor)
    _warn_if_short(solution, tol)
    return Selection(
        indices=frozen(sample.indices),
        value=solution.per_row(sample.log_value),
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
    tol: float = DEFAULT_TOL,
    time_limit: float | None = None,
    progress: bool | Report = False,
) -> Relaxation:
    """Find the best weights 0 ≤ w ≤ 1/n that sum to 1.

    n is any real number from 1, and n = 1 is the classical problem of approximate design. The other
    arguments are those of `select`. A result that misses `tol` warns, and its bound still holds.
    """
    problem = Problem.of(pool, n, criterion, target, prior, labelled)
    tol = tolerance(tol)
    with running(time_limit, progress) as monitor:
        solution = hybrid.solve(*survey(problem, monitor), tol, monitor)
    _warn_if_short(solution, tol)
    return relaxation_of(solution)


def efficiency(
    pool: Pool | ArrayLike,
    indices: ArrayLike,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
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
    problem = Problem.of(pool, len(rows), criterion, target, prior, used)
    with running(None, progress) as monitor:
        objective, first_rows = survey(problem, monitor)
        solution = hybrid.solve(objective, first_rows, DEFAULT_TOL, monitor)
        log_value, slack = objective.log_value(pool.take(rows), np.ones(len(rows)))
    _warn_if_short(solution, DEFAULT_TOL)
    return 0.0 if math.isinf(log_value) else solution.efficiency(log_value, slack)


def tolerance(tol: float) -> float:
    if positive_number(tol, "tol") >= 1:
        raise InputError(f"tol is a relative gap, so it must be below 1, not {tol!r}.")
    return float(tol)


@contextmanager
def running(time_limit: float | None, progress: bool | Report) -> Iterator[Monitor]:
    """Set up one long call: its clock, its progress report and its threads."""
    if time_limit is not None and time_limit not in (0, math.inf):
        time_limit = positive_number(time_limit, "time_limit")
    with reporting(progress) as report, single_threaded_blas():
        yield Monitor(time_limit, report)


def _warn_if_short(solution: Solution, tol: float) -> None:
    if solution.status == "optimal":
        return
    if solution.status == "time_limit":
        cause = "The time limit was reached: raise time_limit to close it."
    elif solution.slack > tol / 10:
        cause = "Rounding error in these columns allows no tighter proof: centre them, or raise tol."
    else:
        cause = "The solver could make no more progress: raise tol."
    reached = gap(solution.log_bound, solution.log_value)
    message = f"The gap is {reached:.1e}, above tol={tol:g}; the bound still holds. {cause}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
