"""The paper's algorithms and baselines, as published but for the errata. For real work, use `select`."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import DEFAULT_TOL, Floats, Ints, finite_array, positive_number, relative_gap, whole_number
from cvxbmal.core.errors import InputError
from cvxbmal.core.identification import objective_of
from cvxbmal.core.monitor import Monitor, Report
from cvxbmal.core.pools.pool import Pool, require_one_model
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Relaxation, relaxation_of, warn_if_short
from cvxbmal.progress import running
from cvxbmal.solvers.integer import rounding, starts
from cvxbmal.solvers.published import algorithms, baselines
from cvxbmal.solvers.published.algorithms import Boost, Iteration

__all__ = ["Iteration", "Run", "algorithm1", "algorithm2", "algorithm3", "backward", "exchange", "top_n"]


@dataclass(frozen=True)
class Run:
    """The certified result of an algorithm, and the state after each of its steps."""

    relaxation: Relaxation
    history: tuple[Iteration, ...] = field(repr=False)


def algorithm1(
    pool: Pool | ArrayLike,
    n: float,
    *,
    v: float = DEFAULT_TOL,
    start: ArrayLike | None = None,
    progress: bool | Report = False,
) -> Run:
    """Solve P1-ε, with ε = 1/n. It is `algorithm2` for criterion D and all parameters."""
    return _run(Problem.of(pool, n), v, None, start, progress)


def algorithm2(
    pool: Pool | ArrayLike,
    n: float,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    v: float = DEFAULT_TOL,
    start: ArrayLike | None = None,
    progress: bool | Report = False,
) -> Run:
    """Repeatedly minimise Φ_p over the rows where w and its SG measure differ, until Σ w̃ φ < (1 + v) Φ.

    `start` holds N feasible weights. By default it is the SG measure of the uniform measure.
    """
    return _run(Problem.of(pool, n, criterion, target, prior), v, None, start, progress)


def algorithm3(
    pool: Pool | ArrayLike,
    n: float,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    v: float = DEFAULT_TOL,
    v0: float = Boost.v0,
    r: float = Boost.r,
    u: float = Boost.u,
    progress: bool | Report = False,
) -> Run:
    """Step towards the SG measure until precision v0, then run Algorithm 2 to precision v.

    A step is at most r long, and u is added to its denominator.
    """
    if positive_number(r, "r") >= 1:
        raise InputError(f"r is the longest step towards the SG measure, so it must be below 1, not {r!r}.")
    boost = Boost(relative_gap(v0, "v0"), r, positive_number(u, "u"))
    return _run(Problem.of(pool, n, criterion, target, prior), v, boost, None, progress)


def top_n(weights: ArrayLike, n: int) -> Ints:
    """Return the sorted positions of the n largest weights: the paper's rounding."""
    w = finite_array(weights, "weights")
    if w.ndim != 1 or whole_number(n, "n", 1) > len(w):
        raise InputError(f"weights must be a flat list of at least n={n} numbers, but has shape {w.shape}.")
    return np.flatnonzero(starts.top_n(w, w, int(n)))


def backward(X: ArrayLike, n: int, *, progress: bool | Report = False) -> Ints:
    """Return the n rows of X (N, k) left by deleting, one at a time, the row of least leverage."""
    with running(None, progress) as monitor:
        return baselines.backward(_whitened(X, n, monitor), int(n), monitor)


def exchange(X: ArrayLike, n: int, *, v: float = 1e-3, progress: bool | Report = False) -> Ints:
    """Return n rows of X (N, k), found by swapping the least leverage inside for the most outside."""
    with running(None, progress) as monitor:
        return baselines.exchange(_whitened(X, n, monitor), int(n), relative_gap(v, "v"), monitor)


def _run(problem: Problem, v: float, boost: Boost | None, start: ArrayLike | None, progress: bool | Report) -> Run:
    u = None if start is None else problem.scaled_weights(start, "start")
    if u is not None and problem.violation(u) > 1e-9:
        raise InputError("start must sum to 1, with each weight from 0 to 1/n: rescale it.")
    with running(None, progress) as monitor:
        solution, history = algorithms.run(problem, relative_gap(v, "v"), monitor, boost=boost, start=u)
    warn_if_short(solution, v, stacklevel=4)
    return Run(relaxation_of(solution), history)


def _whitened(X: ArrayLike, n: int, monitor: Monitor) -> Floats:
    problem = Problem.of(X, whole_number(n, "n", 1))
    if require_one_model(problem.pool, "A baseline").shape[1] > 1:
        raise InputError("The paper's baselines are for rows (N, k), not factors: use select instead.")
    objective = objective_of(problem, monitor, whole=True)
    rounding.require_enough_rows(objective)
    return objective.whitening().whiten(objective.rows.factors)[:, 0]
