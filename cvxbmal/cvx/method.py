"""`problem.solve(method="hybrid")`: recognise the problem, solve it, and report as CVXPY's solvers do."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import DEFAULT_TOL, Floats, relative_gap
from cvxbmal.core.errors import InputError
from cvxbmal.core.information import triangular_root
from cvxbmal.core.monitor import Monitor, Trace
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution, warn_if_short
from cvxbmal.core.scans import all_sensitivities, pool_root
from cvxbmal.core.survey import survey
from cvxbmal.cvx import private
from cvxbmal.cvx.feasible import Feasible
from cvxbmal.cvx.linear import refusal
from cvxbmal.cvx.matrix import Moments, moments_of
from cvxbmal.cvx.objective import Goal, goal_of
from cvxbmal.progress import running
from cvxbmal.solvers import hybrid

_STATUSES = {"optimal": cp.OPTIMAL, "time_limit": cp.USER_LIMIT, "stalled": cp.OPTIMAL_INACCURATE}
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Units:
    """The user's weights are lower + step · u, and the user's M is scale · step times the engine's."""

    lower: Floats
    step: float
    scale: float

    def log_value(self, engine: float) -> float:
        return engine - math.log(self.step * self.scale)


def solve(
    problem: cp.Problem,
    *,
    tol: float = DEFAULT_TOL,
    time_limit: float | None = None,
    verbose: bool = False,
    warm_start: bool = True,
    **others: Any,
) -> float:
    if others:
        raise cp.SolverError(f"method='hybrid' takes tol, time_limit, verbose and warm_start, not {min(others)}.")
    tol, started, cache = relative_gap(tol), time.perf_counter(), private.solver_cache(problem)
    private.clear_results(problem)
    w = _weights_of(problem)
    goal, feasible = goal_of(problem.objective), Feasible(problem.constraints, w)
    moments = moments_of(goal.M, w)
    with running(time_limit, trace=_printer(moments) if verbose else None) as monitor:
        try:
            posed = _pose(goal, moments, feasible, w, monitor)
            if posed is None:
                private.set_results(problem, cp.INFEASIBLE, goal.sign * math.inf, None, {}, num_iters=0)
                return problem.value
            solving, earlier = time.perf_counter(), cache.get("HYBRID") if warm_start else None
            solution = cache["HYBRID"] = hybrid.solve(*survey(posed[0], monitor), tol, monitor, earlier)
        except InputError as error:
            raise refusal(goal.M, "its data cannot be used", str(error)) from None
        _report(problem, goal, feasible, posed[1], solution, solving - started, time.perf_counter() - solving)
    if verbose:
        print(f"{problem.status}: value {problem.value:.9g}, gap {solution.gap:.1e}, {solution.scans} scans")
    warn_if_short(solution, tol, stacklevel=5)
    return problem.value


def _weights_of(problem: cp.Problem) -> cp.Variable:
    variables = problem.variables()
    if len(variables) != 1:
        names = ", ".join(variable.name() for variable in variables) or str(problem.objective)
        raise refusal(names, "there must be one variable, the weights", "Write M out in them, or use cp.CLARABEL.")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"Parameter {parameter.name()} has no value: set it before solving.")
    for leaf in (*problem.parameters(), *problem.constants()):
        if np.iscomplexobj(leaf.value):
            raise refusal(leaf, "it is complex")
    return variables[0]


def _pose(
    goal: Goal, moments: Moments, feasible: Feasible, w: cp.Variable, monitor: Monitor
) -> tuple[Problem, _Units] | None:
    """Return the engine's form of the problem, or None if no weights are feasible."""
    lower, upper, size = feasible.lower, feasible.upper, w.size
    floor, ceiling = (float(side.sum() if side.ndim else side * size) for side in (lower, upper))
    total = min(feasible.most, ceiling)  # more weight never does harm
    if np.any(lower < 0):
        raise refusal(w, "the weights must not be negative", "Add w >= 0, or use bm.capped_simplex(w, n).")
    if feasible.contradictory or np.any(lower > upper) or max(floor, feasible.least) > total + _ROUNDING * abs(total):
        return None
    if math.isinf(total):
        raise refusal(w, "nothing limits the total weight", "Add cp.sum(w) == 1, or use bm.capped_simplex(w, n).")
    if total - floor <= _ROUNDING * total:
        raise refusal(w, "the constraints fix every weight", "Loosen them, or set w.value and read the objective.")
    room = np.minimum(upper - lower, total - floor)
    step = float(room.max())
    n = (total - floor) / step
    n = round(n) if abs(n - round(n)) <= _ROUNDING * n else n
    problem = Problem.of(moments.pool, min(n, size), goal.p, goal.G, moments.prior / (moments.scale * step))
    if np.any(lower):
        held = pool_root(moments.pool, monitor, np.broadcast_to(lower / step, size))
        problem = replace(problem, known=triangular_root(problem.known, held))
    if room.min() < step:
        caps = room / step
        problem = replace(problem, n=min(n, float(caps.sum())), caps=caps, unavailable=np.flatnonzero(caps == 0))
    return problem, _Units(lower, step, moments.scale)


def _report(
    problem: cp.Problem, goal: Goal, feasible: Feasible, units: _Units, solution: Solution, setup: float, seconds: float
) -> None:
    (w,) = problem.variables()
    log_value = units.log_value(solution.log_value)
    weights = solution.all_weights(units.step)
    if np.any(units.lower):
        weights += units.lower
    price = goal.slope(log_value) / units.step
    nu = price * solution.threshold if weights.sum() >= feasible.most * (1 - 1e-9) else 0.0
    surplus = all_sensitivities(solution.objective.problem.pool, solution.B * math.sqrt(price))
    surplus -= nu
    bound = goal.sign * goal.cost(units.log_value(min(solution.log_bound, solution.log_value)))
    private.set_results(
        problem,
        _STATUSES[solution.status],
        goal.sign * goal.cost(log_value),
        weights.reshape(w.shape, order="F"),
        feasible.duals(surplus, nu),
        solve_time=seconds,
        setup_time=setup,
        num_iters=solution.iterations,
        extra_stats={"bound": bound, "gap": solution.gap, "scans": solution.scans},
    )


def _printer(moments: Moments) -> Trace:
    print(f"cvxbmal hybrid: {moments.pool!r}\n{'iteration':>9}  {'method':<8}  {'free rows':>9}  {'gap':>7}  seconds")
    started, done = time.perf_counter(), 0

    def trace(method: str, steps: int, free: int, gap: float) -> None:
        nonlocal done
        done += steps
        print(f"{done:9}  {method:<8}  {free:9}  {gap:7.1e}  {time.perf_counter() - started:7.3f}")

    return trace
