"""`problem.solve(method="hybrid")`: recognise the problem, solve it, and report as CVXPY's solvers do."""

import math
import time
from typing import Any

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import DEFAULT_TOL, relative_gap
from cvxbmal.core.errors import InfeasibleError, InputError
from cvxbmal.core.monitor import Trace
from cvxbmal.core.pools.scans import all_sensitivities
from cvxbmal.core.results import Solution, warn_if_short
from cvxbmal.core.survey import survey
from cvxbmal.cvx import private
from cvxbmal.cvx.reading.feasible import Feasible
from cvxbmal.cvx.reading.linear import refusal
from cvxbmal.cvx.reading.matrix import Moments, moments_of
from cvxbmal.cvx.reading.terms import Goal, goal_of
from cvxbmal.cvx.solving.standard_form import StandardForm, standard_form
from cvxbmal.progress import running
from cvxbmal.solvers.relaxed import hybrid

_STATUSES = {"optimal": cp.OPTIMAL, "time_limit": cp.USER_LIMIT, "stalled": cp.OPTIMAL_INACCURATE}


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
            form = standard_form(goal, moments, feasible, w, monitor)
            solving, earlier = time.perf_counter(), cache.get("HYBRID") if warm_start else None
            solution = cache["HYBRID"] = hybrid.solve(*survey(form.problem, monitor), tol, monitor, earlier)
        except InfeasibleError:
            private.set_results(problem, cp.INFEASIBLE, goal.sign * math.inf, None, {}, num_iters=0)
            return problem.value
        except InputError as error:
            raise refusal(goal.M, "its data cannot be used", str(error)) from None
        _report(problem, goal, feasible, form, solution, solving - started, time.perf_counter() - solving)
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


def _report(
    problem: cp.Problem,
    goal: Goal,
    feasible: Feasible,
    form: StandardForm,
    solution: Solution,
    setup: float,
    seconds: float,
) -> None:
    (w,), limits = problem.variables(), form.problem.limits
    log_value = form.log_value(solution.log_value)
    weights = solution.all_weights(form.step)[: w.size]
    if np.any(form.lower):
        weights += form.lower
    price = goal.slope(log_value) / form.step
    multipliers = price * solution.multipliers / limits.scale
    nu = price * solution.threshold if form.padded_sum or weights.sum() >= feasible.most * (1 - 1e-9) else 0.0
    surplus = all_sensitivities(form.problem.pool, solution.B * math.sqrt(price))
    surplus -= nu + price * limits.shift(solution.multipliers) if limits else nu
    bound = goal.sign * goal.cost(form.log_value(min(solution.log_bound, solution.log_value)))
    private.set_results(
        problem,
        _STATUSES[solution.status],
        goal.sign * goal.cost(log_value),
        (weights if feasible.unit is None else weights / feasible.unit).reshape(w.shape, order="F"),
        feasible.duals(surplus[: w.size], nu + multipliers[-1] if form.padded_sum else nu, multipliers),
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
